"""The measurements that a report shows, thinned as they are read."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from roadfuse.report.data import ReportData, numeric

MOST_POINTS = 15_000  # of each kind, on the whole network
MARKS_ACROSS = 48  # of one detector, so that the estimate shows between them
MOST_TRIPS = 2_000
_SPEEDS = ["speed", "spot-speed"]
_PLACE = ["link_id", "offset_m"]


class Sample:
    """A fair, repeatable sample of rows that come in parts."""

    def __init__(self, size: int, columns: list[str]) -> None:
        self.size, self.rows = size, pd.DataFrame(columns=[*columns, "draw"], dtype=float)
        self._random = np.random.default_rng(0)

    def add(self, rows: pd.DataFrame) -> None:
        if len(rows):
            drawn = rows.assign(draw=self._random.random(len(rows)))[self.rows.columns]
            self.rows = (pd.concat([self.rows, drawn]) if len(self.rows) else drawn).nsmallest(self.size, "draw")


@dataclass(frozen=True)
class Measured:
    """Speeds (`link_id`, `offset_m`, `time`, `value`) of detectors and probes, and detectors' `speed` with `flow`."""

    detectors: pd.DataFrame
    probes: pd.DataFrame
    pairs: pd.DataFrame


def measured_of(data: ReportData) -> Measured:
    if "measured" not in data.shared:
        data.shared["measured"] = _thinned(data)
    measured: Measured = data.shared["measured"]
    return measured


def trips_of(data: ReportData) -> pd.DataFrame:
    sample = Sample(MOST_TRIPS, ["time", "duration_s", *_PLACE, "to_link_id", "to_offset_m"])
    for part in data.parts("traversals"):
        sample.add(numeric(part).to_pandas())
    return sample.rows


def _thinned(data: ReportData) -> Measured:
    probes = Sample(MOST_POINTS, [*_PLACE, "time", "value"])
    pairs = Sample(2 * MOST_POINTS, ["sensor_id", *_PLACE, "speed", "flow"])
    marks = int(np.clip(MOST_POINTS // max(len(data.site.sensors), 1), 5, MARKS_ACROSS))
    bin_s, sums = max(data.end_s - data.start_s, 1) / marks, []
    for part in data.parts("readings"):
        rows = numeric(part).to_pandas()
        rows["time"] += rows.duration_s / 2
        is_fixed, is_speed = rows.sensor_id.notna() & (rows.sensor_id != ""), rows.quantity.isin(_SPEEDS)
        probes.add(rows[is_speed & ~is_fixed])
        speeds, flows = rows[is_speed & is_fixed], rows[is_fixed & (rows.quantity == "flow")]
        binned = speeds.assign(bin=(speeds.time - data.start_s) // bin_s, n=1)
        sums.append(binned.groupby([*_PLACE, "bin"])[["time", "value", "n"]].sum())
        flows = flows[["sensor_id", "time", "value"]].rename(columns={"value": "flow"})
        pairs.add(speeds.rename(columns={"value": "speed"}).merge(flows, on=["sensor_id", "time"]))
    detectors = probes.rows[:0]
    if sums:
        total = pd.concat(sums).groupby([*_PLACE, "bin"]).sum()
        detectors = total[["time", "value"]].div(total.n, axis=0).reset_index()
    return Measured(detectors, probes.rows, pairs.rows)
