"""From measurements to evidence for a filter, through the observation models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from roadfuse.core.contracts.filter import Evidence, Locality, Moments, Trail
from roadfuse.core.contracts.observation import (
    FLOW_OFFSET_VPH,
    SPEED_OFFSET_KMH,
    Observation,
    ObservationModel,
    Traffic,
)
from roadfuse.core.contracts.state import Field
from roadfuse.core.measurements import Columns
from roadfuse.core.memory import Stateful
from roadfuse.core.site import Site
from roadfuse.networks.arrays import Array, kernel
from roadfuse.networks.cells import Cells

FARTHEST_M = 10_000.0  # no measurement reaches further
FADE_WINDOWS = 3.0  # a measurement's pull on the past would end this many windows back


@dataclass(frozen=True)
class TrailTraffic(Traffic):
    """A filter's recent outputs, read as traffic."""

    trail: Trail
    cells: Cells
    end_s: float
    interval_s: float
    window: int
    free_speed_kmh: Array

    def speed_kmh(self, ages: Array, cells: Array) -> Array:
        return np.asarray(np.exp(self.trail(ages, cells)) - SPEED_OFFSET_KMH)

    def flow_vph(self, ages: Array, cells: Array) -> Array:
        return np.asarray(np.exp(self.trail(ages, cells + len(self.cells))) - FLOW_OFFSET_VPH)


class Index(NamedTuple):
    rows: dict[str, Array]  # by observation model
    cell: Array  # by row
    span_m: Array


class Witness(Stateful):
    """Builds each interval's evidence.

    Revising the past is most of an update's cost, so it starts only once smoothing or a measurement needs it.
    """

    memory = ("looks_back",)

    def __init__(self, site: Site, cells: Cells, interval_s: float, window: int, *, smooth: bool) -> None:
        self.site, self.cells, self.interval_s, self.window = site, cells, interval_s, window
        self.looks_back = smooth
        self._distances = cells.distances(FARTHEST_M)
        self._observers: dict[str, ObservationModel] = {}

    def evidence(
        self, measured: Mapping[str, Columns], fields: Sequence[Field], reach_m: Array
    ) -> tuple[Evidence, Index]:
        """The evidence, and what its rows are. `fields` end with the prediction; `reach_m` is by cell."""
        if not measured:
            return Evidence(np.empty(0), np.empty(0), lambda trail: trail(*np.empty((2, 0), np.int64))), Index(
                {}, np.empty(0), np.empty(0)
            )
        traffic = self._best_traffic(fields)
        observations = [self._observer(name).observe(columns, traffic) for name, columns in measured.items()]
        self.looks_back |= any(traffic.age(columns.time_s).any() for columns in measured.values())
        depth = self.window if self.looks_back else 1

        def expect(trail: Trail) -> Array:
            batch = replace(traffic, trail=trail)
            return np.concatenate([_compared(each.expect(batch), each) for each in observations])

        values = np.concatenate([_compared(each.value, each) for each in observations])
        sds = [each.sd if each.offset is None else each.sd / (each.value + each.offset) for each in observations]
        cell = np.concatenate([each.cell for each in observations])
        span_m = np.concatenate([np.broadcast_to(each.span_m, len(each.cell)) for each in observations])
        ends = np.cumsum([len(each.cell) for each in observations])
        rows = dict(zip(measured, np.split(np.arange(len(cell)), ends[:-1]), strict=True))
        for name, own in rows.items():
            if not (np.isfinite(values[own]).all() and (np.concatenate(sds)[own] > 0).all()):
                raise RuntimeError(f"observation plugin {name!r} gave a value or an error that is not a usable number")

        is_count = np.isin(np.arange(len(cell)), rows.get("flow", ()))
        distances = (self._distances.indptr, self._distances.indices, self._distances.data)
        reach = _reach(*distances, cell, np.minimum(reach_m[cell] + span_m, FARTHEST_M), is_count)
        fade = np.array([_taper(age / (FADE_WINDOWS * self.window)) for age in range(depth)])
        locality = Locality(sparse.csr_array(reach, shape=(2 * len(self.cells), len(cell))), cell, fade)
        return Evidence(values, np.concatenate(sds) ** 2, expect, depth, locality), Index(rows, cell, span_m)

    def _observer(self, name: str) -> ObservationModel:
        if name not in self._observers:
            self._observers[name] = self.site.plugin("observation", name)
        return self._observers[name]

    def _best_traffic(self, fields: Sequence[Field]) -> TrailTraffic:
        def trail(ages: Array, rows: Array) -> Array:
            recent = fields[::-1][: int(ages.max(initial=0)) + 1]
            table = np.array([(each.speed_kmh + SPEED_OFFSET_KMH, each.flow_vph + FLOW_OFFSET_VPH) for each in recent])
            return np.asarray(np.log(table.reshape(len(recent), -1)[np.minimum(ages, len(recent) - 1), rows, None]))

        end_s = fields[-1].time_s + self.interval_s
        return TrailTraffic(trail, self.cells, end_s, self.interval_s, self.window, fields[-1].free_speed_kmh)


def tempered(evidence: Evidence, foreseen: Moments, limit_sd: float) -> Evidence:
    """Huber's rule: a far measurement gets the variance at which it pulls no harder than one at the limit."""
    variance = evidence.variances + foreseen.sd**2
    distance = abs(evidence.values - foreseen.mean) / np.sqrt(variance) / limit_sd
    return replace(evidence, variances=evidence.variances + np.maximum(distance - 1, 0) * variance)


def _compared(values: Array, observation: Observation) -> Array:
    offset = observation.offset
    return values if offset is None else np.log(np.maximum(values + offset, offset / 2))


@kernel
def _taper(distance: float) -> float:
    """Wendland's function: 1 at 0, 0 from 1 on, and a valid correlation."""
    near = max(1 - distance, 0.0)
    return near**4 * (5 - 4 * near)


@kernel
def _reach(
    starts: Array, cells: Array, metres: Array, at: Array, radius_m: Array, is_count: Array
) -> tuple[Array, Array, Array]:
    """Weights by place and measurement, in compressed rows. Places are cells, then cells again for free speeds."""
    count = len(starts) - 1
    ends = np.zeros(2 * count + 1, np.int32)
    weights, measurements = np.empty(0, np.float32), np.empty(0, np.int32)
    for filling in (False, True):  # first count each row's entries, then fill them in
        for j in range(len(at)):
            for position in range(starts[at[j]], starts[at[j] + 1]):
                if metres[position] < radius_m[j]:
                    for place in range(cells[position], count if is_count[j] else 2 * count, count):
                        if filling:
                            weights[ends[place]], measurements[ends[place]] = _taper(metres[position] / radius_m[j]), j
                        ends[place + (not filling)] += 1
        if not filling:
            ends = np.cumsum(ends).astype(np.int32)
            weights, measurements = np.empty(ends[-1], np.float32), np.empty(ends[-1], np.int32)
    return weights, measurements, np.concatenate((np.zeros(1, np.int32), ends[:-1]))
