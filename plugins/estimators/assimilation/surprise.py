"""Widen the belief where detectors report what it did not foresee, such as a queue out of nowhere.

A filter can only choose among what its belief allows. Noise large enough to allow a breakdown everywhere at all
times would ruin the estimate in between, so it is added where and when the data call for it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from roadfuse.core.contracts.model import Conditions
from roadfuse.core.contracts.observation import SPEED_OFFSET_KMH, jam_share
from roadfuse.networks.arrays import Array
from roadfuse.plugins.estimators.assimilation.system import TrafficSystem, coarseness

FLOWING_SHARE = 0.8  # of the free speed: a detector above this sees no queue
WIDTH_M = 400.0  # of the patch of traffic that a surprising speed is taken to stand for
SPEED_SHARE = 0.5  # of the unexplained part of a speed is added as spread
CAUSE_SHARE = 0.5  # of that goes to the bottleneck that may have caused it
SPREAD_PER_SD, MOST_SPREAD = 0.15, 0.4  # for other measurements: per standard deviation past an outlier's, and in all
WEATHER_SHARE = 0.6  # of the free speed: weather seldom slows a road further, a queue does
WEATHER_GROUP = 5  # detectors judged together
WEATHER_SD = 2.0  # their median miss counts beyond this many standard errors
WEATHER_M = 2000.0  # how far past them the weather is taken to reach
MISSING_SD = 1.5  # a count this much further below expectation than the one upstream has lost vehicles
BLOCKAGE_PULL = 0.7  # how far a hidden bottleneck moves at once towards the flow that it would explain


class Detectors(NamedTuple):
    """The fixed sensors' readings of one quantity, in driving order, as logarithms."""

    cell: Array
    value: Array
    miss: Array  # measured less foreseen
    variance: Array  # of the miss

    @property
    def score(self) -> Array:
        return np.asarray(self.miss / np.sqrt(self.variance))

    def excess(self, limit_sd: float) -> Array:
        return np.asarray(np.sqrt(np.maximum(self.miss**2 - limit_sd**2 * self.variance, 0)))


