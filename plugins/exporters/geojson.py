"""Results as GeoJSON (RFC 7946)."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from roadfuse.core import settings
from roadfuse.core.contracts.exporter import Exporter, Results
from roadfuse.networks.network import Network

DECIMALS = 6  # of a degree: 0.1 m
_PIECE = ["link_id", "start_m", "end_m"]
Line = list[list[float]]


class GeoJSON(Exporter):
    """The links as lines, and the state as a line for each piece of road and period."""

    class Settings(settings.Settings):
        period_s: int = Field(900, ge=1)
        """The state is averaged over periods this long, counted from the run's start."""

    def files(self, run: Results) -> Iterator[tuple[str, bytes]]:
        network = run.network
        links = [{key: value for key, value in asdict(link).items() if key != "geometry"} for link in network.links]
        yield "links.geojson", _collection((_line(network, each["id"], 0, each["length_m"]), each) for each in links)
        if "state" in run.tables:
            line = cache(_line)
            rows = _means(run.table("state"), self.settings.period_s).to_dict("records")
            yield "state.geojson", _collection((line(network, *(row[key] for key in _PIECE)), row) for row in rows)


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


def _line(network: Network, link_id: str, start_m: float, end_m: float) -> Line:
    """Offsets are scaled to the link's stated length, which may differ from the length of its shape."""
    link = network.index[link_id]
    lon, lat = network.shape(link).T
    along = np.r_[0, np.hypot(np.diff(lon) * np.cos(np.radians(lat[0])), np.diff(lat)).cumsum()]
    along *= network.length_m[link] / max(along[-1], 1e-12)
    at_m = np.r_[start_m, along[(along > start_m + 0.1) & (along < end_m - 0.1)], end_m]
    line: Line = np.column_stack([np.interp(at_m, along, lon), np.interp(at_m, along, lat)]).round(DECIMALS).tolist()
    return line


def _collection(lines: Iterable[tuple[Line, dict[str, Any]]]) -> bytes:
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "LineString", "coordinates": line},
            "properties": {key: None if pd.isna(value) else value for key, value in properties.items()},
        }
        for line, properties in lines
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}, allow_nan=False).encode()
