"""The cell transmission model with the hyperbolic-linear velocity function (CTM-v)."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from pydantic import Field

from roadfuse.core import settings
from roadfuse.core.contracts.model import Conditions, Motion, TrafficModel
from roadfuse.networks.arrays import Array, kernel
from roadfuse.networks.cells import Cells, Connections
from roadfuse.plugins.models.nodes import receive, send


class CtmV(TrafficModel):
    """First-order kinematic waves by Godunov's scheme.

    Speed falls linearly up to the critical density and hyperbolically beyond. It maps one to one onto density, so
    the velocity form's step is taken in density, which stays meaningful while the diagram is being learnt.
    """

    class Settings(settings.Settings):
        diagram: Literal["fixed-wave", "smulders"] = "fixed-wave"
        """With `smulders`, as in the paper, waves run at the free speed less the critical speed."""
        wave_kmh: float = Field(18.0, gt=0, le=40)
        """The speed at which waves run upstream in a queue, for `fixed-wave`."""

    def __init__(self, settings: Any, cells: Cells) -> None:
        super().__init__(settings, cells)
        ways = cells.connections
        self._irregular = np.isin(np.arange(len(cells)), np.r_[ways.junctions, ways.entries, ways.exits])
        self._involved = np.flatnonzero(np.convolve(self._irregular, np.ones(3))[1:-1])  # with their neighbours

    def advance(
        self, states: Array, conditions: Conditions, step_s: float, steps: int, rng: np.random.Generator | None = None
    ) -> Motion:
        real, paper = states.dtype.type, self.settings.diagram == "smulders"
        waves = (real(0), real(1)) if paper else (real(self.settings.wave_kmh), real(0))
        density, means = states[0].copy(), np.empty((2, *states.shape[1:]), real)
        road = (
            self.cells.connections,
            self._irregular,
            self._involved,
            (step_s / 3.6 / self.cells.length_m).astype(real),
        )
        _godunov(density, means, conditions, waves, *road, steps)
        return Motion(density[None], means[0], means[1])


Waves = tuple[float, float]  # their speed is the first, plus the second times the free less the critical speed


@kernel
def _godunov(
    density: Array,
    means: Array,
    given: Conditions,
    waves: Waves,
    ways: Connections,
    irregular: Array,
    involved: Array,
    hours_per_km: Array,
    steps: int,
) -> None:
    """One pass over the cells a step, since a long road's arrays do not fit the cache."""
    real, batch = density.dtype.type, density.shape[1]
    free, critical, capacity, gain = given.free_speed_kmh, given.critical_density_vpkm, given.capacity_vph, given.gain
    flows, passing = np.empty((4, *density.shape), real), np.empty((2, batch), real)
    inflow, outflow, weight = flows[0], flows[1], real(0.5 / steps)
    means[:] = 0
    for _ in range(steps):
        _irregular_flows(density, given, waves, ways, involved, flows)
        for i in range(len(density)):
            into, out_of, pace = (i + 1) % 2, i % 2, hours_per_km[i]
            if irregular[i]:
                for k in range(batch):
                    passing[into, k], passing[out_of, k] = inflow[i, k], outflow[i, k]
            else:
                j = i + 1
                for k in range(batch):
                    demand = _demand(density[i, k], free[i, k], critical[i, k], capacity[i, k])
                    supply = _supply(density[j, k], free[j, k], critical[j, k], capacity[j, k], waves)
                    passing[out_of, k] = min(demand, supply)
            for k in range(batch):
                entering, leaving, before = passing[into, k] * (real(1) + gain[i, k]), passing[out_of, k], density[i, k]
                density[i, k] = after = max(before + pace * (entering - leaving), real(0))
                means[0, i, k] += weight * (entering + leaving)
                means[1, i, k] += weight * (before + after)


@kernel
def _irregular_flows(
    density: Array, given: Conditions, waves: Waves, ways: Connections, involved: Array, flows: Array
) -> None:
    """Fill in the inflow and outflow of junctions and ends."""
    inflow, outflow, demand, supply, batch = flows[0], flows[1], flows[2], flows[3], density.shape[1]
    free, critical, capacity = given.free_speed_kmh, given.critical_density_vpkm, given.capacity_vph
    for i in involved:
        for k in range(batch):
            demand[i, k] = _demand(density[i, k], free[i, k], critical[i, k], capacity[i, k])
        for k in range(batch):
            supply[i, k] = _supply(density[i, k], free[i, k], critical[i, k], capacity[i, k], waves)
    for n in range(len(involved) - 1):  # as if each fed only the next, which the rest puts right
        i = involved[n]
        if involved[n + 1] == i + 1:
            for k in range(batch):
                outflow[i, k] = inflow[i + 1, k] = min(demand[i, k], supply[i + 1, k])
    for i in ways.junctions:
        if ways.out_start[i + 1] > ways.out_start[i]:
            send(ways, i, demand, supply, given.split, outflow)
    for i in ways.junctions:
        receive(ways, i, outflow, given.split, inflow)
    for number, i in enumerate(ways.exits):
        for k in range(batch):
            beyond = _supply(given.beyond[number, k] * density[i, k], free[i, k], critical[i, k], capacity[i, k], waves)
            outflow[i, k] = min(demand[i, k], beyond)
    for number, i in enumerate(ways.entries):
        for k in range(batch):
            inflow[i, k] = min(given.inflow_vph[number, k], supply[i, k])


@kernel
def _demand(density: float, free_kmh: float, critical: float, capacity: float) -> float:
    moving = min(density, critical)
    return moving * (free_kmh - (free_kmh * critical - capacity) * moving / (critical * critical))


@kernel
def _supply(density: float, free_kmh: float, critical: float, capacity: float, waves: Waves) -> float:
    wave_kmh, zero = waves[0] + waves[1] * (free_kmh - capacity / critical), type(density)(0)
    return max(capacity - wave_kmh * max(density - critical, zero), zero)
