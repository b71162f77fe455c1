"""From measurements to evidence for a filter, through the observation models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from roadfuse.core.contracts.filter import Evidence, Locality, Moments, Trail
from roadfuse.core.contracts.observation import ObservationModel
from roadfuse.core.contracts.state import Field
from roadfuse.core.measurements import Columns, Readings
from roadfuse.core.memory import Stateful
from roadfuse.core.numerics.elementary import log
from roadfuse.core.site import Site
from roadfuse.networks.arrays import Array, kernel, remembering
from roadfuse.networks.cells import Cells
from roadfuse.plugins.estimators.assimilation.traffic import FieldTraffic, TrailTraffic, view

FARTHEST_M = 10_000.0  # no measurement reaches further
FADE_WINDOWS = 3.0  # a measurement's pull on the past would end this many windows back
DETECTED = ("speed", "flow")
NO_ROWS = np.empty(0, np.int64)
NO_EVIDENCE = Evidence(np.empty(0), np.empty(0), lambda trail: trail(NO_ROWS, NO_ROWS))


class Kinds(NamedTuple):
    """Each row's place; the rows of the detectors' new speeds and flows, in driving order; the rows of other kinds."""

    cell: Array
    span_m: Array
    speeds: Array
    flows: Array
    others: Array


class Index(NamedTuple):
    """What follows from the places of some observations."""

    rows: dict[str, Array]  # by observation model
    others: Array  # the rows that are neither speeds nor flows
    cell: Array
    span_m: Array
    offset: Array  # NaN where values are compared as they are
    locality: Locality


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
        self._views = remembering(partial(view, cells, interval_s, window))
        self._indices = remembering(self._index)

    def evidence(
        self, measured: Mapping[str, Columns], fields: Sequence[Field], reach_m: Array
    ) -> tuple[Evidence, Kinds]:
        """The evidence, and what its rows are. `fields` end with the prediction; `reach_m` is by cell."""
        best = FieldTraffic(fields, self.cells, self.interval_s, self.window, self._views)
        observations, detectors = [], {}
        places: list[Any] = []
        for name, columns in measured.items():
            observations.append(each := self._observer(name).observe(columns, best))
            places += (each.cell, each.span_m, each.offset)
            if isinstance(columns, Readings):
                _, detectors[name], looks_back = best.view(columns)
            else:
                looks_back = bool(best.age(columns.time_s).any())
            self.looks_back |= looks_back
        depth = self.window if self.looks_back else 1
        index = self._indices(tuple(measured), depth, reach_m, *places)

        values, variances = np.empty(len(index.cell)), np.empty(len(index.cell))
        for each, rows in zip(observations, index.rows.values(), strict=True):
            values[rows], variances[rows] = each.value, each.sd
        if (row := _compare_measured(values, variances, index.offset)) >= 0:
            name = next(name for name, rows in index.rows.items() if row in rows)
            raise RuntimeError(f"observation plugin {name!r} gave a value or an error that is not a usable number")

        def expect(trail: Trail) -> Array:
            batch = TrailTraffic(trail, best)
            expected = np.concatenate([each.expect(batch) for each in observations])
            expected = expected if expected.dtype.kind == "f" else expected.astype(float)
            _compare_expected(expected, index.offset)
            return expected

        speeds, flows = [index.rows[name][detectors[name]] if name in detectors else NO_ROWS for name in DETECTED]
        kinds = Kinds(index.cell, index.span_m, speeds, flows, index.others)
        return Evidence(values, variances, expect, depth, index.locality), kinds

    def _observer(self, name: str) -> ObservationModel:
        if name not in self._observers:
            self._observers[name] = self.site.plugin("observation", name)
        return self._observers[name]

    def _index(self, names: tuple[str, ...], depth: int, reach_m: Array, *places: Any) -> Index:
        """`places` are each observation's cells, spans and offset, one after the other."""
        cell, counts = np.concatenate(places[::3]), [len(cells) for cells in places[::3]]
        rows = dict(zip(names, np.split(np.arange(len(cell)), np.cumsum(counts)[:-1]), strict=True))
        span_m, offset, kind = np.empty(len(cell)), np.empty(len(cell)), np.repeat(names, counts)
        for own, own_span_m, own_offset in zip(rows.values(), places[1::3], places[2::3], strict=True):
            span_m[own], offset[own] = own_span_m, np.nan if own_offset is None else own_offset

        distances = (self._distances.indptr, self._distances.indices, self._distances.data)
        reach = _reach(*distances, cell, np.minimum(reach_m[cell] + span_m, FARTHEST_M), kind == "flow")
        fade = np.array([_taper(age / (FADE_WINDOWS * self.window)) for age in range(depth)])
        locality = Locality(sparse.csr_array(reach, shape=(2 * len(self.cells), len(cell))), cell, fade)
        others = np.flatnonzero(~np.isin(kind, DETECTED))
        return Index(rows, others, cell, span_m, offset, locality)


def tempered(evidence: Evidence, foreseen: Moments, limit_sd: float) -> Evidence:
    variances = evidence.variances.copy()
    _huber(evidence.values, variances, *foreseen, limit_sd)
    return Evidence(evidence.values, variances, evidence.expect, evidence.depth, evidence.locality)


@kernel
def _huber(values: Array, variances: Array, mean: Array, sd: Array, limit_sd: float) -> None:
    """Huber's rule: a far measurement gets the variance at which it pulls no harder than one at the limit."""
    for j in range(len(values)):
        variance = variances[j] + sd[j] ** 2
        variances[j] += max(abs(values[j] - mean[j]) / np.sqrt(variance) / limit_sd - 1, 0.0) * variance


@kernel
def _compared(value: Any, offset: Any) -> Any:
    least = offset * np.float32(0.5)
    return log(least if value + offset < least else value + offset)


@kernel
def _compare_measured(values: Array, errors: Array, offsets: Array) -> int:
    """Turn values and standard deviations into compared values and variances. Gives the first unusable row, or -1."""
    for j in range(len(values)):
        if not np.isnan(offsets[j]):
            values[j], errors[j] = _compared(values[j], offsets[j]), errors[j] / (values[j] + offsets[j])
        if not (np.isfinite(values[j]) and errors[j] > 0):
            return j
        errors[j] *= errors[j]
    return -1


@kernel
def _compare_expected(expected: Array, offsets: Array) -> None:
    for j in range(len(offsets)):
        offset = expected.dtype.type(offsets[j])
        if not np.isnan(offset):
            for k in range(expected.shape[1]):
                expected[j, k] = _compared(expected[j, k], offset)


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
