"""From the unknown parameters to the conditions that drive a model."""

from __future__ import annotations

from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np
from scipy import sparse

from roadfuse.core.contracts.model import Conditions, TrafficModel
from roadfuse.core.numerics.sparse_rows import rows_of
from roadfuse.networks.arrays import Array
from roadfuse.networks.errors import InputError
from roadfuse.plugins.estimators.assimilation import parameter_kernels as kernels
from roadfuse.plugins.estimators.assimilation.layout import Layout
from roadfuse.plugins.estimators.assimilation.settings import AssimilationSettings
from roadfuse.plugins.estimators.assimilation.unknowns import HOUR_S, given_at, unknowns

USUAL_VPHPL = 1000.0  # the first guess at the main line's flow
USUAL_RAMP_VPH = 400.0
USUAL_RAMP_SHARE = 0.1
OPEN_EXIT = 0.5  # an exit ramp is taken to lead onto a road half as dense
CRITICAL_SHARES = (0.5, 0.95)  # of the free speed: outside these the diagram loses its shape


class Parameters:
    """The unknowns as one vector, in which `rows[name]` are each one's, with the maps that move and use it.

    The logarithm of every condition is linear in the vector. Demands and turning shares also vary by chance from
    one interval to the next.
    """

    def __init__(
        self, model: TrafficModel, layout: Layout, own: AssimilationSettings, interval_s: float, *, learn: bool
    ) -> None:
        self.cells, self.layout, self.interval_s = model.cells, layout, interval_s
        self.learns = learn
        groups = unknowns(self.cells, layout, own, learn=learn)
        ends = np.cumsum([len(group.cells) for group in groups.values()])
        self.rows = {name: slice(end - len(groups[name].cells), end) for name, end in zip(groups, ends, strict=True)}
        self.size = int(ends[-1])
        self.places: Array = np.concatenate([group.cells for group in groups.values()])
        self.start = sparse.block_diag([group.start for group in groups.values()], format="csr")
        hourly = sparse.block_diag([group.hourly for group in groups.values()], format="csr")
        self.walk = sparse.csr_array(hourly * np.sqrt(interval_s / HOUR_S), dtype=np.float32)
        each = [(np.exp(-interval_s / g.memory_s), *g.bounds) for g in groups.values() for _ in range(len(g.cells))]
        self.decay, self.low, self.high = np.array(each).T.copy()
        self.centre: Array = np.zeros(self.size)

        ways = self.cells.connections
        sizes = [len(self.cells)] * 4 + [len(ways.entries), len(ways.source), len(ways.exits)]
        self.unknown_inflows: Array = np.isnan(given_at(self.cells, ways.entries, own.inflows_vph))
        self._kinds = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]
        self._by_kind = itemgetter(*self._kinds)
        self._usual = self._usual_conditions(model, own)
        self._effect = self._effects()
        sources = np.unique(ways.source[layout.branches])
        self._forks = self._kinds[5].start + np.column_stack([ways.out_start[sources], ways.out_start[sources + 1]])
        self._recipe = self._recipe_of_conditions()

        self.chancy = slice(self.rows["inflow"].start, self.rows["branch"].stop)
        branch_vph = self._usual.split[layout.branches] * USUAL_VPHPL * self.cells.lanes[ways.source[layout.branches]]
        self._usual_vehicles: Array = np.r_[self._usual.inflow_vph, branch_vph] * interval_s / HOUR_S
        self.noise_size = self.walk.shape[1] + len(self._usual_vehicles)
        shape = self.rows["critical_speed"]
        share = (self._usual.capacity_vph / self._usual.critical_density_vpkm / self._usual.free_speed_kmh)[
            layout.middle
        ]
        self.low[shape], self.high[shape] = (np.log(limit / share) for limit in CRITICAL_SHARES)
        bottlenecks = self.rows["bottleneck"]
        walk = (rows_of(self.walk, np.float32), self.decay, self.centre, self.low, self.high)
        self._law = (*walk, int(bottlenecks.start), int(bottlenecks.stop), int(self.chancy.start), self._usual_vehicles)

    def advance(self, values: Array, noise: Array, trend: Array) -> Conditions:
        """Move the parameters on by an interval, in place, and give its conditions. `trend` is a known change."""
        now = np.empty_like(values)
        kernels.wander(values, now, noise, trend, *self._law)
        return self.conditions(now)

    def bounded(self, values: Array) -> Array:
        return np.minimum(np.maximum(values, self.low), self.high)

    def conditions(self, values: Array) -> Conditions:
        table = np.empty((self._kinds[-1].stop, values.shape[1]), values.dtype)
        kernels.fill_conditions(table, np.ascontiguousarray(values), *self._recipe)
        return Conditions(*self._by_kind(table))

    def walk_amplitude(self, values: Array) -> Array:
        """What turns the walk of a batch of one into noise that is added before the step."""
        amplitude = 1 / self.decay
        amplitude[self.rows["bottleneck"]] *= kernels.depth_factor(values[self.rows["bottleneck"], 0])
        return np.asarray(amplitude)

    def slopes(self, conditions: Conditions, log_slopes: Array) -> Array:
        """The derivatives of the conditions of a batch of one, from `log_slopes`, in their precision."""
        level = np.concatenate(conditions._replace(gain=conditions.gain + 1)).astype(log_slopes.dtype)
        slopes = level * log_slopes
        for first, last in self._forks.tolist():  # shares go on adding up to 1
            slopes[first:last] -= level[first:last] * slopes[first:last].sum(axis=0)
        return np.asarray(slopes)

    def log_slopes(self, directions: Array) -> Array:
        """What `slopes` needs to know of some directions in which the parameters may move."""
        return np.asarray(self._effect @ directions)

    def cells_moved(self) -> sparse.csr_array:
        """Cells by parameters: not zero where the parameter changes a condition at the cell."""
        ways, every = self.cells.connections, np.arange(len(self.cells))
        cell = np.r_[np.tile(every, 4), ways.entries, ways.source, ways.exits]
        return sparse.csr_array(sparse.eye_array(len(every), format="csr")[cell].T @ abs(self._effect))

    def chance_sd(self, values: Array) -> Array:
        """Of the demands and turning shares, for a batch of one."""
        return np.asarray(kernels.chance_sd(self._usual_vehicles * np.exp(values[self.chancy, 0])))

    def _recipe_of_conditions(self) -> tuple[Any, ...]:
        """Most cells have the conditions of the cell before, so only the rows that differ are worked out."""
        effect, log_usual = self._effect, np.log(np.concatenate(self._usual))
        differs = np.r_[True, (abs(effect[1:] - effect[:-1]).sum(axis=1) > 0) | (np.diff(log_usual) != 0)]
        distinct, gains = rows_of(effect[differs], np.float32), self._kinds[3]
        return distinct, log_usual[differs], np.cumsum(differs) - 1, gains.start, gains.stop, self._forks

    def _usual_conditions(self, model: TrafficModel, own: AssimilationSettings) -> Conditions:
        cells, ways, branches = self.cells, self.cells.connections, self.layout.branches
        free_kmh = np.where(cells.is_ramp, cells.free_speed_kmh, own.free_speed_kmh or cells.free_speed_kmh)
        capacity_vph = cells.lanes * np.where(np.isnan(cells.capacity_vphpl), own.capacity_vphpl, cells.capacity_vphpl)
        critical = capacity_vph / (model.critical_speed_share * free_kmh)
        if own.critical_density_vpkmpl:
            critical = np.where(cells.is_ramp, critical, own.critical_density_vpkmpl * cells.lanes)
            if (capacity_vph >= critical * free_kmh).any():
                key = "plugins.estimator.assimilation.critical_density_vpkmpl"
                raise InputError(f"{key}: so thin a traffic cannot carry the capacity, even at the free speed")

        inflow_vph = given_at(cells, ways.entries, own.inflows_vph)
        shares = given_at(cells, ways.target[branches], own.splits)
        for key, given, found in (("inflows_vph", own.inflows_vph, inflow_vph), ("splits", own.splits, shares)):
            if np.isfinite(found).sum() < len(given):
                kind = "enter the network" if key == "inflows_vph" else "branch off another road"
                raise InputError(
                    f"plugins.estimator.assimilation.{key}: not all of {sorted(given)} are links that {kind}"
                )
        usual_vph = np.where(cells.is_ramp, USUAL_RAMP_VPH, USUAL_VPHPL * cells.lanes)[ways.entries]
        by_lanes = cells.lanes[ways.target] / np.bincount(ways.source, cells.lanes[ways.target])[ways.source]
        leaves_main_line = cells.is_ramp[ways.target] & ~cells.is_ramp[ways.source]
        split = np.zeros(len(ways.source))
        split[branches] = np.where(
            np.isnan(shares), np.where(leaves_main_line, USUAL_RAMP_SHARE, by_lanes)[branches], shares
        )
        split = np.where(split > 0, split, np.maximum(1 - np.bincount(ways.source, split)[ways.source], 0.01))
        inflow_vph = np.where(np.isnan(inflow_vph), usual_vph, np.maximum(inflow_vph, 1e-3))
        beyond = np.where(cells.is_ramp[ways.exits], OPEN_EXIT, 1.0)
        return Conditions(free_kmh, critical, capacity_vph, np.ones(len(cells)), inflow_vph, split, beyond)

    def _effects(self) -> sparse.csr_array:
        """The logarithms of the conditions, by the parameters."""
        cells, layout = self.cells, self.layout
        identity = sparse.eye_array(self.size, format="csr")
        of = {name: identity[rows] for name, rows in self.rows.items()}
        free = of["free_speed"][layout.stretch]
        onto_cells = sparse.eye_array(len(cells), format="csr")[layout.bottlenecks].T
        capacity = of["capacity"][layout.stretch] + onto_cells @ of["bottleneck"]
        critical = capacity - free - of["critical_speed"][layout.stretch]
        gain = of["gain"][layout.stretch] * (cells.span_m[:, None] / 1000)
        split = sparse.eye_array(len(cells.connections.source), format="csr")[layout.branches].T @ of["branch"]
        return sparse.vstack(
            [free, critical, capacity, gain, of["inflow"], split, of["beyond"]], format="csr", dtype=np.float32
        )
