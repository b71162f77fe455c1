"""What the loop yields: rows for named tables, each of which becomes a file of that name."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

TIME_COLUMNS = ("time", "end")  # seconds since the epoch until they are written


@dataclass(frozen=True)
class Table:
    """A table's columns. Where there is a `key`, a later row replaces an earlier one with the same key."""

    name: str
    columns: tuple[str, ...]
    key: tuple[str, ...] = ()

    def rows(self, **columns: Any) -> Result:
        """Rows from arrays of one length, and single values that hold for all."""
        return Result(self, {name: columns[name] for name in self.columns})


@dataclass(frozen=True)
class Result:
    table: Table
    columns: dict[str, Any]

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.columns)


_PIECE = ("time", "duration_s", "link_id", "start_m", "end_m")
_TRAFFIC = ("speed_kmh", "speed_sd_kmh", "flow_vph", "density_vpkm")

STATE = Table("state", (*_PIECE, *_TRAFFIC))
FORECAST = Table("forecast", (*_PIECE, *_TRAFFIC, "horizon_s"))
TRAVEL_TIMES = Table(
    "travel_times",
    ("route", "time", "instantaneous_s", "forecast_s", "reconstructed_s", "experienced_s", "sd_s"),
    key=("route", "time"),
)
# Long form. `parameter` is one of the diagram's three for the stretch that starts at the place and is `length_m`
# long, `inflow_vph` at an entry, or `turning_share` and `outflow_vph` at a branch.
PARAMETERS = Table("parameters", ("time", "parameter", "link_id", "offset_m", "length_m", "value", "sd"))
# What the estimator was given, by interval. Probes have an empty `sensor_id`.
READINGS = Table("readings", ("time", "duration_s", "source", "sensor_id", "link_id", "offset_m", "quantity", "value"))
TRAVERSALS = Table(
    "traversals", ("time", "duration_s", "source", "link_id", "offset_m", "to_link_id", "to_offset_m", "samples")
)
ALARMS = Table(
    "alarms",
    ("kind", "time", "end", "link_id", "offset_m", "sensor_id", "evidence"),
    key=("kind", "time", "link_id", "sensor_id"),
)
HEALTH = Table(
    "health",
    ("sensor_id", "availability", "speed_bias_kmh", "speed_noise_kmh", "flow_bias", "flow_noise", "verdict", "why"),
    key=("sensor_id",),
)
