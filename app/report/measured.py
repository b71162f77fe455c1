"""The measurements that a report shows, thinned as they are read."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from roadfuse.db.results import joined
from roadfuse.networks.arrays import Array
from roadfuse.report.data import ReportData, coded, floats, numeric

MOST_POINTS = 15_000  # of each kind, on the whole network
MARKS_ACROSS = 48  # of one detector, so that the estimate shows between them
MOST_TRIPS = 2_000
_SPEEDS = ["speed", "spot-speed"]
_PLACE = ["link_id", "offset_m"]


class Sample:
    """A fair, repeatable sample of rows that come in parts."""

    def __init__(self, size: int, columns: list[str]) -> None:
        self._size, self._columns = size, columns
        self._random = np.random.default_rng(0)
        self._kept: list[pa.Table] = []
        self._draws, self._bar = np.empty(0), 1.0  # the rows with the lowest draws stay

    def add(self, part: pa.Table, rows: Array, **more: Array) -> None:
        """Offer some rows of a part. `more` are further columns, with a value for each of those rows."""
        draws = self._random.random(len(rows))
        if (low := draws < self._bar).any():
            kept = {name: more[name][low] if name in more else part[name].take(rows[low]) for name in self._columns}
            self._kept.append(pa.table(kept))
            self._draws = np.append(self._draws, draws[low])
        if len(self._draws) > 3 * self._size:
            self._trim()

    def rows(self) -> pd.DataFrame:
        """In random order."""
        if not self._kept:
            return pd.DataFrame(columns=self._columns, dtype=float)
        self._trim()
        return numeric(self._kept[0]).to_pandas()

    def _trim(self) -> None:
        lowest = np.argsort(self._draws)[: self._size]
        self._kept, self._draws = [joined(self._kept).take(lowest)], self._draws[lowest]
        self._bar = self._draws[-1] if len(lowest) == self._size else 1.0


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
        sample.add(part, np.arange(len(part)))
    return sample.rows()


def _thinned(data: ReportData) -> Measured:
    probes = Sample(MOST_POINTS, [*_PLACE, "time", "value"])
    pairs = Sample(2 * MOST_POINTS, ["sensor_id", *_PLACE, "speed", "flow"])
    marks = int(np.clip(MOST_POINTS // max(len(data.site.sensors), 1), 5, MARKS_ACROSS))
    bin_s, sums = max(data.end_s - data.start_s, 1) / marks, []
    for part in data.parts("readings"):
        time, value = floats(part, "time") + floats(part, "duration_s") / 2, floats(part, "value")
        (sensor_ids, sensor), (quantities, quantity) = coded(part["sensor_id"]), coded(part["quantity"])
        is_fixed = np.array([bool(sensor_id) for sensor_id in sensor_ids])[sensor]
        is_speed = np.array([name in _SPEEDS for name in quantities])[quantity]
        is_flow = np.array([name == "flow" for name in quantities])[quantity]
        moving, speeds, flows = map(np.flatnonzero, (is_speed & ~is_fixed, is_speed & is_fixed, is_flow & is_fixed))
        probes.add(part, moving, time=time[moving])
        if len(speeds):
            binned = {"bin": (time[speeds] - data.start_s) // bin_s, "time": time[speeds], "value": value[speeds]}
            sums.append(_summed(pa.table({name: part[name].take(speeds) for name in _PLACE} | binned)))
        moment = pd.factorize(time)[0] * len(sensor_ids) + sensor
        of_speed, of_flow = _matches(moment[speeds], moment[flows])
        pairs.add(part, speeds[of_speed], speed=value[speeds[of_speed]], flow=value[flows[of_flow]])
    probe_rows = probes.rows()
    detectors = probe_rows[:0]
    if sums:
        total = numeric(joined(sums)).to_pandas().groupby([*_PLACE, "bin"]).sum()
        means = {name: total[f"{name}_sum"] / total.count_all for name in ("time", "value")}
        detectors = pd.DataFrame(means).reset_index()
    return Measured(detectors, probe_rows, pairs.rows())


def _summed(speeds: pa.Table) -> pa.Table:
    groups = speeds.group_by([*_PLACE, "bin"], use_threads=False)
    return groups.aggregate([("time", "sum"), ("value", "sum"), ([], "count_all")])


def _matches(left: Array, right: Array) -> tuple[Array, Array]:
    """The positions of every pair of equal keys, in the order of `left`."""
    order = np.argsort(right, kind="stable")
    first, stop = np.searchsorted(right[order], left), np.searchsorted(right[order], left, "right")
    of_left = np.arange(len(left)).repeat(stop - first)
    return of_left, order[np.arange(len(of_left)) + (stop - np.cumsum(stop - first))[of_left]]
