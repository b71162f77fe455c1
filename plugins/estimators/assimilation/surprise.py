"""Widen the belief where detectors report what no member foresaw, such as a queue out of nowhere.

A filter can only choose among what its belief allows. Noise large enough to allow a breakdown everywhere at all
times would ruin the estimate in between, so it is added where and when the data call for it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from roadfuse.networks.arrays import Array
from roadfuse.plugins.estimators.assimilation.system import TrafficSystem, coarseness

WIDTH_M = 400.0  # of the patch of traffic that a surprising speed is taken to stand for
SPEED_SHARE = 0.5  # of the unexplained part of a speed is added as spread
CAUSE_SHARE = 0.5  # of that goes to the bottleneck that may have caused it
WEATHER_GROUP = 5  # detectors judged together
WEATHER_SD = 2.0  # their median miss counts beyond this many of its own standard deviations
WEATHER_M = 2000.0  # how far past them the weather is taken to reach
WEATHER_SHARE = 1.0
MISSING_SD = 1.5  # a count this much further below expectation than the one upstream has lost vehicles
BLOCKAGE_PULL = 0.7  # how far a hidden bottleneck moves at once towards the flow that it would explain


class Detectors(NamedTuple):
    """The fixed sensors' readings of one quantity, in driving order, as logarithms."""

    cell: Array
    value: Array
    miss: Array  # measured less foreseen
    variance: Array  # of the miss
    uncongested: Array

    def excess(self, limit_sd: float) -> Array:
        return np.asarray(np.sqrt(np.maximum(self.miss**2 - limit_sd**2 * self.variance, 0)))


class Surprise:
    """One interval's shift and further spread, as `Filter.perturb` takes them.

    By cell, `flowing` says whether its detector measures free flow, and `capacity_vph` is the believed capacity.
    """

    def __init__(self, system: TrafficSystem, state: Array, flowing: Array, capacity_vph: Array) -> None:
        self.system, self.cells, self.layout = system, system.model.cells, system.parameters.layout
        self.flowing, self.capacity_vph = flowing, capacity_vph
        self.outputs_at = len(state)
        self.bottlenecks_at = system.traffic_size + system.parameters.rows["bottleneck"].start
        self.depth: Array = -state[self.bottlenecks_at :][: len(self.layout.bottlenecks)]
        self.shift: Array = np.zeros(len(state) + 2 * len(self.cells))
        self._columns: list[tuple[Array, Array]] = []

    def __bool__(self) -> bool:
        return bool(self._columns)

    def spread(self) -> sparse.csr_array:
        rows, values = (np.concatenate(part) for part in zip(*self._columns, strict=True))
        columns = np.repeat(np.arange(len(self._columns)), [len(column[0]) for column in self._columns])
        return sparse.csr_array((values, (rows, columns)), shape=(len(self.shift), len(self._columns)))

    def allow_speeds(self, speeds: Detectors) -> None:
        """Let the traffic around a surprising speed be faster and thinner, or slower and denser behind a bottleneck."""
        cells, count = self.cells, len(self.cells)
        width_m = WIDTH_M * coarseness(self.system.parameters.interval_s)
        excess = speeds.excess(self.system.own.surprise_sd)
        for number in np.flatnonzero(excess):
            cell, sd = speeds.cell[number], SPEED_SHARE * excess[number]
            near = np.flatnonzero(
                (cells.corridor == cells.corridor[cell]) & (abs(cells.x_m - cells.x_m[cell]) < 3 * width_m)
            )
            patch = sd * np.exp(-(((cells.x_m[near] - cells.x_m[cell]) / width_m) ** 2) / 2)
            rows, values = [near, self.outputs_at + near], [-patch, patch]
            if self.system.model.variables > 1:
                rows, values = [*rows, count + near], [*values, patch]
            last = cells.first[cells.corridor[cell]] + cells.counts[cells.corridor[cell]] - 1
            following = speeds.cell[(speeds.cell > cell) & (speeds.cell <= last)][:1]
            if speeds.miss[number] < 0 and self.flowing[following].all():
                cause = self._likeliest(cell, following[0] if len(following) else last)
                rows, values = [*rows, self.bottlenecks_at + cause], [*values, np.full(len(cause), CAUSE_SHARE * sd)]
            self._columns.append((np.concatenate(rows), np.concatenate(values)))

    def allow_weather(self, speeds: Detectors) -> None:
        """Where several detectors in a row are all off the same way, let the free speed around them change."""
        cells, system = self.cells, self.system
        score, corridor = speeds.miss / np.sqrt(speeds.variance), cells.corridor[speeds.cell]
        free_speeds_at = system.traffic_size + system.parameters.rows["free_speed"].start
        for road in np.unique(corridor):
            members = np.flatnonzero((corridor == road) & speeds.uncongested)
            for group in np.array_split(members, max(len(members) // WEATHER_GROUP, 1)) if len(members) > 2 else ():
                excess = np.median(score[group]) ** 2 - WEATHER_SD**2 / len(group)
                if excess > 0:
                    low_m, high_m = cells.x_m[speeds.cell[group[[0, -1]]]]
                    outside_m = np.maximum(np.maximum(low_m - cells.x_m, cells.x_m - high_m), 0)
                    near = np.flatnonzero((cells.corridor == road) & (outside_m < WEATHER_M))
                    stretches = np.unique(self.layout.stretch[near])
                    rows = np.r_[free_speeds_at + stretches, self.outputs_at + near]
                    sd = WEATHER_SHARE * np.sqrt(excess * np.median(speeds.variance[group]))
                    self._columns.append((rows, np.full(len(rows), sd)))

    def allow_blockages(self, flows: Detectors) -> None:
        """Where vehicles go missing between two free-flowing detectors, suppose a blockage between them."""
        limit_sd, corridor = self.system.own.surprise_sd, self.cells.corridor[flows.cell]
        score, excess = flows.miss / np.sqrt(flows.variance), flows.excess(limit_sd)
        for number in 1 + np.flatnonzero(
            (score[1:] < -limit_sd) & (np.diff(score) < -MISSING_SD) & (np.diff(corridor) == 0)
        ):
            before, cell = flows.cell[number - 1 : number + 1]
            around = flows.cell[number - 1 : number + 2][corridor[number - 1 : number + 2] == corridor[number]]
            cause = self._likeliest(before + 1, cell - 1)
            if not len(cause) or not self.flowing[around].all():
                continue
            blocked = self.layout.bottlenecks[cause[0]]
            room = min(flows.value[number] - flows.miss[number] - np.log(self.capacity_vph[blocked]), 0)
            self.shift[self.bottlenecks_at + cause] += room * BLOCKAGE_PULL * min(-score[number] - limit_sd, 1)
            starved = np.arange(blocked + 1, cell + 3)
            starved = starved[starved < len(self.cells)]
            starved = starved[self.cells.corridor[starved] == corridor[number]]
            rows = np.r_[self.bottlenecks_at + cause, starved, self.outputs_at + len(self.cells) + starved]
            self._columns.append((rows, np.full(len(rows), excess[number])))

    def _likeliest(self, after: int, up_to: int) -> Array:
        """The bottleneck between two cells that is deepest or on the map: one index, or none."""
        between = np.flatnonzero((self.layout.bottlenecks > after) & (self.layout.bottlenecks <= up_to))
        promise = self.depth[between] + self.system.own.bottleneck_spread * self.layout.mapped[between]
        return np.asarray(between[np.argsort(-promise, kind="stable")[:1]])
