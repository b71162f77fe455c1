"""Who neighbours whom, and which ramps lie between."""

from __future__ import annotations

import numpy as np

from roadfuse.core.site import Site
from roadfuse.core.state.stations import Stations
from roadfuse.networks.arrays import Array
from roadfuse.networks.network import Place

UP, DOWN, FAR_UP, FAR_DOWN = range(4)
REACH_M = 6000.0  # stations further apart see different traffic
APART_M = 1e7  # corridors are laid end to end on one line, this far apart
KEPT_NEIGHBOURHOODS = 16
FREE_SHARE = 0.62  # of the map's speed: slower traffic is queueing
QUEUE_OCCUPANCY = 0.15  # free traffic covers a loop for less of the time
JAM_VPKMPL = 130.0


class Road(Stations):
    """Stations, and the junctions on their corridors.

    By junction, in order along `line_m`: `sign` is 1 where traffic joins and -1 where it leaves, `counter` is the
    sensor that counts that traffic (or -1), and `branch_lanes` is the width of its road.
    """

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.site = site
        self.line_m: Array = self.corridor * APART_M + self.x_m
        self.on_ramp: Array = site.corridors.is_ramp[self.corridor]
        junctions = np.array(sorted(self._junctions())).reshape(-1, 4)
        self.junction_m, self.sign, self.branch_lanes = junctions[:, :3].T
        self.counter: Array = junctions[:, 3].astype(np.int64)
        self._passed = np.searchsorted(self.junction_m, self.line_m, side="right")
        self._known: dict[bytes, Array] = {}

    def around(self, among: Array) -> Array:
        """Each sensor's neighbours `among` some, in rows UP, DOWN, FAR_UP and FAR_DOWN; -1 where there is none."""
        if (key := among.tobytes()) not in self._known:
            if len(self._known) >= KEPT_NEIGHBOURHOODS:
                self._known.clear()
            found = np.array([self.neighbour(among & ~self.on_ramp, steps) for steps in (-1, 1, -2, 2)])
            reach_m = REACH_M * np.array([[1], [1], [2], [2]])
            self._known[key] = np.where(abs(self.x_m[found] - self.x_m) <= reach_m, found, -1)
        return self._known[key]

    def so_far(self, by_junction: Array) -> Array:
        """By sensor, the sum over the junctions before it. The difference of two is the sum between them."""
        return np.concatenate([[0], np.cumsum(by_junction)])[self._passed]

    def narrowest(self, first: int, second: int) -> int:
        """The fewest lanes between two sensors of one corridor."""
        links = self.site.corridors.links[self.corridor[first]]
        start, stop = (links.index(self.site.sensor_link[sensor]) for sensor in (first, second))
        return min(self.site.network.links[link].lanes for link in links[start : stop + 1])

    def place(self, corridor: int, x_m: float) -> Place:
        corridors = self.site.corridors
        links = corridors.links[corridor]
        link = links[int(np.searchsorted(corridors.start_m[links], x_m, side="right")) - 1]
        return Place(link, round(x_m - corridors.start_m[link]))

    def _junctions(self) -> set[tuple[float, int, int, int]]:
        network, corridors = self.site.network, self.site.corridors
        counters = {int(self.corridor[sensor]): int(sensor) for sensor in np.flatnonzero(self.on_ramp)}
        junctions = set()
        for before, after in network.turns.edges:
            if corridors.of_link[before] == corridors.of_link[after]:
                continue
            for own, branch, sign in ((after, before, 1), (before, after, -1)):
                x_m = corridors.start_m[own] + (network.length_m[own] if sign < 0 else 0)
                counter = counters.get(corridors.of_link[branch], -1)
                junctions.add((corridors.of_link[own] * APART_M + x_m, sign, network.links[branch].lanes, counter))
        return junctions
