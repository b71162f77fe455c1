"""The stochastic compositional model of Boel and Mihaylova."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from pydantic import Field

from roadfuse.core import settings
from roadfuse.core.contracts.model import Conditions, Motion, TrafficModel
from roadfuse.core.numerics.draws import normal
from roadfuse.networks.arrays import Array, kernel
from roadfuse.networks.cells import Cells, Connections
from roadfuse.plugins.models.exponential import desired_speeds, exponent
from roadfuse.plugins.models.nodes import receive, send

REFERENCE_STEP_S = 10.0  # the paper's step, for which inertia and noise are given
TRACE_VPKM = 1e-6  # so few vehicles at the free speed give an empty cell that speed


class Rules(NamedTuple):
    """For one length of step. The noises are standard deviations."""

    slowest_kmh: float
    vehicle_km: float
    time_gap_h: float
    own_weight: float
    inertia_uneven: float
    inertia_even: float
    uneven_vpkmpl: float
    sending_noise: float
    speed_noise_kmh: float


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
        self._fixed = lru_cache(maxsize=4)(self._for_step)

    def advance(
        self, states: Array, conditions: Conditions, step_s: float, steps: int, rng: np.random.Generator | None = None
    ) -> Motion:
        noise = np.zeros((1, *states.shape), np.float32) if rng is None else normal(rng, steps, *states.shape)
        motion = Motion(
            states.copy(), np.zeros(states.shape[1:], states.dtype), np.zeros(states.shape[1:], states.dtype)
        )
        fixed = self._fixed(step_s, states.dtype, states.shape[2])
        _advance(*motion, conditions, self.cells.connections, *fixed, noise, steps)
        return motion

    def _for_step(self, step_s: float, dtype: np.dtype[Any], batch: int) -> tuple[Array, Array, Array, Array]:
        """Hours per km and lanes by cell and member, the order of the cells, and the rules."""
        own, share = self.settings, step_s / REFERENCE_STEP_S
        rules = (
            own.slowest_kmh,
            own.vehicle_length_m / 1000,
            own.time_gap_s / 3600,
            own.own_weight,
            own.inertia_uneven**share,
            own.inertia_even**share,
            own.uneven_vpkmpl,
            own.sending_noise / share**0.5,
            own.speed_noise_kmh * share**0.5,
        )
        by_cell = np.array([step_s / 3.6 / self.cells.length_m, self.cells.lanes], dtype)
        pace, lanes = np.repeat(by_cell, batch, axis=1)
        return pace, lanes, self._downstream_first, np.array(rules, dtype)


@kernel
def _advance(
    states: Array,
    mean_flow: Array,
    mean_density: Array,
    given: Conditions,
    ways: Connections,
    pace: Array,
    lanes: Array,
    order: Array,
    values: Array,
    noise: Array,
    steps: int,
) -> None:
    """Cells and members are one long row wherever they can be, since short loops cost more to start than to run."""
    rules = Rules(values[0], values[1], values[2], values[3], values[4], values[5], values[6], values[7], values[8])
    real, density, speed, a = states.dtype.type, states[0], states[1], exponent(given)
    work = np.empty((7, *density.shape), states.dtype)
    sending, room, inflow, outflow, mixed, seen, ahead = work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    r, v, gain, free_kmh = density.reshape(-1), speed.reshape(-1), given.gain.ravel(), given.free_speed_kmh.ravel()
    offered, spare, arriving, leaving = sending.reshape(-1), room.reshape(-1), inflow.reshape(-1), outflow.reshape(-1)
    carried, looking, next_looking = mixed.reshape(-1), seen.reshape(-1), ahead.reshape(-1)
    flow_sum, density_sum, share = mean_flow.reshape(-1), mean_density.reshape(-1), real(0.5 / steps)
    for step in range(steps):
        sending_noise, speed_noise = noise[step % len(noise), 0].ravel(), noise[step % len(noise), 1].ravel()
        for i in range(len(r)):
            wish_kmh = max(v[i] * (real(1) + rules.sending_noise * sending_noise[i]), rules.slowest_kmh)
            offered[i] = leaving[i] = r[i] * min(wish_kmh, real(1) / pace[i])
            spare[i] = max(_spare_vpkm(r[i], v[i], lanes[i], rules) / pace[i], real(0))
        _hold_up(density, speed, sending, room, outflow, given.split, ways, pace, lanes, order, rules)
        _arrive(speed, room, outflow, given, ways, inflow, mixed)
        for i in range(len(r)):
            growth, before = real(1) + gain[i], r[i]
            staying = max(before - pace[i] * leaving[i], real(0))
            r[i] = after = staying + pace[i] * growth * arriving[i]
            momentum = pace[i] * growth * carried[i] + v[i] * staying + real(TRACE_VPKM) * free_kmh[i]
            carried[i] = max(momentum / (after + real(TRACE_VPKM)), rules.slowest_kmh)
            flow_sum[i] += share * (growth * arriving[i] + leaving[i])
            density_sum[i] += share * (before + after)
        _ahead(density, given, lanes, ways, seen)
        for i in range(len(r)):
            looking[i] += rules.own_weight * (r[i] - looking[i])
        desired_speeds(seen, given, a, speed)
        _ahead(seen, given, lanes, ways, ahead)
        for i in range(len(r)):
            uneven = abs(next_looking[i] - looking[i]) >= rules.uneven_vpkmpl * lanes[i]
            adapted = v[i] + (rules.inertia_uneven if uneven else rules.inertia_even) * (carried[i] - v[i])
            v[i] = min(max(adapted + rules.speed_noise_kmh * speed_noise[i], real(0)), free_kmh[i])


@kernel
def _spare_vpkm(density: float, speed: float, lanes: float, rules: Rules) -> float:
    return lanes / (rules.vehicle_km + speed * rules.time_gap_h) - density


@kernel
def _hold_up(
    density: Array,
    speed: Array,
    sending: Array,
    room: Array,
    outflow: Array,
    split: Array,
    ways: Connections,
    pace: Array,
    lanes: Array,
    order: Array,
    rules: Rules,
) -> None:
    """Limit the outflows, from downstream up, since a cell has room for what leaves it. A cell held up slows down.

    `room` comes without what leaves, which stands only where a ring has no downstream end.
    """
    zero, batch = density.dtype.type(0), density.shape[1]
    for i in order:
        way = ways.out_start[i]
        if ways.out_start[i + 1] == way + 1 and ways.priority[way] == 1:  # as `send`, but with no call for each cell
            target = ways.target[way]
            for k in range(batch):
                outflow[i, k] = min(sending[i, k], room[target, k])
        elif ways.out_start[i + 1] > way:
            send(ways, i, sending, room, split, outflow)
        per_hour, width = density.dtype.type(1) / pace[i * batch], lanes[i * batch]
        for k in range(batch):
            r, leaving, unhindered = density[i, k], outflow[i, k], speed[i, k]
            speed[i, k] = v = leaving / r if leaving < sending[i, k] else unhindered
            room[i, k] = max(_spare_vpkm(r, v, width, rules) * per_hour + leaving, zero)


@kernel
def _arrive(
    speed: Array, room: Array, outflow: Array, given: Conditions, ways: Connections, inflow: Array, momentum: Array
) -> None:
    """Fill in each cell's inflow, and that times its speed. At an entry, vehicles arrive at their cell's speed."""
    batch = speed.shape[1]
    leaving, v, arriving, carried = outflow.reshape(-1), speed.reshape(-1), inflow[1:].ravel(), momentum[1:].ravel()
    for i in range(len(arriving)):  # as if each cell fed only the next; junctions and entries are then put right
        arriving[i], carried[i] = leaving[i], leaving[i] * v[i]
    for i in ways.junctions:
        receive(ways, i, outflow, given.split, inflow)
        momentum[i] = 0
        for way in ways.inward[ways.in_start[i] : ways.in_start[i + 1]]:
            source = ways.source[way]
            for k in range(batch):
                momentum[i, k] += speed[source, k] * given.split[way, k] * outflow[source, k]
    for number, i in enumerate(ways.entries):
        for k in range(batch):
            inflow[i, k] = admitted = min(given.inflow_vph[number, k], room[i, k])
            momentum[i, k] = admitted * speed[i, k]


@kernel
def _ahead(density: Array, given: Conditions, lanes: Array, ways: Connections, ahead: Array) -> None:
    """Fill in the density that each cell's drivers are heading into, scaled to their own lanes."""
    batch = density.shape[1]
    next_density, next_lanes, seen = density[1:].ravel(), lanes[batch:], ahead.reshape(-1)
    for i in range(len(next_density)):
        seen[i] = next_density[i] * lanes[i] / next_lanes[i]
    for i in ways.junctions:
        ahead[i] = 0
        for way in range(ways.out_start[i], ways.out_start[i + 1]):
            target = ways.target[way]
            scale = lanes[i * batch] / lanes[target * batch]
            for k in range(batch):
                ahead[i, k] += given.split[way, k] * density[target, k] * scale
    for number, i in enumerate(ways.exits):
        for k in range(batch):
            ahead[i, k] = given.beyond[number, k] * density[i, k]
