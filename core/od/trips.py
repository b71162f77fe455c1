"""Devices' passages cut into trips, and the paths that each trip may have taken."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from roadfuse.core.od.layout import Layout
from roadfuse.core.od.timing import TICK_S, Timing
from roadfuse.core.passages import Passages
from roadfuse.networks.arrays import Array, kernel

TRIP_GAP_S = 1800.0  # a device unseen for this long is on a new trip
STRAY = 1e-3  # the likelihood of a sighting off the path
LEAST_START = 2e-3  # the least likelihood of the misses before a trip's first sighting; under it, it is a fragment
LEAST_ODDS = 1e-3  # paths less likely than this, against the likeliest, are dropped
PUNCTUALITY = 5.0  # the shape of the log-logistic time to a reader: 97 % arrive within twice the mean
LONGEST_SLOWDOWN, LONGEST_WAIT_S = 3.0, 60.0  # a hop over this many times what is expected, plus this, held a stop


@dataclass(frozen=True)
class Trips:
    """Trip `i` has the passages `edges[i]` to `edges[i + 1]` of `sensor` and `time_s`. Sorted by content."""

    edges: Array
    sensor: Array
    time_s: Array
    of_passage: Array  # the trip of each of the passages that these were made of

    @classmethod
    def of(cls, passages: Passages, leads_to: Array) -> Trips:
        """`leads_to[a, b]` says whether one trip can pass sensor a and then b."""
        sensor, time_s = passages.sensor, passages.time_s
        goes_on = leads_to[np.roll(sensor, 1), sensor] & (time_s - np.roll(time_s, 1) < TRIP_GAP_S)
        opens = ~(passages.follows & goes_on)
        trip, since_s = np.cumsum(opens) - 1, time_s - time_s[opens][np.cumsum(opens) - 1]
        content = [np.bincount(trip, each) for each in (since_s * sensor, since_s, sensor)]
        trip = np.argsort(np.lexsort((*content, sensor[opens], time_s[opens])))[trip]
        order = np.argsort(trip, kind="stable")
        return cls(np.searchsorted(trip[order], np.arange(opens.sum() + 1)), sensor[order], time_s[order], trip)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def first_s(self) -> Array:
        return np.asarray(self.time_s[self.edges[:-1]])


@dataclass(frozen=True)
class Candidates:
    """Paths that a trip may have taken, by trip, each with when it would have left and the sightings' likelihood.

    `strays` counts the trip's passages that are off the path.
    """

    trip: Array
    path: Array
    depart_s: Array
    likelihood: Array
    strays: Array

    @classmethod
    def of(
        cls, trips: Trips, layout: Layout, timing: Timing, miss: Array, weight: Array, span_s: tuple[float, float]
    ) -> Candidates:
        """`miss` is each sensor's chance to miss a device, `weight` each path's prior, `span_s` the time watched."""
        via = layout.passes.tocsc()
        roads = layout.pieces, layout.steps, layout.sensor, timing.mean_s, timing.start_s
        found = _match(trips.edges, trips.sensor, trips.time_s, via.indptr, via.indices, layout.step_at, *roads,
                       miss, weight, *span_s)  # fmt: skip
        return cls(found[:, 0].astype(int), found[:, 1].astype(int), found[:, 2], found[:, 3], found[:, 4])

    def posterior(self, prior: Array) -> Array:
        """The chance of each, given each one's prior weight."""
        odds = self.likelihood * prior + 1e-300
        return np.asarray(odds / np.bincount(self.trip, odds)[self.trip])

    def likeliest(self, chance: Array) -> Array:
        """The best candidate of each trip that has any."""
        order = np.lexsort((-chance, self.trip))
        return np.asarray(order[np.diff(self.trip, prepend=-1) > 0])


