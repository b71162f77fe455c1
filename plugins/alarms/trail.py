"""The recent readings of every fixed sensor, on one clock whatever the sensors' own intervals."""

from __future__ import annotations

import math

import numpy as np

from roadfuse.core.measurements import NO_SENSOR, Measurements, Readings
from roadfuse.core.memory import Stateful
from roadfuse.networks.arrays import Array

FLOW, SPEED, OCCUPANCY = range(3)
CHANNELS = {"flow": FLOW, "speed": SPEED, "spot-speed": SPEED, "occupancy": OCCUPANCY}
SHORTEST_TICK_S = 60.0  # shorter counts are mostly chance


def ratio(top: Array, bottom: Array) -> Array:
    """NaN where there is nothing to divide by."""
    return np.asarray(top / np.where(bottom > 0, bottom, np.nan))


def mean(rows: Array) -> Array:
    """Over the first axis, of the values that are there; NaN where none is."""
    there = rows == rows
    return ratio(np.where(there, rows, 0).sum(axis=0), there.sum(axis=0))


class Trail(Stateful):
    """Means by tick, which is a whole number of intervals. A reading longer than a tick fills several.

    After a tick, `fresh` holds by channel and sensor the mean of what arrived in it, and NaN if nothing did.
    `period_s` is the time that each sensor's latest reading covers, at least a tick.
    """

    memory = ("_sums", "_intervals", "period_s")

    def __init__(self, sensors: int, interval_s: float, span_s: float) -> None:
        self._interval_s, self._per_tick = interval_s, math.ceil(SHORTEST_TICK_S / interval_s)
        self.tick_s = self._per_tick * interval_s
        # Weighted sums and their weights. Row 0 gathers the tick's arrivals; the ticks follow, newest first.
        self._sums: Array = np.zeros((2, 1 + max(self.ticks(span_s), 2), 3, sensors))
        self._intervals = 0
        self.period_s: Array = np.full(sensors, self.tick_s)
        self.fresh: Array = np.full((3, sensors), np.nan)

    def ticks(self, span_s: float) -> int:
        return max(round(span_s / self.tick_s), 1)

    def add(self, batch: Measurements, end_s: float) -> bool:
        """Take an interval's readings. True if that completes a tick."""
        if self._intervals == 0:
            self._sums[:, 2:] = self._sums[:, 1:-1]
            self._sums[:, :2] = 0
        self._intervals = (self._intervals + 1) % self._per_tick
        tick_end_s = end_s + (-self._intervals % self._per_tick) * self._interval_s
        for quantity, channel in CHANNELS.items():
            if quantity in batch.readings:
                self._spread(batch.readings[quantity], channel, tick_end_s)
        if self._intervals == 0:
            self.fresh = ratio(*self._sums[:, 0])
        return self._intervals == 0

    def rows(self, channel: int) -> Array:
        """By tick, newest first, and sensor."""
        return ratio(*self._sums[:, 1:, channel])

    def mean(self, span_s: float, ago_s: float = 0.0) -> Array:
        """By channel and sensor, over a span that ended some time ago."""
        first = 1 + (self.ticks(ago_s) if ago_s else 0)
        return ratio(*self._sums[:, first : first + self.ticks(span_s)].sum(axis=1))

    def _spread(self, readings: Readings, channel: int, tick_end_s: float) -> None:
        if readings.sensor.min(initial=0) == NO_SENSOR:
            readings = readings[readings.sensor != NO_SENSOR]
        if not len(readings):
            return
        sensor, sums = readings.sensor, self._sums[:, :, channel]
        self.period_s[sensor] = period_s = np.maximum(readings.duration_s, self.tick_s)
        weight = np.minimum(readings.duration_s + 1e-3, self.tick_s)
        parts = [np.bincount(sensor, each, sums.shape[2]) for each in (weight * readings.value, weight)]
        sums[:, 0] += parts
        age_s = tick_end_s - readings.known_s
        if max(age_s.max(), period_s.max() / 1.5) < self.tick_s:  # nearly always: all belong to this tick
            sums[:, 1] += parts
            return
        back = np.arange(sums.shape[1] - 1)[:, None] - age_s // self.tick_s
        row, reading = np.nonzero((back >= 0) & (back < np.round(period_s / self.tick_s)))
        for total, each in zip(sums, (weight * readings.value, weight), strict=True):
            np.add.at(total, (row + 1, sensor[reading]), each[reading])
