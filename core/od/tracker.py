"""Follows devices through the network, and learns from them the paths in use, their times and the readers' misses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from roadfuse.core.ledger import Fate, Ledger
from roadfuse.core.measurements import Sightings
from roadfuse.core.memory import Stateful
from roadfuse.core.od.layout import Layout
from roadfuse.core.od.routes import Routes
from roadfuse.core.od.timing import PRIOR_DEVICES, USUAL_SLOWDOWN, Timing
from roadfuse.core.od.trips import LONGEST_SLOWDOWN, LONGEST_WAIT_S, Candidates, Trips, follow
from roadfuse.core.passages import Passages
from roadfuse.core.site import Site
from roadfuse.networks.arrays import Array
from roadfuse.networks.paths import Zones

USUAL_MISS = 0.1  # a reader's chance to miss a device, until the devices show it
MISS_PRIOR_DEVICES = 30.0  # the weight of all readers' rate in one reader's own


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

    memory = ("routes", "_sightings", "_slowdown", "_miss")

    def __init__(self, site: Site, ledger: Ledger, routes: Routes) -> None:
        self.site, self.ledger, self.routes, self._leads_to = site, ledger, routes, _leads_to(site)
        self._sightings = Sightings.empty()
        self._slowdown = np.full(len(self.layout.free_s), USUAL_SLOWDOWN)
        self._miss = np.full(len(site.sensor_ids), USUAL_MISS)

    @property
    def layout(self) -> Layout:
        return self.routes.layout

    def track(self, new: Sightings, start_s: float, end_s: float, step_s: float) -> Tracks:
        """The trips since `start_s`. They serve until `step_s` later, when the window will have moved by as much."""
        seen = Sightings.join([self._sightings, new])
        passages = Passages.of(seen)
        trips, layout = Trips.of(passages, self._leads_to), self.layout
        miss = np.where(np.bincount(trips.sensor, minlength=len(self._miss)) > 0, self._miss, 1.0)
        routes, weight = self.routes, self.routes.weight
        usual_s = layout.free_s * self._slowdown
        rough = Timing(start_s, usual_s[:, None], np.zeros((len(usual_s), 1)))
        candidates = Candidates.of(trips, layout, rough, miss, weight, (self.site.start_s, end_s))
        best = candidates.likeliest(candidates.posterior(weight[candidates.path]))
        timing = self._learn_roads(trips, candidates.trip[best], candidates.path[best], miss, start_s, end_s)
        unexplained = candidates.trip[best[candidates.strays[best] > 0]]
        routes.explain(tuple(trips.sensor[trips.edges[i] : trips.edges[i + 1]].tolist()) for i in unexplained)
        routes.renew(self._slowdown, end_s - self.site.start_s)
        layout, weight = routes.layout, routes.weight
        candidates = Candidates.of(trips, layout, timing, miss, weight, (self.site.start_s, end_s))
        chance = candidates.posterior(weight[candidates.path])

        leaving = trips.first_s < start_s + step_s
        routes.count(candidates.path, chance, leaving[candidates.trip], step_s)
        trip = trips.of_passage[passages.of_sighting]
        placed = np.isin(trip, candidates.trip)
        self.ledger.use(seen.row[placed])
        self.ledger.set_aside(seen.row[~placed], Fate.UNMATCHED, "the device fits no path between zones")
        self._sightings = seen[~leaving[trip]]
        return Tracks(layout, trips, candidates, chance, timing, layout.within_pair(routes.weight), miss)

    def _learn_roads(self, trips: Trips, trip: Array, path: Array, miss: Array, start_s: float, end_s: float) -> Timing:
        layout, usual = self.layout, self._slowdown
        piece, time_s, slowdown, passed, missed = follow(
            trip, path, trips.edges, trips.sensor, trips.time_s, layout.step_at, layout.pieces, layout.sensor,
            layout.free_s * usual, usual,
        )  # fmt: skip
        reads = miss < 1
        overall = (missed[reads].sum() + MISS_PRIOR_DEVICES * USUAL_MISS) / (passed[reads].sum() + MISS_PRIOR_DEVICES)
        self._miss = (missed + MISS_PRIOR_DEVICES * overall) / (passed + MISS_PRIOR_DEVICES)

        # A device that stopped is far slower than both of those that entered the piece just before and after.
        order = np.lexsort((time_s, piece))
        piece, time_s, slowdown = piece[order], time_s[order], slowdown[order]
        around = [np.where(np.roll(piece, by) == piece, np.roll(slowdown, by), usual[piece]) for by in (-1, 1)]
        moving = slowdown < LONGEST_SLOWDOWN * np.maximum(*around) + LONGEST_WAIT_S / (layout.free_s[piece] + 10)
        piece, time_s, slowdown = piece[moving], time_s[moving], slowdown[moving]
        total, devices = (np.bincount(piece, values, len(usual)) for values in (slowdown, None))
        self._slowdown = (total + PRIOR_DEVICES * USUAL_SLOWDOWN) / (devices + PRIOR_DEVICES)
        return Timing.fitted(layout.free_s, self._slowdown, start_s, end_s, piece, time_s, slowdown)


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
