"""The stochastic compositional model of Boel and Mihaylova."""

from __future__ import annotations

from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from pydantic import Field

from roadfuse.core import settings
from roadfuse.core.contracts.model import Conditions, Motion, TrafficModel
from roadfuse.networks.arrays import Array, kernel
from roadfuse.networks.cells import Cells, Connections
from roadfuse.plugins.models.exponential import desired_speeds, exponent
from roadfuse.plugins.models.nodes import receive, send

REFERENCE_STEP_S = 10.0  # the paper's step, for which inertia and noise are given


class Rules(NamedTuple):
    step_h: float
    slowest_kmh: float
    vehicle_km: float
    time_gap_h: float
    own_weight: float
    inertia_uneven: float
    inertia_even: float
    uneven_vpkmpl: float


class Compositional(TrafficModel):
    """Each cell sends what its speed carries and receives what fits at a safe distance; speeds mix and adapt."""

    class Settings(settings.Settings):
        slowest_kmh: float = Field(7.4, gt=0)
        """Even a queue offers vehicles at this speed."""
        vehicle_length_m: float = Field(7.0, gt=0)
        """The road that a standing vehicle takes. The paper has 10."""
        time_gap_s: float = Field(1.0, gt=0)
        """The safe gap. With 2, no lane carries more than 1,565 veh/h."""
        own_weight: float = Field(0.15, ge=0, le=1)
        """The weight of a cell's own density in what its drivers react to; the next cell has the rest (alpha)."""
        inertia_uneven: float = Field(0.3, ge=0, le=1)
        """The share of speed kept over 10 s where density changes ahead (beta 1)."""
        inertia_even: float = Field(0.7, ge=0, le=1)
        """The same where it does not (beta 2)."""
        uneven_vpkmpl: float = Field(1.0, ge=0)
        """The change of density that tells the two apart."""
        sending_noise: float = Field(0.03, ge=0)
        """The relative spread of the vehicles sent in 10 s."""
        speed_noise_kmh: float = Field(3.5, ge=0)
        """The spread that speed gains in 10 s."""

    variables = 2
    cell_m = 500.0
    critical_speed_share = 0.65

    def __init__(self, settings: Any, cells: Cells) -> None:
        super().__init__(settings, cells)
        graph = nx.DiGraph()
        graph.add_nodes_from(range(len(cells)))
        graph.add_edges_from(zip(cells.connections.source.tolist(), cells.connections.target.tolist(), strict=True))
        self._downstream_first = np.array(list(nx.dfs_postorder_nodes(graph)))

    def advance(
        self, states: Array, conditions: Conditions, step_s: float, steps: int, rng: np.random.Generator | None = None
    ) -> Motion:
        own, share = self.settings, step_s / REFERENCE_STEP_S
        rules = Rules(
            step_s / 3600,
            own.slowest_kmh,
            own.vehicle_length_m / 1000,
            own.time_gap_s / 3600,
            own.own_weight,
            own.inertia_uneven**share,
            own.inertia_even**share,
            own.uneven_vpkmpl,
        )
        noise = np.zeros((1, *states.shape), states.dtype)
        if rng is not None:
            noise = rng.standard_normal((steps, *states.shape), np.float32).astype(states.dtype, copy=False)
            noise[:, 0] *= own.sending_noise / share**0.5
            noise[:, 1] *= own.speed_noise_kmh * share**0.5
        road = (self.cells.length_m / 1000, self.cells.lanes, self._downstream_first)
        a = exponent(conditions)
        return Motion(*_advance(states.copy(), conditions, a, *road, self.cells.connections, rules, noise, steps))


