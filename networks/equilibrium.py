"""A dynamic user equilibrium: in each period, the paths that a pair uses are its quickest."""

from __future__ import annotations

import heapq
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from roadfuse.networks.arrays import Array
from roadfuse.networks.paths import ZonePath, Zones, normalised

TICK_S = 60.0  # queues are followed in steps of this
DRAIN_S = 3600.0  # after the last departure, for the queues to clear
CAPACITY_VPHPL = {"freeway": 2000.0, "ramp": 1800.0}  # where the map gives none
STREET_CAPACITY_VPHPL = 900.0  # a saturation flow of 1800, with green half the time
LOADINGS = 3  # rounds in which flows and times are brought to agree
LEAST_SHARE = 0.01  # of a pair's trips; smaller paths are what averaging has left behind


@dataclass(frozen=True)
class Equilibrium:
    """`gap` is the time spent over what the quickest paths would take, as a share of the latter."""

    paths: list[ZonePath]
    gap: float
    iterations: int


def equilibrium(
    zones: Zones, demand: Mapping[tuple[str, str], Array], period_s: float, gap: float = 0.01, iterations: int = 50
) -> Equilibrium:
    """By successive averages, with a point queue at each link's end. `demand` is each pair's trips by period.

    A pair without demand gets its quickest path at free speed.
    """
    free = {path.pair: path for path in zones.quickest(zones.free_s)}
    wanted = {pair: np.asarray(trips, float) for pair, trips in demand.items() if pair in free and np.any(trips)}
    if not wanted:
        return Equilibrium(normalised(free.values()), 0.0, 0)
    flows = {free[pair]: trips.copy() for pair, trips in wanted.items()}
    queues = _Queues(zones, len(next(iter(wanted.values()))), period_s)
    for iteration in range(1, iterations + 1):
        queues.load(flows)
        target: dict[ZonePath, Array] = {}
        for origin in sorted({origin for origin, _ in wanted}):
            for period, middle_s in enumerate(queues.middles_s):
                for path in queues.quickest(origin, middle_s):
                    if path.pair in wanted:
                        target.setdefault(path, np.zeros(len(queues.middles_s)))[period] = wanted[path.pair][period]
        reached = max(queues.spent_s(flows) / queues.spent_s(target) - 1, 0.0)
        if reached <= gap or iteration == iterations:
            break
        step = 1 / (iteration + 1)
        none = np.zeros(len(queues.middles_s))
        flows = {path: (1 - step) * flows.get(path, none) + step * target.get(path, none) for path in flows | target}
    shares = {path: float(np.sum(trips) / wanted[path.pair].sum()) for path, trips in flows.items()}
    used = [ZonePath(*path.pair, path.links, share) for path, share in shares.items() if share >= LEAST_SHARE]
    return Equilibrium(normalised(used + [free[pair] for pair in free if pair not in wanted]), reached, iteration)


class _Queues:
    """`wait_s[link, tick]` is the delay of a vehicle that reaches the link's end at the tick's start."""

    def __init__(self, zones: Zones, periods: int, period_s: float) -> None:
        self.zones, self.parts = zones, max(round(2 * period_s / TICK_S), 1)
        self.middles_s = (np.arange(periods) + 0.5) * period_s
        self.departures_s = (np.arange(periods * self.parts) + 0.5) * period_s / self.parts
        self.ticks_s = np.arange(0, periods * period_s + DRAIN_S, TICK_S)
        self.wait_s = np.zeros((len(zones.free_s), len(self.ticks_s)))
        self.capacity_vps = np.array(
            [
                link.lanes * (link.capacity_vphpl or CAPACITY_VPHPL.get(link.facility, STREET_CAPACITY_VPHPL)) / 3600
                for link in zones.network.links
            ]
        )
        self.onward: dict[int, list[int]] = {}
        for first, second in zones.turns:
            self.onward.setdefault(first, []).append(second)

    def leaves_s(self, link: int, entered_s: Array | float) -> Array:
        at_end_s = entered_s + self.zones.free_s[link]
        return np.asarray(at_end_s + np.interp(at_end_s, self.ticks_s, self.wait_s[link]))

    def load(self, flows: Mapping[ZonePath, Array]) -> None:
        for _ in range(LOADINGS):
            arrivals = np.zeros_like(self.wait_s)
            for path, trips in flows.items():
                clock_s, vehicles = self.departures_s, np.repeat(trips / self.parts, self.parts)
                for link in path.links:
                    tick = np.minimum((clock_s + self.zones.free_s[link]) // TICK_S, len(self.ticks_s) - 1)
                    arrivals[link] += np.bincount(tick.astype(int), vehicles, len(self.ticks_s))
                    clock_s = self.leaves_s(link, clock_s)
            excess_s = np.cumsum(arrivals / self.capacity_vps[:, None] - TICK_S, axis=1)
            self.wait_s[:, 1:] = (excess_s - np.minimum.accumulate(np.minimum(excess_s, 0), axis=1))[:, :-1]

    def spent_s(self, flows: Mapping[ZonePath, Array]) -> float:
        total_s = 0.0
        for path, trips in flows.items():
            clock_s = self.middles_s
            for link in path.links:
                clock_s = self.leaves_s(link, clock_s)
            total_s += float(trips @ (clock_s - self.middles_s))
        return total_s

    def quickest(self, origin: str, depart_s: float) -> list[ZonePath]:
        """Dijkstra's search holds with times that change, because no vehicle overtakes in a queue."""
        heap: list[tuple[float, tuple[int, ...]]]
        heap = sorted((float(self.leaves_s(link, depart_s)), (link,)) for link in self.zones.entries[origin])
        network, done, found = self.zones.network, set(), {}
        while heap:
            clock_s, way = heapq.heappop(heap)
            if way[-1] not in done:
                done.add(way[-1])
                zone = network.nodes[network.links[way[-1]].to_node].zone
                if zone is not None and zone not in found:
                    found[zone] = ZonePath(origin, zone, way)
                for link in self.onward.get(way[-1], ()):
                    if link not in done:
                        heapq.heappush(heap, (float(self.leaves_s(link, clock_s)), (*way, link)))
        return list(found.values())
