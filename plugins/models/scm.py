"""The stochastic compositional model of Boel and Mihaylova."""

from __future__ import annotations

from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from pydantic import Field

from roadfuse.core import settings
from roadfuse.core.contracts.model import Conditions, Motion, TrafficModel
from roadfuse.core.numerics.draws import normal
from roadfuse.networks.arrays import Array, kernel, remembering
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
        self._fixed = remembering(self._for_step)

    def advance(
        self, states: Array, conditions: Conditions, step_s: float, steps: int, rng: np.random.Generator | None = None
    ) -> Motion:
        noise = np.zeros((1, *states.shape), np.float32) if rng is None else normal(rng, steps, *states.shape)
        motion = Motion(
            states.copy(), np.zeros(states.shape[1:], states.dtype), np.zeros(states.shape[1:], states.dtype)
        )
        _advance(*motion, conditions, self.cells.connections, *self._fixed(step_s, states.dtype), noise, steps)
        return motion

    def _for_step(self, step_s: float, dtype: np.dtype[Any]) -> tuple[Array, Array, Array, Rules]:
        """Hours per km and lanes by cell, the order of the cells, and the rules, all in the precision of the states."""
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
        pace, lanes = (step_s / 3.6 / self.cells.length_m).astype(dtype), self.cells.lanes.astype(dtype)
        return pace, lanes, self._downstream_first, Rules(*np.array(rules, dtype))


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
    rules: Rules,
    noise: Array,
    steps: int,
) -> None:
    density, speed, a = states[0], states[1], exponent(given)
    inflow, outflow = np.empty_like(density), np.empty_like(density)
    mixed, seen, ahead = np.empty_like(density), np.empty_like(density), np.empty_like(density)
    for step in range(steps):
        sending_noise, speed_noise = noise[step % len(noise), 0], noise[step % len(noise), 1]
        _exchange(density, speed, given, pace, lanes, order, ways, rules, sending_noise, inflow, outflow)
        _momentum(speed, inflow, outflow, given.split, ways, mixed)
        _mix(density, speed, given, pace, rules, inflow, outflow, mixed, mean_flow, mean_density, 0.5 / steps)
        _ahead(density, given, lanes, ways, seen)
        own, looking = density.reshape(-1), seen.reshape(-1)
        for i in range(len(own)):
            looking[i] += rules.own_weight * (own[i] - looking[i])
        desired_speeds(seen, given, a, speed)
        _ahead(seen, given, lanes, ways, ahead)
        _adapt(speed, given.free_speed_kmh, lanes, rules, mixed, seen, ahead, speed_noise)


@kernel
def _exchange(
    density: Array,
    speed: Array,
    given: Conditions,
    pace: Array,
    lanes: Array,
    order: Array,
    ways: Connections,
    rules: Rules,
    noise: Array,
    inflow: Array,
    outflow: Array,
) -> None:
    """Fill the flows, from downstream up, since a cell has room for what leaves it. A cell held up slows down."""
    zero, one, batch = density.dtype.type(0), density.dtype.type(1), density.shape[1]
    sending, room = np.empty_like(density), np.empty_like(density)
    for i in range(len(density)):
        fastest_kmh, width = one / pace[i], lanes[i]
        for k in range(batch):
            r, v = density[i, k], speed[i, k]
            offered = min(max(v * (one + rules.sending_noise * noise[i, k]), rules.slowest_kmh), fastest_kmh)
            sending[i, k] = outflow[i, k] = r * offered
            # This stands only where a ring has no downstream end.
            room[i, k] = max(_spare_vpkm(r, v, width, rules) * fastest_kmh, zero)
    for i in order:
        if ways.out_start[i + 1] > ways.out_start[i]:
            send(ways, i, sending, room, given.split, outflow)
        fastest_kmh, width = one / pace[i], lanes[i]
        for k in range(batch):
            r, leaving, free_to_go = density[i, k], outflow[i, k], speed[i, k]
            speed[i, k] = v = leaving / r if leaving < sending[i, k] else free_to_go
            room[i, k] = max(_spare_vpkm(r, v, width, rules) * fastest_kmh + leaving, zero)
    for number, i in enumerate(ways.entries):
        for k in range(batch):
            inflow[i, k] = min(given.inflow_vph[number, k], room[i, k])
    for i in range(len(density)):
        receive(ways, i, outflow, given.split, inflow)


