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

Arrays = tuple[Array, ...]  # a kernel takes a plain tuple several times quicker than a named one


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
        states, means = states.copy(), np.zeros(states.shape, states.dtype)
        _advance(states, means, tuple(conditions), *self._fixed(step_s, states.dtype, states.shape[2]), noise, steps)
        return Motion(states, means[0], means[1])

    def _for_step(self, step_s: float, dtype: np.dtype[Any], batch: int) -> tuple[Arrays, Array, Array, Array]:
        """The connections, the order of the cells, hours per km and lanes by cell and member, and the rules."""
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
        ways = tuple(self.cells.connections)
        return ways, self._downstream_first, by_cell.repeat(batch, axis=1), np.array(rules, dtype)


@kernel
def _advance(
    states: Array,
    means: Array,
    conditions: Arrays,
    connections: Arrays,
    order: Array,
    by_member: Array,
    values: Array,
    noise: Array,
    steps: int,
) -> None:
    """Cells and members are one long row wherever they can be, since short loops cost more to start than to run.

    So each cell is first taken to feed only the next, and junctions and ends are then put right. The stages are inner
    functions because a call to another kernel would count references to every array it is given.
    """
    given, ways = Conditions(*conditions), Connections(*connections)
    rules = Rules(values[0], values[1], values[2], values[3], values[4], values[5], values[6], values[7], values[8])
    real, batch, size, a = states.dtype.type, states.shape[2], states[0].size, exponent(given)
    work, split, share = np.empty((7, *states.shape[1:]), states.dtype), given.split, real(0.5 / steps)
    density, speed, pace, lanes = states[0], states[1], by_member[0], by_member[1]
    sending, room, outflow, inflow, mixed, seen, ahead = work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    r, v, gain, free_kmh = density.ravel(), speed.ravel(), given.gain.ravel(), given.free_speed_kmh.ravel()
    offered, spare, leaving, arriving = sending.ravel(), room.ravel(), outflow.ravel(), inflow.ravel()
    carried, looking, looking_on = mixed.ravel(), seen.ravel(), ahead.ravel()
    sums, draws, next_cell = means.reshape(2, size), noise.reshape(-1, 2, size), np.uint32(batch)

    def offer(drawn: int) -> None:
        for i in range(size):
            wish_kmh = max(v[i] * (real(1) + rules.sending_noise * draws[drawn, 0, i]), rules.slowest_kmh)
            offered[i] = leaving[i] = r[i] * min(wish_kmh, real(1) / pace[i])
            # This stands only where a ring has no downstream end.
            spare[i] = max(_spare_vpkm(r[i], v[i], lanes[i], rules) / pace[i], real(0))

    def hold_up() -> None:
        """From downstream up, since a cell has room for what leaves it. A cell held up slows down."""
        for cell in order:
            way, end = ways.out_start[cell], ways.out_start[cell + 1]
            if end == way + 1 and ways.priority[way] == 1:
                target = ways.target[way]
                for k in range(batch):
                    outflow[cell, k] = min(sending[cell, k], room[target, k])
            elif end > way:
                send(ways, cell, sending, room, split, outflow)
            per_hour, width = real(1) / pace[cell * batch], lanes[cell * batch]
            for k in range(batch):
                here, gone, unhindered = density[cell, k], outflow[cell, k], speed[cell, k]
                speed[cell, k] = kmh = gone / here if gone < sending[cell, k] else unhindered
                room[cell, k] = max(_spare_vpkm(here, kmh, width, rules) * per_hour + gone, real(0))

    def arrive() -> None:
        """Each cell's inflow, and that times its speed. At an entry, vehicles arrive at their cell's speed."""
        for i in range(np.uint32(size - batch)):
            arriving[i + next_cell], carried[i + next_cell] = leaving[i], leaving[i] * v[i]
        for cell in ways.junctions:
            receive(ways, cell, outflow, split, inflow)
            mixed[cell] = 0
            for way in ways.inward[ways.in_start[cell] : ways.in_start[cell + 1]]:
                source = ways.source[way]
                for k in range(batch):
                    mixed[cell, k] += speed[source, k] * split[way, k] * outflow[source, k]
        for number, cell in enumerate(ways.entries):
            for k in range(batch):
                inflow[cell, k] = admitted = min(given.inflow_vph[number, k], room[cell, k])
                mixed[cell, k] = admitted * speed[cell, k]

    def mix() -> None:
        """Move the vehicles, and find the mean speed of those that come and that stay."""
        for i in range(size):
            growth, before = real(1) + gain[i], r[i]
            staying = max(before - pace[i] * leaving[i], real(0))
            r[i] = after = staying + pace[i] * growth * arriving[i]
            momentum = pace[i] * growth * carried[i] + v[i] * staying + real(TRACE_VPKM) * free_kmh[i]
            carried[i] = max(momentum / (after + real(TRACE_VPKM)), rules.slowest_kmh)
            sums[0, i] += share * (growth * arriving[i] + leaving[i])
            sums[1, i] += share * (before + after)

    def look_ahead(vpkm: Array, found: Array) -> None:
        """The density that each cell's drivers are heading into, scaled to their own lanes."""
        for i in range(np.uint32(size - batch)):
            found[i] = vpkm[i + next_cell] * lanes[i] / lanes[i + next_cell]
        for cell in ways.junctions:
            here = found[cell * batch : (cell + 1) * batch]
            here[:] = 0
            for way in range(ways.out_start[cell], ways.out_start[cell + 1]):
                there = ways.target[way] * batch
                scale, beyond = lanes[cell * batch] / lanes[there], vpkm[there:]
                for k in range(batch):
                    here[k] += split[way, k] * beyond[k] * scale
        for number, cell in enumerate(ways.exits):
            first = np.uint32(cell * batch)
            for k in range(next_cell):
                found[first + k] = given.beyond[number, k] * vpkm[first + k]

    def adapt(drawn: int) -> None:
        look_ahead(r, looking)
        for i in range(size):
            looking[i] += rules.own_weight * (r[i] - looking[i])
        desired_speeds(seen, given, a, speed)
        look_ahead(looking, looking_on)
        for i in range(size):
            uneven = abs(looking_on[i] - looking[i]) >= rules.uneven_vpkmpl * lanes[i]
            adapted = v[i] + (rules.inertia_uneven if uneven else rules.inertia_even) * (carried[i] - v[i])
            v[i] = min(max(adapted + rules.speed_noise_kmh * draws[drawn, 1, i], real(0)), free_kmh[i])

    for step in range(steps):
        offer(step % len(draws))
        hold_up()
        arrive()
        mix()
        adapt(step % len(draws))


@kernel
def _spare_vpkm(density: float, speed: float, lanes: float, rules: Rules) -> float:
    return lanes / (rules.vehicle_km + speed * rules.time_gap_h) - density
