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
    batch = density.shape[1]
    zero, one, weight = density.dtype.type(0), density.dtype.type(1), density.dtype.type(0.5 / steps)
    critical, capacity = given.critical_density_vpkm, given.capacity_vph
    demand, supply = np.empty_like(density), np.empty_like(density)
    inflow, outflow = np.empty_like(density), np.empty_like(density)
    mean_flow, mean_density = np.zeros_like(density), weight * density
    for step in range(steps):
        _offer(density, given.free_speed_kmh, critical, slope, demand)
        _accept(density, critical, capacity, wave_kmh, supply)
        # As if each cell fed only the next, which vectorises; junctions and ends are then put right.
        for i in range(len(density) - 1):
            for k in range(batch):
                outflow[i, k] = inflow[i + 1, k] = min(demand[i, k], supply[i + 1, k])
        for i in ways.junctions:
            if ways.out_start[i + 1] > ways.out_start[i]:
                send(ways, i, demand, supply, given.split, outflow)
        for i in ways.junctions:
            receive(ways, i, outflow, given.split, inflow)
        for number, i in enumerate(ways.exits):
            for k in range(batch):
                excess = max(given.beyond[number, k] * density[i, k] - critical[i, k], zero)
                outflow[i, k] = min(demand[i, k], max(capacity[i, k] - wave_kmh[i, k] * excess, zero))
        for number, i in enumerate(ways.entries):
            for k in range(batch):
                inflow[i, k] = min(given.inflow_vph[number, k], supply[i, k])
        density_weight, gain = weight if step == steps - 1 else weight + weight, given.gain
        for i in range(len(density)):
            pace = hours_per_km[i]
            for k in range(batch):
                entering, leaving = inflow[i, k] * (one + gain[i, k]), outflow[i, k]
                after = max(density[i, k] + pace * (entering - leaving), zero)
                density[i, k] = after
                mean_flow[i, k] += weight * (entering + leaving)
                mean_density[i, k] += density_weight * after
    return mean_flow, mean_density


@kernel
def _offer(density: Array, free_kmh: Array, critical: Array, slope: Array, demand: Array) -> None:
    for i in range(density.shape[0]):
        for k in range(density.shape[1]):
            moving = min(density[i, k], critical[i, k])
            demand[i, k] = moving * (free_kmh[i, k] - slope[i, k] * moving)


@kernel
def _accept(density: Array, critical: Array, capacity: Array, wave_kmh: Array, supply: Array) -> None:
    zero = density.dtype.type(0)
    for i in range(density.shape[0]):
        for k in range(density.shape[1]):
            supply[i, k] = max(capacity[i, k] - wave_kmh[i, k] * max(density[i, k] - critical[i, k], zero), zero)