@kernel
def _spare_vpkm(density: float, speed: float, lanes: float, rules: Rules) -> float:
    return lanes / (rules.vehicle_km + speed * rules.time_gap_h) - density


@kernel
def _momentum(speed: Array, inflow: Array, outflow: Array, split: Array, ways: Connections, arriving: Array) -> None:
    """Each cell's inflow times its speed. At an entry, vehicles arrive at their cell's speed."""
    arriving[:] = 0
    for i in ways.entries:
        for k in range(speed.shape[1]):
            arriving[i, k] = speed[i, k] * inflow[i, k]
    for way in range(len(ways.source)):
        source, target = ways.source[way], ways.target[way]
        for k in range(speed.shape[1]):
            arriving[target, k] += speed[source, k] * split[way, k] * outflow[source, k]


@kernel
def _mix(
    density: Array,
    speed: Array,
    given: Conditions,
    pace: Array,
    rules: Rules,
    inflow: Array,
    outflow: Array,
    mixed: Array,
    mean_flow: Array,
    mean_density: Array,
    share: float,
) -> None:
    """Move the vehicles, and turn the momentum in `mixed` into the mean speed of those that come and that stay."""
    real, gain, free_kmh = density.dtype.type, given.gain, given.free_speed_kmh
    for i in range(len(density)):
        hours_per_km = pace[i]
        for k in range(density.shape[1]):
            growth, before = real(1) + gain[i, k], density[i, k]
            entering, leaving = growth * inflow[i, k], outflow[i, k]
            staying = max(before - hours_per_km * leaving, real(0))
            after = staying + hours_per_km * entering
            carried = hours_per_km * growth * mixed[i, k] + speed[i, k] * staying + real(TRACE_VPKM) * free_kmh[i, k]
            density[i, k], mixed[i, k] = after, max(carried / (after + real(TRACE_VPKM)), rules.slowest_kmh)
            mean_flow[i, k] += real(share) * (entering + leaving)
            mean_density[i, k] += real(share) * (before + after)


@kernel
def _adapt(
    speed: Array, free_kmh: Array, lanes: Array, rules: Rules, mixed: Array, seen: Array, ahead: Array, noise: Array
) -> None:
    """`speed` comes as the desired speed."""
    for i in range(len(speed)):
        uneven_vpkm = rules.uneven_vpkmpl * lanes[i]
        for k in range(speed.shape[1]):
            inertia = rules.inertia_uneven if abs(ahead[i, k] - seen[i, k]) >= uneven_vpkm else rules.inertia_even
            adapted = speed[i, k] + inertia * (mixed[i, k] - speed[i, k]) + rules.speed_noise_kmh * noise[i, k]
            speed[i, k] = min(max(adapted, speed.dtype.type(0)), free_kmh[i, k])


@kernel
def _ahead(density: Array, given: Conditions, lanes: Array, ways: Connections, ahead: Array) -> None:
    """Fill in the density that each cell's drivers are heading into, scaled to their own lanes."""
    ahead[:] = 0
    for way in range(len(ways.source)):
        source, target = ways.source[way], ways.target[way]
        scale = lanes[source] / lanes[target]
        for k in range(density.shape[1]):
            ahead[source, k] += given.split[way, k] * density[target, k] * scale
    for number, i in enumerate(ways.exits):
        for k in range(density.shape[1]):
            ahead[i, k] = given.beyond[number, k] * density[i, k]
