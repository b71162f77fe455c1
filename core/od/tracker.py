"""Follows devices through the network, and learns from them the paths in use, their times and the readers' misses."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from roadfuse.core.ledger import Fate, Ledger
from roadfuse.core.measurements import Sightings
from roadfuse.core.memory import Stateful
from roadfuse.core.od.layout import Layout
from roadfuse.core.od.timing import PRIOR_DEVICES, USUAL_SLOWDOWN, Timing
from roadfuse.core.od.trips import LONGEST_SLOWDOWN, LONGEST_WAIT_S, Candidates, Trips, follow
from roadfuse.core.passages import Passages
from roadfuse.core.site import Site
from roadfuse.networks.arrays import Array
from roadfuse.networks.network import Place
from roadfuse.networks.paths import ZonePath, Zones

USUAL_MISS = 0.1  # a reader's chance to miss a device, until the devices show it
MISS_PRIOR_DEVICES = 30.0  # the weight of all readers' rate in one reader's own
ROUTE_PRIOR_DEVICES = 5.0  # the weight of the path set's own shares in a pair's route choice
ROUTE_MEMORY_S = 7200.0  # route choice changes with the time of day
FOUND_SHARE = 0.02  # the prior share of a path that only a device has shown
MOST_FOUND = 1000  # such paths; a bound on memory


@dataclass(frozen=True)
class Tracks:
    """What the devices show.

    `chance` is each candidate's probability by the devices alone. `route_share` is each path's share of its pair.
    `miss` is each sensor's chance to miss a device: 1 for one that is not a reader, or is silent.
    """

    layout: Layout
    trips: Trips
    candidates: Candidates
    chance: Array
    timing: Timing
    route_share: Array
    miss: Array

    @property
    def visible(self) -> Array:
        """The chance that a device on each path is sighted at all."""
        return np.asarray(1 - np.exp(self.layout.passes @ np.log(self.miss)))


class Tracker(Stateful):
    """Holds the sightings of a sliding window. A trip leaves it whole, when its first sighting does."""

    memory = ("_sightings", "_found", "_slowdown", "_miss", "_devices", "_past_devices")

    def __init__(self, site: Site, ledger: Ledger, paths: Sequence[ZonePath], may_add_paths: bool) -> None:
        self.site, self.ledger, self._given, self._may_add_paths = site, ledger, list(paths), may_add_paths
        self._layout, self._leads_to = Layout(site, paths), _leads_to(site)
        self._sightings = Sightings.empty()
        self._found: list[tuple[str, str, tuple[int, ...]]] = []
        self._slowdown = np.full(len(self._layout.free_s), USUAL_SLOWDOWN)
        self._miss = np.full(len(site.sensor_ids), USUAL_MISS)
        self._devices, self._past_devices = np.zeros(len(paths)), np.zeros(len(paths))  # by path

    @property
    def layout(self) -> Layout:
        if len(self._layout.paths) != len(self._given) + len(self._found):
            self._layout = Layout(self.site, self._given + [ZonePath(*path, FOUND_SHARE) for path in self._found])
        return self._layout

    def track(self, new: Sightings, start_s: float, end_s: float, step_s: float) -> Tracks:
        """The trips since `start_s`. They serve until `step_s` later, when the window will have moved by as much."""
        seen = Sightings.join([self._sightings, new])
        passages = Passages.of(seen)
        trips, layout = Trips.of(passages, self._leads_to), self.layout
        miss = np.where(np.bincount(trips.sensor, minlength=len(self._miss)) > 0, self._miss, 1.0)
        weight = self._devices + ROUTE_PRIOR_DEVICES * layout.share
        usual_s = layout.free_s * self._slowdown
        rough = Timing(start_s, usual_s[:, None], np.zeros((len(usual_s), 1)))
        candidates = Candidates.of(trips, layout, rough, miss, weight, (self.site.start_s, end_s))
        best = candidates.likeliest(candidates.posterior(weight[candidates.path]))
        timing = self._learn_roads(trips, candidates.trip[best], candidates.path[best], miss, start_s, end_s)
        if self._may_add_paths and self._add_paths(trips, candidates.trip[best[candidates.strays[best] > 0]]):
            layout, weight = self.layout, self._devices + ROUTE_PRIOR_DEVICES * self.layout.share
        candidates = Candidates.of(trips, layout, timing, miss, weight, (self.site.start_s, end_s))
        chance = candidates.posterior(weight[candidates.path])

        leaving = trips.first_s < start_s + step_s
        self._devices = self._past_devices + np.bincount(candidates.path, chance, len(weight))
        self._past_devices = np.exp(-step_s / ROUTE_MEMORY_S) * (
            self._past_devices + np.bincount(candidates.path, chance * leaving[candidates.trip], len(weight))
        )
        trip = trips.of_passage[passages.of_sighting]
        placed = np.isin(trip, candidates.trip)
        self.ledger.use(seen.row[placed])
        self.ledger.set_aside(seen.row[~placed], Fate.UNMATCHED, "the device fits no path between zones")
        self._sightings = seen[~leaving[trip]]
        route_share = layout.within_pair(self._devices + ROUTE_PRIOR_DEVICES * layout.share)
        return Tracks(layout, trips, candidates, chance, timing, route_share, miss)

    def _learn_roads(self, trips: Trips, trip: Array, path: Array, miss: Array, start_s: float, end_s: float) -> Timing:
        layout, usual = self.layout, self._slowdown
        piece, time_s, slowdown, passed, missed = follow(
            trip, path, trips.edges, trips.sensor, trips.time_s, layout.step_at, layout.pieces, layout.sensor,
            layout.free_s * usual, usual,
        )  # fmt: skip
        reads = miss < 1
        overall = (missed[reads].sum() + MISS_PRIOR_DEVICES * USUAL_MISS) / (passed[reads].sum() + MISS_PRIOR_DEVICES)
        self._miss = (missed + MISS_PRIOR_DEVICES * overall) / (passed + MISS_PRIOR_DEVICES)

        # A device that stopped is far slower than the quickest of those that entered the piece just before and after.
        order = np.lexsort((time_s, piece))
        piece, time_s, slowdown = piece[order], time_s[order], slowdown[order]
        around = [np.where(np.roll(piece, by) == piece, np.roll(slowdown, by), usual[piece]) for by in (-1, 1)]
        moving = slowdown < LONGEST_SLOWDOWN * np.maximum(*around) + LONGEST_WAIT_S / (layout.free_s[piece] + 10)
        piece, time_s, slowdown = piece[moving], time_s[moving], slowdown[moving]
        total, devices = (np.bincount(piece, values, len(usual)) for values in (slowdown, None))
        self._slowdown = (total + PRIOR_DEVICES * USUAL_SLOWDOWN) / (devices + PRIOR_DEVICES)
        return Timing.fitted(layout.free_s, self._slowdown, start_s, end_s, piece, time_s, slowdown)

    def _add_paths(self, trips: Trips, unexplained: Array) -> bool:
        """Add the quickest way past the readers of each trip from zone to zone that no path explains."""
        site, known = self.site, len(self._found)
        network, have = site.network, {path.links for path in self.layout.paths}
        for readers in Counter(tuple(trips.sensor[trips.edges[i] : trips.edges[i + 1]].tolist()) for i in unexplained):
            places: list[Place] = [site.place(sensor) for sensor in readers]
            origin = network.nodes[network.links[places[0].link].from_node].zone
            destination = network.nodes[network.links[places[-1].link].to_node].zone
            if (origin, destination) not in self._layout.pair_index or len(self._found) >= MOST_FOUND:
                continue
            links = (places[0].link, *(link for hop in pairwise(places) for link in network.path(*hop)[1:]))
            if links not in have and len(set(links)) == len(links):
                have.add(links)
                self._found.append((str(origin), str(destination), links))
        added = np.zeros(len(self._found) - known)
        self._devices, self._past_devices = np.append(self._devices, added), np.append(self._past_devices, added)
        return len(added) > 0


def _leads_to(site: Site) -> Array:
    """Whether a trip can pass one sensor (row) and then another (column)."""
    links, link, offset_m = len(site.network.links), site.sensor_link, site.sensor_offset_m
    turns = np.array(Zones(site.network).turns, np.int32).reshape(-1, 2)
    graph = sparse.csr_matrix((np.ones(len(turns)), tuple(turns.T)), (links, links))
    leads = np.zeros((len(link), len(link)), bool)
    for sensor in range(len(link)):
        onward = breadth_first_order(graph, link[sensor], return_predecessors=False)[1:]
        leads[sensor] = np.isin(link, onward) | ((link == link[sensor]) & (offset_m >= offset_m[sensor]))
    return leads