class Surprise:
    """One interval's `shift` and further `spread`, as `Filter.perturb` takes them; false where there is none."""

    def __init__(
        self,
        system: TrafficSystem,
        state: Array,
        conditions: Conditions,
        predicted_kmh: Array,
        speeds: Detectors,
        flows: Detectors,
    ) -> None:
        self.system, self.cells, self.layout = system, system.model.cells, system.parameters.layout
        self._outputs_at, self._rows = len(state), system.parameters.rows
        self._bottlenecks_at = system.traffic_size + self._rows["bottleneck"].start
        self._depth: Array = -state[self._bottlenecks_at :][: len(self.layout.bottlenecks)]
        self.shift: Array = np.zeros(len(state) + 2 * len(self.cells))
        self._columns: list[tuple[Array, Array]] = []

        free_kmh = conditions.free_speed_kmh[speeds.cell, 0]
        share = (np.exp(speeds.value) - SPEED_OFFSET_KMH) / free_kmh
        self._flowing: Array = np.zeros(len(self.cells), bool)
        self._flowing[speeds.cell] = (share > FLOWING_SHARE) & (jam_share(predicted_kmh[speeds.cell], free_kmh) < 0.5)
        self._allow_speeds(speeds)
        if system.parameters.learns:
            self._allow_weather(Detectors(*(column[share > WEATHER_SHARE] for column in speeds)))
            self._allow_blockages(flows, conditions.capacity_vph[:, 0])

    def __bool__(self) -> bool:
        return bool(self._columns)

    @property
    def spread(self) -> sparse.csr_array:
        rows, values = (np.concatenate(part) for part in zip(*self._columns, strict=True))
        columns = np.repeat(np.arange(len(self._columns)), [len(column[0]) for column in self._columns])
        return sparse.csr_array((values, (rows, columns)), shape=(len(self.shift), len(self._columns)))

    def _allow_speeds(self, speeds: Detectors) -> None:
        """A surprisingly slow detector before a free-flowing one may have a bottleneck between them."""
        cells, excess = self.cells, speeds.excess(self.system.own.surprise_sd)
        for number in np.flatnonzero(excess):
            cell = speeds.cell[number]
            last = cells.first[cells.corridor[cell]] + cells.counts[cells.corridor[cell]] - 1
            following = speeds.cell[(speeds.cell > cell) & (speeds.cell <= last)][:1]
            queue_ends = speeds.miss[number] < 0 and self._flowing[following].all()
            cause_by = cell if not queue_ends else following[0] if len(following) else last
            self._loosen(cell, WIDTH_M, SPEED_SHARE * excess[number], cause_by)

    def allow_others(self, cells: Array, spans_m: Array, scores: Array) -> None:
        """For measurements in other units, such as trips or occupancy, only how far off they are is known."""
        excess = abs(scores) - self.system.own.outlier_sd
        for number in np.flatnonzero(excess > 0):
            cell, span_m = cells[number], spans_m[number]
            sd = min(SPREAD_PER_SD * excess[number], MOST_SPREAD)
            self._loosen(cell, max(WIDTH_M, span_m / 3), sd, self._near(cell, cell, span_m / 2 + WIDTH_M)[-1])

    def _loosen(self, cell: int, width_m: float, sd: float, cause_by: int) -> None:
        """Let the traffic at a cell be faster and thinner, or slower and denser behind a bottleneck by `cause_by`."""
        cells, width_m = self.cells, width_m * coarseness(self.system.parameters.interval_s)
        near = self._near(cell, cell, 3 * width_m)
        patch = sd * np.exp(-(((cells.x_m[near] - cells.x_m[cell]) / width_m) ** 2) / 2)
        parts = [(near, -patch), (self._outputs_at + near, patch)]
        parts += [(len(cells) + near, patch)] * (self.system.model.variables > 1)
        if self.system.parameters.learns:
            cause = self._likeliest(cell, cause_by)
            parts.append((self._bottlenecks_at + cause, np.full(len(cause), CAUSE_SHARE * sd)))
        rows, values = zip(*parts, strict=True)
        self._columns.append((np.concatenate(rows), np.concatenate(values)))

    def _allow_weather(self, speeds: Detectors) -> None:
        """Where several detectors in a row are all off the same way, let the free speed around them change."""
        corridor, score = self.cells.corridor[speeds.cell], speeds.score
        for road in np.flatnonzero(np.bincount(corridor) > 2):
            members = np.flatnonzero(corridor == road)
            for group in np.array_split(members, max(len(members) // WEATHER_GROUP, 1)):
                if (excess := sorted(score[group])[len(group) // 2] ** 2 - WEATHER_SD**2 / len(group)) > 0:
                    near = self._near(speeds.cell[group[0]], speeds.cell[group[-1]], WEATHER_M)
                    free_speeds = (
                        self.system.traffic_size + self._rows["free_speed"].start + np.unique(self.layout.stretch[near])
                    )
                    rows = np.r_[free_speeds, self._outputs_at + near]
                    self._columns.append(
                        (rows, np.full(len(rows), np.sqrt(excess * np.median(speeds.variance[group]))))
                    )

    def _allow_blockages(self, flows: Detectors, capacity_vph: Array) -> None:
        """Where vehicles go missing between two free-flowing detectors, suppose a blockage between them."""
        limit_sd, corridor, score = self.system.own.surprise_sd, self.cells.corridor[flows.cell], flows.score
        missing = (score[1:] < -limit_sd) & (np.diff(score) < -MISSING_SD) & (np.diff(corridor) == 0)
        for number in 1 + np.flatnonzero(missing):
            three = slice(number - 1, number + 2)
            cell, cause = flows.cell[number], self._likeliest(flows.cell[number - 1] + 1, flows.cell[number] - 1)
            if not len(cause) or not self._flowing[flows.cell[three][corridor[three] == corridor[number]]].all():
                continue
            blocked = self.layout.bottlenecks[cause[0]]
            room = min(flows.value[number] - flows.miss[number] - np.log(capacity_vph[blocked]), 0)
            self.shift[self._bottlenecks_at + cause] += room * BLOCKAGE_PULL * min(-score[number] - limit_sd, 1)
            starved = self._near(blocked, cell, WIDTH_M)
            starved = starved[starved > blocked]
            rows = np.r_[self._bottlenecks_at + cause, starved, self._outputs_at + len(self.cells) + starved]
            self._columns.append((rows, np.full(len(rows), flows.excess(limit_sd)[number])))

    def _near(self, first: int, last: int, margin_m: float) -> Array:
        """The cells from one to another of the same corridor, and a margin around them."""
        cells, margin = self.cells, int(margin_m / self.cells.span_m[first])
        start = cells.first[cells.corridor[first]]
        return np.arange(
            max(first - margin, start), min(last + margin + 1, start + cells.counts[cells.corridor[first]])
        )

    def _likeliest(self, after: int, up_to: int) -> Array:
        """The bottleneck between two cells that is deepest or on the map: one index, or none."""
        between = np.arange(*np.searchsorted(self.layout.bottlenecks, [after, up_to], side="right"))
        promise = self._depth[between] + self.system.own.bottleneck_spread * self.layout.mapped[between]
        return np.asarray(between[np.argsort(-promise, kind="stable")[:1]])
