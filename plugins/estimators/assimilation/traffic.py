"""The estimator's recent intervals, as observation models see them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from roadfuse.core.contracts.filter import Trail
from roadfuse.core.contracts.observation import FLOW_OFFSET_VPH, SPEED_OFFSET_KMH, Stencil, Traffic, stencil
from roadfuse.core.contracts.state import Field
from roadfuse.core.measurements import NO_SENSOR, Readings, known_s
from roadfuse.core.numerics.elementary import exp
from roadfuse.networks.arrays import Array, kernel
from roadfuse.networks.cells import Cells


class View(NamedTuple):
    """What follows from where and when some readings were taken."""

    stencil: Stencil
    detectors: Array  # the fixed sensors' readings that are new in the latest interval, in driving order
    looks_back: bool


def view(
    cells: Cells,
    interval_s: float,
    window: int,
    sensor: Array,
    link: Array,
    offset_m: Array,
    ago_s: Array,
    duration_s: Array,
) -> View:
    seen = stencil(cells, interval_s, window, link, offset_m, ago_s, duration_s)
    detectors = np.flatnonzero((sensor != NO_SENSOR) & (known_s(-ago_s, duration_s) > -interval_s))
    in_order = np.argsort(cells.at(link, offset_m)[detectors], kind="stable")
    return View(seen, detectors[in_order], bool((ago_s > interval_s).any()))


class FieldTraffic(Traffic):
    """The best estimates, oldest first, as a batch of one. `views` is `view` for the same cells and intervals."""

    def __init__(
        self, fields: Sequence[Field], cells: Cells, interval_s: float, window: int, views: Callable[..., View]
    ) -> None:
        self.cells, self.interval_s, self.window = cells, interval_s, window
        self.end_s, self.free_speed_kmh = fields[-1].time_s + interval_s, fields[-1].free_speed_kmh
        self._fields, self._views = fields, views
        self._seen: dict[int, tuple[View, Readings]] = {}  # by the readings' id, which holding them keeps unique

    def speed_kmh(self, ages: Array, cells: Array) -> Array:
        return self._values("speed_kmh", ages, cells)

    def flow_vph(self, ages: Array, cells: Array) -> Array:
        return self._values("flow_vph", ages, cells)

    def view(self, readings: Readings) -> View:
        if (known := self._seen.get(id(readings))) is None:
            where = (readings.sensor, readings.link, readings.offset_m)
            known = self._views(*where, self.end_s - readings.time_s, readings.duration_s), readings
            self._seen[id(readings)] = known
        return known[0]

    def at(self, field: Callable[[Array, Array], Array], readings: Readings) -> Array:
        ages, cells, weights, starts = self.view(readings).stencil
        values = field(ages, cells)
        if len(values) != len(ages):
            raise ValueError(f"the field gave {len(values)} rows for {len(ages)} ages and cells")
        means = np.zeros((len(starts) - 1, values.shape[1]), values.dtype if values.dtype.kind == "f" else float)
        _add_weighted(values, weights, starts, means)
        return means

    def _values(self, name: str, ages: Array, cells: Array) -> Array:
        fields, ages, cells = self._fields, np.asarray(ages), np.asarray(cells)
        if ages.shape == cells.shape and not np.count_nonzero(ages):
            return np.asarray(getattr(fields[-1], name)[cells][..., None])
        ages = np.minimum(ages, len(fields) - 1)
        return np.array([getattr(fields[-1 - age], name) for age in range(ages.max(initial=0) + 1)])[ages, cells, None]


class TrailTraffic(FieldTraffic):
    """A filter's outputs, for the same intervals as some best estimates."""

    def __init__(self, trail: Trail, best: FieldTraffic) -> None:
        vars(self).update(vars(best))
        self._trail = trail

    def speed_kmh(self, ages: Array, cells: Array) -> Array:
        return _levels(self._trail(ages, cells), SPEED_OFFSET_KMH)

    def flow_vph(self, ages: Array, cells: Array) -> Array:
        return _levels(self._trail(ages, cells + len(self.free_speed_kmh)), FLOW_OFFSET_VPH)


def _levels(logs: Array, offset: float) -> Array:
    levels = np.empty(logs.shape, logs.dtype)
    _fill_levels(logs, offset, levels)
    return levels


@kernel
def _fill_levels(logs: Array, offset: float, levels: Array) -> None:
    given, found = logs.ravel(), levels.reshape(-1)
    for i in range(len(found)):
        found[i] = exp(given[i]) - found.dtype.type(offset)


@kernel
def _add_weighted(values: Array, weights: Array, starts: Array, means: Array) -> None:
    for i in range(len(means)):
        for row in range(starts[i], starts[i + 1]):
            weight = means.dtype.type(weights[row])
            for k in range(means.shape[1]):
                means[i, k] += weight * values[row, k]
