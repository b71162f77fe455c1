"""METANET's step and its derivatives. Densities are over all lanes; the paper's are per lane."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from roadfuse.core.contracts.model import Conditions
from roadfuse.core.numerics.elementary import exp, log
from roadfuse.networks.arrays import Array, kernel
from roadfuse.networks.cells import Connections
from roadfuse.plugins.models.exponential import desired_speeds, exponent

TINY = 1e-9  # guards 0/0 on an empty road
SLOWEST_KMH = 1.0


class Road(NamedTuple):
    length_km: Array
    lanes: Array
    lanes_lost: Array  # at each cell's end
    joins: Array  # by connection: 1 for an on-ramp's


class Terms(NamedTuple):
    step_h: float
    relaxation: float  # the step over tau
    anticipation: float
    kappa: float
    merging: float
    lane_drop: float
    jam_density: float


class Around(NamedTuple):
    """What the node model gives each cell."""

    inflow: Array
    ramp_flow: Array
    speed_behind: Array  # the mean of the inflows' speeds, weighted by flow
    density_ahead: Array  # per lane: the mean of the next cells', weighted by density


@kernel
def _admitted(density: float, critical: float, jam: float) -> float:
    """The share of the demand that enters."""
    return min(max((jam - density) / (jam - critical), 0.0), 1.0)


@kernel
def _look_around(states: Array, given: Conditions, road: Road, ways: Connections, terms: Terms, around: Around) -> None:
    density, speed = states[0], states[1]
    inflow, ramp_flow, behind, ahead = around
    batch, total = density.shape[1], np.empty_like(density[0])
    for i in range(len(density)):
        for k in range(batch):
            inflow[i, k] = ramp_flow[i, k] = ahead[i, k] = 0
            total[k], behind[i, k] = TINY, TINY * speed[i, k]
        for position in range(ways.in_start[i], ways.in_start[i + 1]):
            way = ways.inward[position]
            source = ways.source[way]
            for k in range(batch):
                flow = given.split[way, k] * density[source, k] * speed[source, k]
                inflow[i, k] += flow
                ramp_flow[i, k] += road.joins[way] * flow
                behind[i, k] += flow * speed[source, k]
        for way in range(ways.out_start[i], ways.out_start[i + 1]):
            target = ways.target[way]
            for k in range(batch):
                per_lane = density[target, k] / road.lanes[target]
                total[k] += per_lane
                ahead[i, k] += per_lane * per_lane
        for k in range(batch):
            behind[i, k] /= inflow[i, k] + TINY
            ahead[i, k] /= total[k]
    for number, i in enumerate(ways.entries):
        for k in range(batch):
            share = _admitted(density[i, k], given.critical_density_vpkm[i, k], terms.jam_density * road.lanes[i])
            inflow[i, k] = share * given.inflow_vph[number, k]
    for number, i in enumerate(ways.exits):
        ahead[i] = given.beyond[number] * density[i] / road.lanes[i]


@kernel
def _new_around(like: Array) -> Around:
    return Around(np.empty_like(like), np.empty_like(like), np.empty_like(like), np.empty_like(like))


@kernel
def advance(
    states: Array,
    mean_flow: Array,
    mean_density: Array,
    steps: int,
    given: Conditions,
    road: Road,
    ways: Connections,
    terms: Terms,
) -> None:
    density, speed, a = states[0], states[1], exponent(given)
    around, desired = _new_around(density), np.empty_like(density)
    for _ in range(steps):
        _look_around(states, given, road, ways, terms, around)
        desired_speeds(density, given, a, desired)
        for i in range(len(density)):
            lanes, pace = road.lanes[i], terms.step_h / road.length_km[i]
            foresight = terms.anticipation * terms.relaxation / road.length_km[i]
            for k in range(density.shape[1]):
                r, v = density[i, k], speed[i, k]
                entering = around.inflow[i, k] * (1 + given.gain[i, k])
                pressure = foresight * (around.density_ahead[i, k] - r / lanes)
                pressure += terms.merging * pace * around.ramp_flow[i, k] * v / lanes
                squeeze = terms.lane_drop * pace * road.lanes_lost[i] / lanes * r / given.critical_density_vpkm[i, k]
                change = terms.relaxation * (desired[i, k] - v) + pace * v * (around.speed_behind[i, k] - v)
                change -= pressure / (r / lanes + terms.kappa) + squeeze * v * v
                speed[i, k] = min(max(v + change, SLOWEST_KMH), 1 / pace)
                density[i, k] = max(r + pace * (entering - r * v), 0)
                mean_flow[i, k] += (entering + r * v) / (2 * steps)
                mean_density[i, k] += (r + density[i, k]) / (2 * steps)


@kernel
def jacobian(
    states: Array, given: Conditions, road: Road, ways: Connections, terms: Terms
) -> tuple[Array, Array, Array]:
    """Rows, columns and values of the entries, which add up where they repeat. The floors on the state are ignored."""
    density, speed, count = states[0, :, 0], states[1, :, 0], states.shape[1]
    around, exponents = _new_around(states[0]), exponent(given)
    _look_around(states, given, road, ways, terms, around)
    free_at, critical_at, capacity_at, gain_at, inflow_at = 2 * count, 3 * count, 4 * count, 5 * count, 6 * count
    split_at = inflow_at + len(ways.entries)
    beyond_at = split_at + len(ways.source)
    most = 40 * count + 16 * len(ways.source)
    rows, columns, values, used = np.empty(most, np.int32), np.empty(most, np.int32), np.empty(most), 0

    def put(row: int, column: int, value: float) -> None:
        nonlocal used
        rows[used], columns[used], values[used] = row, column, value
        used += 1

    def put_flows(i: int, column: int, entering: float, leaving: float) -> None:
        """The three rows that depend on a cell's flows: its next density, its mean flow and its mean density."""
        change = terms.step_h / road.length_km[i] * (entering - leaving)
        put(i, column, change)
        put(2 * count + i, column, (entering + leaving) / 2)
        put(3 * count + i, column, change / 2)

    by_ahead = np.empty(count)
    for i in range(count):
        r, v, lanes, pace = density[i], speed[i], road.lanes[i], terms.step_h / road.length_km[i]
        inflow, ramp_flow = around.inflow[i, 0], around.ramp_flow[i, 0]
        behind, ahead, growth = around.speed_behind[i, 0], around.density_ahead[i, 0], 1 + given.gain[i, 0]
        put(i, i, 1.0)
        put(3 * count + i, i, 1.0)
        put_flows(i, i, 0.0, v)
        put_flows(i, count + i, 0.0, r)
        put_flows(i, gain_at + i, inflow, 0.0)

        free, critical, a = given.free_speed_kmh[i, 0], given.critical_density_vpkm[i, 0], exponents[i, 0]
        log_crowding = a * log((r + TINY) / critical)
        crowding, crowd = exp(log_crowding), r / lanes + terms.kappa
        pull = terms.relaxation * free * exp(-crowding / a)
        by_log_ratio = -pull * crowding * (1 - log_crowding)  # through a = 1 / log(free * critical / capacity)
        foresight, merging = terms.anticipation * terms.relaxation / road.length_km[i], terms.merging * pace / lanes
        squeeze = terms.lane_drop * pace * road.lanes_lost[i] / lanes / critical
        by_density = (foresight * (ahead + terms.kappa) + merging * ramp_flow * v) / crowd**2 / lanes
        by_speed = 1 - terms.relaxation + pace * (behind - 2 * v) - merging * ramp_flow / crowd - 2 * squeeze * r * v
        put(count + i, i, by_density - pull * crowding / (r + TINY) - squeeze * v * v)
        put(count + i, count + i, by_speed + pace * v * (ways.in_start[i] == ways.in_start[i + 1]))
        put(count + i, free_at + i, (pull + by_log_ratio) / free)
        put(count + i, critical_at + i, (pull * crowding + by_log_ratio + squeeze * r * v * v) / critical)
        put(count + i, capacity_at + i, -by_log_ratio / given.capacity_vph[i, 0])

        for way in ways.inward[ways.in_start[i] : ways.in_start[i + 1]]:
            j, split = ways.source[way], given.split[way, 0]
            by_flow = pace * v * (speed[j] - behind) / (inflow + TINY) - road.joins[way] * merging * v / crowd
            flow = density[j] * speed[j]
            put(count + i, count + j, pace * v * split * flow / (inflow + TINY))
            for column, slope in ((j, split * speed[j]), (count + j, split * density[j]), (split_at + way, flow)):
                put_flows(i, column, growth * slope, 0.0)
                put(count + i, column, by_flow * slope)

        by_ahead[i], targets = -foresight / crowd, ways.target[ways.out_start[i] : ways.out_start[i + 1]]
        total = TINY
        for j in targets:
            total += density[j] / road.lanes[j]
        for j in targets:
            put(count + i, j, by_ahead[i] * (2 * density[j] / road.lanes[j] - ahead) / total / road.lanes[j])

    for number, i in enumerate(ways.entries):
        critical, jam, growth = (
            given.critical_density_vpkm[i, 0],
            terms.jam_density * road.lanes[i],
            1 + given.gain[i, 0],
        )
        share = _admitted(density[i], critical, jam)
        slope = growth * given.inflow_vph[number, 0] / (jam - critical) * (0 < share < 1)
        put_flows(i, inflow_at + number, growth * share, 0.0)
        put_flows(i, i, -slope, 0.0)
        put_flows(i, critical_at + i, slope * share, 0.0)
    for number, i in enumerate(ways.exits):
        put(count + i, i, by_ahead[i] * given.beyond[number, 0] / road.lanes[i])
        put(count + i, beyond_at + number, by_ahead[i] * density[i] / road.lanes[i])
    return rows[:used], columns[:used], values[:used]