@kernel
def _match(
    edges: Array, sensors: Array, times_s: Array, via_edges: Array, via: Array, step_at: Array,
    pieces: Array, steps: Array, sensor_at: Array, mean_s: Array, start_s: float,
    miss: Array, weight: Array, since_s: float, now_s: float,
) -> Array:  # fmt: skip
    """One rule covers missed passes, unfinished trips and exits with no reader: each reader on the path that has not
    seen the device either missed it, or has not been reached yet."""
    found, count = np.empty((len(pieces) + 8 * len(edges), 5)), 0
    for trip in range(len(edges) - 1):
        if count + len(pieces) > len(found):
            found = np.concatenate((found, np.empty_like(found)))
        first, last, begin, best = edges[trip], edges[trip + 1], count, 0.0
        first_tick = min(max(int((times_s[first] - start_s) / TICK_S), 0), mean_s.shape[1] - 1)
        for path in via[via_edges[sensors[first]] : via_edges[sensors[first] + 1]]:
            at, at_s, likelihood, strays = int(step_at[path, sensors[first]]), times_s[first], 1.0, 0
            depart_s = at_s
            for step in range(at, -1, -1):
                if step < at and sensor_at[pieces[path, step]] >= 0 and depart_s > since_s:
                    likelihood *= miss[sensor_at[pieces[path, step]]]
                depart_s -= mean_s[pieces[path, step], first_tick]
            if likelihood < LEAST_START:
                continue
            for passage in range(first + 1, last):
                reached = step_at[path, sensors[passage]]
                if reached <= at:
                    likelihood, strays = likelihood * STRAY, strays + 1
                    continue
                for step in range(at + 1, reached):
                    if sensor_at[pieces[path, step]] >= 0:
                        likelihood *= miss[sensor_at[pieces[path, step]]]
                at, at_s = int(reached), times_s[passage]
            tick, needed_s = min(max(int((at_s - start_s) / TICK_S), 0), mean_s.shape[1] - 1), 0.0
            for step in range(at + 1, steps[path]):
                needed_s += mean_s[pieces[path, step], tick]
                if sensor_at[pieces[path, step]] >= 0:
                    passed = 1 / (1 + (needed_s / max(now_s - at_s, 0.1)) ** PUNCTUALITY)
                    likelihood *= 1 - (1 - miss[sensor_at[pieces[path, step]]]) * passed
            best = max(best, likelihood * weight[path])
            found[count, 0], found[count, 1], found[count, 2] = trip, path, depart_s
            found[count, 3], found[count, 4] = likelihood, strays
            count += 1
        tried, count = count, begin
        for row in range(begin, tried):
            if found[row, 3] * weight[int(found[row, 1])] > LEAST_ODDS * best:
                found[count] = found[row]
                count += 1
    return found[:count]


@kernel
def follow(
    trips: Array, paths: Array, edges: Array, sensors: Array, times_s: Array, step_at: Array,
    pieces: Array, sensor_at: Array, usual_s: Array, usual: Array,
) -> tuple[Array, Array, Array, Array, Array]:  # fmt: skip
    """Follow trips along paths, sharing each hop between two readers over its pieces as their usual times are.

    Gives the piece, entry time and slowdown of each passage of a piece; and by sensor, the devices that passed between
    two sightings, and those of them that it missed.
    """
    most = len(trips) * pieces.shape[1]
    piece, entered_s, slowdown, count = np.empty(most, np.int64), np.empty(most), np.empty(most), 0
    passed, missed = np.zeros(step_at.shape[1]), np.zeros(step_at.shape[1])
    for trip, path in zip(trips, paths):  # noqa: B905
        at, at_s, hops = int(step_at[path, sensors[edges[trip]]]), times_s[edges[trip]], 0
        for passage in range(edges[trip] + 1, edges[trip + 1]):
            reached = int(step_at[path, sensors[passage]])
            if reached <= at:
                continue
            if hops:
                passed[sensor_at[pieces[path, at]]] += 1
            expected_s = 1e-9
            for step in range(at + 1, reached + 1):
                expected_s += usual_s[pieces[path, step]]
                if step < reached and sensor_at[pieces[path, step]] >= 0:
                    passed[sensor_at[pieces[path, step]]] += 1
                    missed[sensor_at[pieces[path, step]]] += 1
            stretch = (times_s[passage] - at_s) / expected_s
            for step in range(at + 1, reached + 1):
                here = pieces[path, step]
                if usual_s[here] > 0 and expected_s > 1:
                    piece[count], entered_s[count], slowdown[count] = here, at_s, stretch * usual[here]
                    at_s, count = at_s + stretch * usual_s[here], count + 1
            at, at_s, hops = reached, times_s[passage], hops + 1
    return piece[:count], entered_s[:count], slowdown[:count], passed, missed
