"""Results as GeoJSON (RFC 7946)."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from functools import cache
from typing import Any

import pandas as pd
from pydantic import Field

from roadfuse.core import settings
from roadfuse.core.contracts.exporter import Exporter, Results
from roadfuse.networks.geometry import piece_as_geojson

_PIECE = ["link_id", "start_m", "end_m"]


class GeoJSON(Exporter):
    """The links as lines, and the state as a line for each piece of road and period."""

    class Settings(settings.Settings):
        period_s: int = Field(900, ge=1)
        """The state is averaged over periods this long, counted from the run's start."""

    def files(self, run: Results) -> Iterator[tuple[str, bytes]]:
        network = run.network

        @cache
        def line(link_id: str, start_m: float, end_m: float) -> dict[str, Any]:
            return piece_as_geojson(network, network.index[link_id], start_m, end_m)

        links = [{key: value for key, value in asdict(link).items() if key != "geometry"} for link in network.links]
        yield "links.geojson", _collection((line(link["id"], 0, link["length_m"]), link) for link in links)
        if "state" in run.tables:
            rows = _means(run.table("state"), self.settings.period_s).to_dict("records")
            yield "state.geojson", _collection((line(*(row[key] for key in _PIECE)), row) for row in rows)


def _means(state: pd.DataFrame, period_s: int) -> pd.DataFrame:
    """Speed is weighted by density, so that it stays distance driven over time spent."""
    weight = state.density_vpkm + 1e-6  # an empty road keeps its speed
    state = state.assign(
        period=(state.time - state.time.min()).dt.total_seconds() // period_s,
        weight=weight,
        speed_kmh=weight * state.speed_kmh,
    )
    means = state.groupby(["period", *_PIECE], sort=False).agg(
        time=("time", "min"),
        duration_s=("duration_s", "sum"),
        **{name: (name, "mean") for name in ("weight", "speed_kmh", "flow_vph", "density_vpkm")},
    )
    means["speed_kmh"] /= means.pop("weight")
    means["time"] = [time.isoformat() for time in means.time]
    return means.reset_index(_PIECE).round(2)


def _collection(features: Iterable[tuple[dict[str, Any], dict[str, Any]]]) -> bytes:
    listed = [
        {
            "type": "Feature",
            "geometry": geometry,
            "properties": {key: each for key, each in row.items() if pd.notna(each)},
        }
        for geometry, row in features
    ]
    return json.dumps({"type": "FeatureCollection", "features": listed}, allow_nan=False).encode()
