"""METANET, the second-order model of the adaptive EKF paper."""

from __future__ import annotations

from typing import Any

import numpy as np
from pydantic import Field
from scipy import sparse

from roadfuse.core import settings
from roadfuse.core.contracts.model import Conditions, Motion, TrafficModel
from roadfuse.core.numerics.sparse_rows import matrix_of
from roadfuse.networks.arrays import Array
from roadfuse.networks.cells import Cells
from roadfuse.plugins.models import metanet_kernels as kernels

STABLE_SHARE = 0.6  # of the time in which the fastest vehicle crosses a cell; anticipation makes waves outrun it


class Metanet(TrafficModel):
    """Density and speed, with relaxation, convection, anticipation, and the on-ramp and lane-drop terms."""

    class Settings(settings.Settings):
        relaxation_s: float = Field(18.0, gt=0)
        """How quickly speed adapts to density (tau)."""
        anticipation_km2ph: float = Field(60.0, ge=0)
        """How strongly drivers react to the density ahead (nu)."""
        kappa_vpkmpl: float = Field(40.0, gt=0)
        """Keeps the anticipation and on-ramp terms finite on an empty road."""
        merging: float = Field(0.0122, ge=0)
        """How much joining vehicles slow the road (delta)."""
        lane_drop: float = Field(2.0, ge=0)
        """How much a lane's end slows the road (phi)."""
        jam_density_vpkmpl: float = Field(180.0, gt=0)
        """At this density an entry admits nothing."""

    variables = 2
    cell_m = 500.0
    critical_speed_share = 0.6

    def __init__(self, settings: Any, cells: Cells) -> None:
        super().__init__(settings, cells)
        ways = cells.connections
        straight_on = cells.corridor[ways.source] == cells.corridor[ways.target]
        lost = np.zeros(len(cells))
        lost[ways.source[straight_on]] = np.maximum(cells.lanes[ways.source] - cells.lanes[ways.target], 0)[straight_on]
        joins = (cells.is_ramp[ways.source] & ~cells.is_ramp[ways.target]).astype(float)
        self._road = kernels.Road(cells.length_m / 1000, cells.lanes, lost, joins)
        self._pattern: tuple[Array, Array, Array] | None = None  # the Jacobian's, and where each entry adds to it

    @property
    def longest_step_s(self) -> float:
        return min(STABLE_SHARE * super().longest_step_s, 0.6 * float(self.settings.relaxation_s))

    def advance(
        self, states: Array, conditions: Conditions, step_s: float, steps: int, rng: np.random.Generator | None = None
    ) -> Motion:
        motion = Motion(
            states.copy(), np.zeros(states.shape[1:], states.dtype), np.zeros(states.shape[1:], states.dtype)
        )
        kernels.advance(*motion, steps, *self._arguments(conditions, step_s))
        return motion

    def jacobian(self, state: Array, conditions: Conditions, step_s: float) -> sparse.csr_array:
        rows, columns, values = kernels.jacobian(state, *self._arguments(conditions, step_s))
        width = state.size + sum(map(len, conditions))
        if self._pattern is None:  # the entries always come in the same order
            places, slots = np.unique(rows * np.int64(width) + columns, return_inverse=True)
            starts = np.searchsorted(places, width * np.arange(4 * len(self.cells) + 1))
            self._pattern = starts.astype(np.int32), (places % width).astype(np.int32), slots
        starts, columns, slots = self._pattern
        return matrix_of((starts.copy(), columns.copy(), np.bincount(slots, values)), width)

    def _arguments(self, conditions: Conditions, step_s: float) -> tuple[Any, ...]:
        own = self.settings
        terms = kernels.Terms(
            step_s / 3600,
            step_s / own.relaxation_s,
            own.anticipation_km2ph,
            own.kappa_vpkmpl,
            own.merging,
            own.lane_drop,
            own.jam_density_vpkmpl,
        )
        return conditions, self._road, self.cells.connections, terms
