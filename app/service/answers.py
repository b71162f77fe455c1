"""Stored results as CSV, JSON and GeoJSON."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pyarrow as pa

from roadfuse.core.results import Table
from roadfuse.core.site import Site
from roadfuse.db import results
from roadfuse.networks.errors import InputError
from roadfuse.networks.geometry import piece_as_geojson
from roadfuse.runs.files import with_text_times
from roadfuse.service.live_run import LiveRun

LONGEST_HORIZON_S = 3600

Row = dict[str, Any]


def seconds(run: LiveRun, key: str, text: str | None) -> float | None:
    if text is None:
        return None
    mended = re.sub(r"(:\d\d(?:\.\d+)?) (\d\d(?::?\d\d)?)$", r"\1+\2", text)  # a + in a query arrives as a space
    try:
        return run.deployment.seconds(datetime.fromisoformat(mended))
    except (ValueError, OverflowError):
        raise InputError(f"{key}: {text!r} is not an ISO 8601 time such as 2024-03-12T07:30:00") from None


def chosen(run: LiveRun, table: Table, from_s: float | None, to_s: float | None) -> Iterator[pa.Table]:
    """The rows of a span. With no span: the latest interval or forecast, and all of a table of events."""
    stored = (run.store, run.id, table)
    if from_s is not None or to_s is not None or "time" not in table.columns or "end" in table.columns:
        yield from results.read_parts(*stored, from_s, to_s)
    elif (latest_s := results.latest_s(*stored)) is not None:
        if "horizon_s" in table.columns:
            part = results.read_table(*stored, latest_s - LONGEST_HORIZON_S)
            issued_s = part["time"].to_numpy() + part["duration_s"].to_numpy() - part["horizon_s"].to_numpy()
            yield part.filter(np.isclose(issued_s, issued_s.max(), rtol=0, atol=0.1))
        else:
            yield from results.read_parts(*stored, latest_s)


def records(parts: Iterable[pa.Table], timezone: str) -> Iterator[list[Row]]:
    for part in parts:
        for batch in with_text_times(part, timezone).to_batches(10_000):
            yield [
                {key: None if value in (np.inf, -np.inf) else value for key, value in row.items()}
                for row in batch.to_pylist()
            ]


def json_array(groups: Iterable[list[Row]], before: str = "", after: str = "") -> Iterator[str]:
    yield before + "["
    for number, group in enumerate(filter(None, groups)):
        yield ("," if number else "") + json.dumps(group)[1:-1]
    yield "]" + after


def geojson(groups: Iterable[list[Row]], locate: Callable[[Row], Row | None]) -> Iterator[str]:
    features = ([{"type": "Feature", "geometry": locate(row), "properties": row} for row in rows] for rows in groups)
    return json_array(features, '{"type": "FeatureCollection", "features": ', "}")


class Geometries:
    """Gives a row's place: a part of a link, a point on one, a route, or the line between two zones."""

    def __init__(self, site: Site) -> None:
        self.site, self.network = site, site.network
        self._zones = {node.zone: [node.lon, node.lat] for node in self.network.nodes.values() if node.zone}
        self._cached_piece = lru_cache(maxsize=100_000)(partial(piece_as_geojson, self.network))

    def __call__(self, row: Row) -> Row | None:
        if (link := self.network.index.get(row.get("link_id") or "")) is not None:
            if row.get("start_m") is not None:
                return self._cached_piece(link, row["start_m"], row["end_m"])
            at_m = row.get("offset_m")
            return self._cached_piece(link, *((0, self.network.length_m[link]) if at_m is None else (at_m, at_m)))
        if links := self.site.routes.get(row.get("route") or ""):
            return {"type": "LineString", "coordinates": np.concatenate([*map(self.network.shape, links)]).tolist()}
        if {row.get("origin"), row.get("destination")} <= self._zones.keys():
            return {"type": "LineString", "coordinates": [self._zones[row["origin"]], self._zones[row["destination"]]]}
        if row.get("sensor_id") in self.site.sensor_ids:
            link, at_m = self.site.place(self.site.sensor_ids.get_loc(row["sensor_id"]))
            return self._cached_piece(link, at_m, at_m)
        return None
