"""Travel times from devices that are sighted at one reader and then at another."""

from __future__ import annotations

from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from roadfuse.core import settings
from roadfuse.core.contracts.sensor import Matcher
from roadfuse.core.ledger import Fate, Ledger
from roadfuse.core.measurements import Measurements, Sightings, Traversals
from roadfuse.core.passages import PASSAGE_GAP_S, Passages
from roadfuse.core.site import Site
from roadfuse.networks.arrays import Array
from roadfuse.plugins.matchers.reidentification_filter import Ladder, Stretch, median

ACCEPTED, NO_WAY, TOO_FAST, TOO_SLOW = range(4)
REASONS = {
    NO_WAY: (Fate.UNMATCHED, "no road leads between the device's two readers"),
    TOO_FAST: (Fate.OUTLIER, "far quicker than the traffic: a cloned id"),
    TOO_SLOW: (Fate.OUTLIER, "far slower than the traffic: a stop or a detour"),
}


class Reidentification(Matcher):
    """Matches devices between readers, and gives each pair of readers its median travel time in each interval."""

    class Settings(settings.Settings):
        longest_s: float = Field(3600, gt=0, le=7200)
        """A device that is not sighted for this long is forgotten."""
        fastest: float = Field(2.0, gt=1)
        """No vehicle is faster than this many times the free speed."""
        shortest_m: float = Field(100, gt=0)
        """Readers closer together than this overlap, and give no travel time."""

    memory = ("_held", "_stretches", "_readers")

    def __init__(self, settings: Any, site: Site, ledger: Ledger) -> None:
        super().__init__(settings, site, ledger)
        self._held = Sightings.empty()  # each device's latest passage, and any that may still go on
        self._stretches: dict[tuple[int, int], Stretch] = {}
        self._readers: set[int] = set()
        self._way = lru_cache(maxsize=100_000)(self._find_way)

    def match(self, batch: Measurements, end_s: float) -> Measurements:
        if not len(new := batch.sightings):
            return Measurements()
        self._readers.update(np.unique(new.sensor).tolist())
        held = self._held[self._held.time_s > end_s - self.settings.longest_s]
        again = pd.Index(held.device).isin(new.device)
        seen = Sightings.join([held[again], new])
        passages = Passages.of(seen)
        follows, of_sighting = passages.follows, passages.of_sighting

        is_new = np.ones(len(passages), bool)
        is_new[of_sighting[: again.sum()]] = False
        arrivals = np.flatnonzero(is_new & follows & (passages.sensor != np.roll(passages.sensor, 1)))
        source = np.full(len(passages), seen.source.max())
        np.minimum.at(source, of_sighting, seen.source)
        verdicts, traversals = self._judge(passages, arrivals, source)

        for verdict in np.unique(verdicts).tolist():
            ends = arrivals[verdicts == verdict]
            rows = seen.row[np.isin(of_sighting, np.append(ends, ends - 1))]
            if verdict == ACCEPTED:
                self.ledger.use(rows)
            else:
                self.ledger.set_aside(rows, *REASONS[verdict])
        # A passage that was matched in an earlier interval may have gone on into this one.
        self.ledger.set_aside(
            new.row[~is_new[of_sighting[again.sum() :]]], Fate.DUPLICATE, "a further sighting of one passage"
        )
        still_open = ~np.append(follows[1:], False)
        still_open[of_sighting[seen.time_s > end_s - PASSAGE_GAP_S]] = True
        self._held = Sightings.join([held[~again], seen[still_open[of_sighting]]])
        return Measurements(traversals=traversals)

    def _judge(self, passages: Passages, arrivals: Array, source: Array) -> tuple[Array, Traversals]:
        """The verdict on each match, and the medians of those accepted."""
        left_s, came_s = passages.time_s[arrivals - 1], passages.time_s[arrivals]
        took_s, sensors = came_s - left_s, len(self.site.sensor_ids)
        pair = passages.sensor[arrivals - 1] * sensors + passages.sensor[arrivals]
        order = np.lexsort((left_s, came_s, pair))
        verdicts, medians = np.zeros(len(arrivals), np.int64), []
        for matches in np.split(order, np.flatnonzero(np.diff(pair[order])) + 1) if len(order) else ():
            first, second = divmod(int(pair[matches[0]]), sensors)
            verdicts[matches] = self._verdicts(first, second, left_s[matches], took_s[matches])
            if len(good := matches[verdicts[matches] == ACCEPTED]):
                duration_s = median(took_s[good])
                feed = source[arrivals[good]].min()
                medians.append((first, second, median(came_s[good]) - duration_s, duration_s, len(good), feed))
        if not medians:
            return verdicts, Traversals.empty()
        start, end, time_s, durations_s, samples, feeds = map(np.array, zip(*medians, strict=True))
        link, offset_m = self.site.sensor_link, self.site.sensor_offset_m
        return verdicts, Traversals.of(
            source=feeds,
            time_s=time_s,
            duration_s=durations_s,
            sensor=start,
            link=link[start],
            offset_m=offset_m[start],
            to_sensor=end,
            to_link=link[end],
            to_offset_m=offset_m[end],
            samples=samples,
        ).ordered()

    def _verdicts(self, first: int, second: int, left_s: Array, took_s: Array) -> Array:
        length_m, free_s, passed = self._way(first, second)
        if not self.settings.shortest_m <= length_m < np.inf:
            return np.full(len(took_s), NO_WAY)
        possible = took_s * self.settings.fastest >= free_s
        verdicts = np.where(possible, ACCEPTED, TOO_FAST)
        if possible.any():
            now_s = float(left_s[0] + took_s[0])
            if (first, second) not in self._stretches:
                self._stretches[first, second] = Stretch(length_m, Ladder.under(3.6 * length_m / free_s, now_s))
            # Few devices are missed at a reader, so matches that skip one are best judged by the legs they span.
            between = [sensor for sensor in passed if sensor in self._readers]
            legs = [self._stretches.get(leg) for leg in pairwise([first, *between, second])] if between else [None]
            by_legs_s = sum(leg.usual_s(now_s) if leg else np.nan for leg in legs)
            slow, fast = self._stretches[first, second].judge(left_s[possible], took_s[possible], by_legs_s)
            verdicts[possible] = np.where(slow, TOO_SLOW, np.where(fast, TOO_FAST, ACCEPTED))
        return verdicts

    def _find_way(self, first: int, second: int) -> tuple[float, float, list[int]]:
        """The length and free time of the way between two sensors, and the sensors passed, in order."""
        site, network = self.site, self.site.network
        start, end = site.place(first), site.place(second)
        if not (links := network.path(start, end)):
            return np.inf, np.inf, []
        free_s, passed = 0.0, []
        for position, link in enumerate(links):
            from_m = start.offset_m if position == 0 else 0.0
            to_m = end.offset_m if position == len(links) - 1 else network.length_m[link]
            free_s += 3.6 * (to_m - from_m) / network.links[link].free_speed_kmh
            on_link = sorted(np.flatnonzero(site.sensor_link == link).tolist(), key=site.sensor_offset_m.__getitem__)
            passed += [s for s in on_link if from_m <= site.sensor_offset_m[s] <= to_m and s not in (first, second)]
        return network.distance_m(start, end), float(free_s), passed