@kernel
def _advance(
    states: Array,
    given: Conditions,
    a: Array,
    length_km: Array,
    lanes: Array,
    order: Array,
    ways: Connections,
    rules: Rules,
    noise: Array,
    steps: int,
) -> tuple[Array, Array, Array]:
    density, speed = states[0], states[1]
    mean_flow, mean_density = np.zeros_like(density), np.zeros_like(density)
    inflow, outflow = np.empty_like(density), np.empty_like(density)
    mixed, seen, desired = np.empty_like(density), np.empty_like(density), np.empty_like(density)
    for step in range(steps):
        sending_noise, speed_noise = noise[step % len(noise), 0], noise[step % len(noise), 1]
        _exchange(density, speed, given, length_km, lanes, order, ways, rules, sending_noise, inflow, outflow)
        for i in range(len(density)):
            pace = rules.step_h / length_km[i]
            for k in range(density.shape[1]):  # at an entry, vehicles arrive at their cell's speed
                mixed[i, k] = speed[i, k] * inflow[i, k] * (ways.in_start[i] == ways.in_start[i + 1])
            for way in ways.inward[ways.in_start[i] : ways.in_start[i + 1]]:
                for k in range(density.shape[1]):
                    mixed[i, k] += speed[ways.source[way], k] * given.split[way, k] * outflow[ways.source[way], k]
            for k in range(density.shape[1]):
                growth, before = 1 + given.gain[i, k], density[i, k]
                staying = max(before - pace * outflow[i, k], 0)
                density[i, k] = staying + pace * growth * inflow[i, k]
                carried = pace * growth * mixed[i, k] + speed[i, k] * staying + 1e-6 * given.free_speed_kmh[i, k]
                mixed[i, k] = max(carried / (density[i, k] + 1e-6), rules.slowest_kmh)
                mean_flow[i, k] += (growth * inflow[i, k] + outflow[i, k]) / (2 * steps)
                mean_density[i, k] += (before + density[i, k]) / (2 * steps)
        ahead = _ahead(density, given, lanes, ways)
        for i in range(len(density)):
            for k in range(density.shape[1]):
                seen[i, k] = rules.own_weight * density[i, k] + (1 - rules.own_weight) * ahead[i, k]
        desired_speeds(seen, given, a, desired)
        ahead = _ahead(seen, given, lanes, ways)
        for i in range(len(density)):
            for k in range(density.shape[1]):
                uneven = abs(ahead[i, k] - seen[i, k]) >= rules.uneven_vpkmpl * lanes[i]
                inertia = rules.inertia_uneven if uneven else rules.inertia_even
                adapted = inertia * mixed[i, k] + (1 - inertia) * desired[i, k] + speed_noise[i, k]
                speed[i, k] = min(max(adapted, 0), given.free_speed_kmh[i, k])
    return states, mean_flow, mean_density


@kernel
def _exchange(
    density: Array,
    speed: Array,
    given: Conditions,
    length_km: Array,
    lanes: Array,
    order: Array,
    ways: Connections,
    rules: Rules,
    noise: Array,
    inflow: Array,
    outflow: Array,
) -> None:
    """Fill the flows, from downstream up, since a cell has room for what leaves it. A cell held up slows down."""
    sending, room = np.empty_like(density), np.empty_like(density)

    def spare_vph(i: int, k: int, filled: float) -> float:
        fullest = lanes[i] / (rules.vehicle_km + speed[i, k] * rules.time_gap_h)
        return float((fullest - filled) * length_km[i] / rules.step_h)

    for i in range(len(density)):
        for k in range(density.shape[1]):
            offered = min(max(speed[i, k] * (1 + noise[i, k]), rules.slowest_kmh), length_km[i] / rules.step_h)
            sending[i, k] = outflow[i, k] = density[i, k] * offered
            room[i, k] = max(spare_vph(i, k, density[i, k]), 0)  # stands only where a ring has no downstream end
    for i in order:
        if ways.out_start[i + 1] > ways.out_start[i]:
            send(ways, i, sending, room, given.split, outflow)
        for k in range(density.shape[1]):
            if outflow[i, k] < sending[i, k]:
                speed[i, k] = outflow[i, k] / density[i, k]
            room[i, k] = max(spare_vph(i, k, density[i, k]) + outflow[i, k], 0)
    for number, i in enumerate(ways.entries):
        inflow[i] = np.minimum(given.inflow_vph[number], room[i])
    for i in range(len(density)):
        receive(ways, i, outflow, given.split, inflow)


@kernel
def _ahead(density: Array, given: Conditions, lanes: Array, ways: Connections) -> Array:
    """The density that each cell's drivers are heading into, scaled to their own lanes."""
    ahead = np.zeros_like(density)
    for way in range(len(ways.source)):
        source, target = ways.source[way], ways.target[way]
        for k in range(density.shape[1]):
            ahead[source, k] += given.split[way, k] * density[target, k] * (lanes[source] / lanes[target])
    for number, i in enumerate(ways.exits):
        ahead[i] = given.beyond[number] * density[i]
    return ahead
