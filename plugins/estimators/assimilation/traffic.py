"""The estimator's recent intervals, as observation models see them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import numpy as np

from roadfuse.core.contracts.filter import Trail
from roadfuse.core.contracts.observation import FLOW_OFFSET_VPH, SPEED_OFFSET_KMH, Stencil, Traffic
from roadfuse.core.contracts.state import Field
from roadfuse.core.numerics.elementary import exp
from roadfuse.networks.arrays import Array, kernel
from roadfuse.networks.cells import Cells

Source = TypeVar("Source")


class _Recent(Traffic, Generic[Source]):
    def __init__(
        self,
        source: Source,
        cells: Cells,
        end_s: float,
        interval_s: float,
        window: int,
        free_speed_kmh: Array,
        stencils: Callable[..., Stencil],
    ) -> None:
        self.source, self.cells, self.free_speed_kmh = source, cells, free_speed_kmh
        self.end_s, self.interval_s, self.window = end_s, interval_s, window
        self._stencil = stencils  # type: ignore[method-assign]


class TrailTraffic(_Recent[Trail]):
    """A filter's outputs."""

    def speed_kmh(self, ages: Array, cells: Array) -> Array:
        return _levels(self.source(ages, cells), SPEED_OFFSET_KMH)

    def flow_vph(self, ages: Array, cells: Array) -> Array:
        return _levels(self.source(ages, cells + len(self.free_speed_kmh)), FLOW_OFFSET_VPH)


class FieldTraffic(_Recent[Sequence[Field]]):
    """The best estimates, oldest first, as a batch of one."""

    def speed_kmh(self, ages: Array, cells: Array) -> Array:
        return self._values("speed_kmh", ages, cells)

    def flow_vph(self, ages: Array, cells: Array) -> Array:
        return self._values("flow_vph", ages, cells)

    def _values(self, name: str, ages: Array, cells: Array) -> Array:
        fields = self.source
        if not np.count_nonzero(ages):
            return np.asarray(getattr(fields[-1], name)[cells][:, None])
        ages = np.minimum(ages, len(fields) - 1)
        return np.array([getattr(fields[-1 - age], name) for age in range(ages.max() + 1)])[ages, cells, None]


@kernel
def _levels(logs: Array, offset: float) -> Array:
    levels = logs.copy()
    values = levels.reshape(-1)
    for i in range(len(values)):
        values[i] = exp(values[i]) - values.dtype.type(offset)
    return levels
