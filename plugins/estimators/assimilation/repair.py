"""Undo what a faulty detector taught."""

from __future__ import annotations

from collections import deque

import numpy as np
from scipy import sparse

from roadfuse.core.contracts.filter import Filter
from roadfuse.core.memory import Stateful
from roadfuse.core.state.stations import Stations
from roadfuse.networks.arrays import Array
from roadfuse.plugins.estimators.assimilation.system import TrafficSystem

KEPT_SNAPSHOTS = 36
UNSURE_SHARE = 0.25  # of a parameter's way back is added as spread, since part of its change may have been real


class Repair(Stateful):
    """Keeps snapshots of the parameters, and puts those near a faulty sensor back to before its fault."""

    memory = ("snapshots", "wanted")

    def __init__(self, system: TrafficSystem, stations: Stations) -> None:
        self.system, self.stations = system, stations
        self.snapshots: deque[tuple[float, Array]] = deque(maxlen=KEPT_SNAPSHOTS)
        self.wanted: list[tuple[int, float]] = []  # sensors, and when their faults began

    def snapshot(self, time_s: float, state: Array) -> None:
        self.snapshots.append((time_s, state[self.system.traffic_size :]))

    def apply(self, belief: Filter, reach_m: Array) -> None:
        system, parameters, cells = self.system, self.system.parameters, self.system.model.cells
        while self.wanted:
            sensor, since_s = self.wanted.pop()
            earlier = [values for time_s, values in self.snapshots if time_s <= since_s]
            before = earlier[-1] if earlier else parameters.centre
            near = cells.corridor == self.stations.corridor[sensor]
            near = (near & (abs(cells.x_m - self.stations.x_m[sensor]) < reach_m))[parameters.places]
            near[parameters.rows["inflow"]] = False  # demand has really changed since
            rows = system.traffic_size + np.flatnonzero(near)
            shift = np.zeros(len(system.places) + len(system.output_places))
            shift[rows] = before[near] - belief.state().mean[rows]
            spread = (UNSURE_SHARE * shift[rows], (rows, np.arange(len(rows))))
            belief.perturb(shift, sparse.csr_array(spread, shape=(len(shift), len(rows))))
