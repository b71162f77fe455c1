"""Traffic models."""

from __future__ import annotations

from abc import abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from roadfuse.core.contracts.plugin import Plugin
from roadfuse.networks.arrays import Array

if TYPE_CHECKING:
    from scipy import sparse

    from roadfuse.networks.cells import Cells

FASTEST = 1.25  # no free speed exceeds the map's by more than this factor; a stable time step must allow for it


class Conditions(NamedTuple):
    """What drives a model, with one column for each state of the batch. Flows and densities are over all lanes."""

    free_speed_kmh: Array  # by cell
    critical_density_vpkm: Array  # by cell
    capacity_vph: Array  # by cell
    gain: Array  # by cell: the share by which ramps that are not on the map raise its inflow
    inflow_vph: Array  # by entry: the demand
    split: Array  # by connection: its share of its source's outflow
    beyond: Array  # by exit: the density past it, over that of its cell


class Motion(NamedTuple):
    """States after some time, and each cell's mean flow (that in and that out, averaged) and density meanwhile."""

    states: Array
    flow_vph: Array
    density_vpkm: Array


class TrafficModel(Plugin):
    """Advances a batch of states, shaped (variables, cells, batch), in the precision that it is given.

    The first variable is the density in veh/km over all lanes. A second, if there is one, is the speed in km/h.
    """

    kind = "model"
    variables: ClassVar[int] = 1
    cell_m: ClassVar[float] = 120.0  # the cell length that suits it
    critical_speed_share: ClassVar[float] = 0.8  # the usual speed at capacity, over the free speed

    def __init__(self, settings: Any, cells: Cells) -> None:
        super().__init__(settings)
        self.cells = cells

    @property
    def longest_step_s(self) -> float:
        """The longest stable step. By default no vehicle crosses more than a cell in one."""
        return float(np.min(3.6 * self.cells.length_m / (FASTEST * self.cells.free_speed_kmh)))

    @abstractmethod
    def advance(
        self, states: Array, conditions: Conditions, step_s: float, steps: int, rng: np.random.Generator | None = None
    ) -> Motion:
        """Take some steps, leaving the arguments as they are. With no `rng`, add no noise."""

    def jacobian(self, state: Array, conditions: Conditions, step_s: float) -> sparse.sparray | None:
        """The derivatives of one step's `Motion` for a batch of one, or None to leave them to finite differences.

        Rows are the motion's values, and columns the state's and then the conditions', each flattened in order.
        A cell's rows may depend only on itself and the cells connected to it.
        """
        return None
