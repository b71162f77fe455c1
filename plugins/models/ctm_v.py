"""The cell transmission model with the hyperbolic-linear velocity function (CTM-v)."""

from __future__ import annotations

from typing import Literal

import numpy as np
from pydantic import Field

from roadfuse.core import settings
from roadfuse.core.contracts.model import Conditions, Motion, TrafficModel
from roadfuse.networks.arrays import Array, kernel
from roadfuse.networks.cells import Connections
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

    def advance(
        self, states: Array, conditions: Conditions, step_s: float, steps: int, rng: np.random.Generator | None = None
    ) -> Motion:
        fall_kmh = conditions.free_speed_kmh - conditions.capacity_vph / conditions.critical_density_vpkm
        wave_kmh = fall_kmh if self.settings.diagram == "smulders" else np.full_like(fall_kmh, self.settings.wave_kmh)
        hours_per_km = (step_s / 3.6 / self.cells.length_m).astype(states.dtype)
        slope = fall_kmh / conditions.critical_density_vpkm
        density = states[0].copy()
        flow, mean_density = _godunov(density, conditions, slope, wave_kmh, self.cells.connections, hours_per_km, steps)
        return Motion(density[None], flow, mean_density)


@kernel
def _godunov(
    density: Array, given: Conditions, slope: Array, wave_kmh: Array, ways: Connections, hours_per_km: Array, steps: int
) -> tuple[Array, Array]:
    cells, batch = density.shape
    zero, one, weight = density.dtype.type(0), density.dtype.type(1), density.dtype.type(0.5 / steps)
    free, critical, capacity, gain = given.free_speed_kmh, given.critical_density_vpkm, given.capacity_vph, given.gain
    demand, supply = np.empty_like(density), np.empty_like(density)
    inflow, outflow = np.empty_like(density), np.empty_like(density)
    mean_flow, mean_density = np.zeros_like(density), np.zeros_like(density)
    for _ in range(steps):
        for i in range(cells):
            for k in range(batch):
                moving = min(density[i, k], critical[i, k])
                demand[i, k] = moving * (free[i, k] - slope[i, k] * moving)
                supply[i, k] = max(capacity[i, k] - wave_kmh[i, k] * (density[i, k] - moving), zero)
        for i in range(cells):
            if ways.out_start[i + 1] > ways.out_start[i]:
                send(ways, i, demand, supply, given.split, outflow)
        for number, i in enumerate(ways.exits):
            for k in range(batch):
                excess = max(given.beyond[number, k] * density[i, k] - critical[i, k], zero)
                outflow[i, k] = min(demand[i, k], max(capacity[i, k] - wave_kmh[i, k] * excess, zero))
        for number, i in enumerate(ways.entries):
            for k in range(batch):
                inflow[i, k] = min(given.inflow_vph[number, k], supply[i, k])
        for i in range(cells):
            receive(ways, i, outflow, given.split, inflow)
            for k in range(batch):
                entering = inflow[i, k] * (one + gain[i, k])
                before = density[i, k]
                density[i, k] = max(before + hours_per_km[i] * (entering - outflow[i, k]), zero)
                mean_flow[i, k] += weight * (entering + outflow[i, k])
                mean_density[i, k] += weight * (before + density[i, k])
    return mean_flow, mean_density
