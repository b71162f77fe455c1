"""From GPS fixes to speeds and travel times."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from pydantic import Field

from roadfuse.core.contracts.sensor import Matcher
from roadfuse.core.ledger import Fate, Ledger
from roadfuse.core.measurements import Measurements, Readings, Traversals
from roadfuse.core.memory import Record
from roadfuse.core.settings import Settings as BaseSettings
from roadfuse.core.site import Site
from roadfuse.plugins.matchers.map_matching_path import Guess, Options, PathFinder, Step

LEG_SDS = 4.0  # a shorter move may be jitter
LEG_S = 15.0  # over less time, position errors swamp the speed
SAME_DATUM_S = 45.0  # between closer fixes that report speeds, a travel time adds nothing
STANDING_KMH = 5.0
SLOW_SHARE = 0.6  # of the free speed
RED_LIGHT_S = 120.0  # a longer stop needs a jam to explain it
UNPARKED_M = 100.0
WITNESS_S = 300.0  # how long another probe's speed says something about a stretch
STRETCH_M = 300.0
TIE_COST = 1.0  # odds under 3 to 1 decide nothing, even when no further fix will come
BESIDE_SDS = 1.5  # the mean distance from the road's line of a probe that has pulled over

_PARKED = (Fate.OUTLIER, "the probe was parked")
_ALONE = (Fate.UNMATCHED, "no other fix of the probe pairs with it")


@dataclass
class Track(Record):
    """One probe. `leg` holds its steps since it last moved, and `held` a slow leg that may have ended in parking."""

    number: int
    source: int
    time_s: float = -math.inf
    guesses: list[Guess] = field(default_factory=lambda: [Guess()])
    leg: list[Step] = field(default_factory=list)
    held: list[Step] = field(default_factory=list)
    standstills: list[Step] = field(default_factory=list)
    queueing: bool = False
    parked_at: Step | None = None


class MapMatching(Matcher):
    """Follows GPS probes along the graph, giving their reported speeds and their travel times between fixes."""

    memory = ("_tracks", "_started", "_witnesses")

    class Settings(BaseSettings):
        error_m: float = Field(12.0, ge=1, le=200)
        """The standard deviation of a fix about the road's line."""
        max_gap_s: float = Field(400.0, gt=0, le=3600)
        """A probe that is silent for longer starts anew."""
        parked_s: float = Field(300.0, gt=0, le=3600)
        """A probe that stands for longer is parked, whatever the traffic around it."""

    def __init__(self, settings: Any, site: Site, ledger: Ledger) -> None:
        super().__init__(settings, site, ledger)
        self._tracks: dict[tuple[int, int], Track] = {}
        self._started = 0
        # By corridor and stretch, then by track: when it passed, and whether slowly.
        self._witnesses: dict[tuple[int, int], dict[int, tuple[float, bool]]] = {}
        # What the present interval has yielded so far.
        self._speeds: list[tuple[int, Step]] = []
        self._trips: list[tuple[int, Step, Step]] = []
        self._fates: defaultdict[tuple[Fate, str], list[int]] = defaultdict(list)

    @cached_property
    def _finder(self) -> PathFinder:
        return PathFinder(self.site.network, self.site.corridors, self.settings.error_m)

    def match(self, batch: Measurements, end_s: float) -> Measurements:
        if len(fixes := batch.fixes.ordered()):
            keys = zip(fixes.source.tolist(), fixes.device.tolist(), strict=True)
            for key, options in zip(keys, self._finder.options(fixes), strict=True):
                self._follow(self._track(key, options.stray.time_s), options)
        for key in [key for key, track in self._tracks.items() if end_s - track.time_s > self.settings.max_gap_s]:
            self._end(self._tracks.pop(key))
        self._witnesses = {
            stretch: recent
            for stretch, seen in self._witnesses.items()
            if (recent := {number: passage for number, passage in seen.items() if passage[0] > end_s - WITNESS_S})
        }
        return self._hand_over() if self._fates else Measurements()

    def _track(self, key: tuple[int, int], time_s: float) -> Track:
        if key in self._tracks and time_s - self._tracks[key].time_s > self.settings.max_gap_s:
            self._end(self._tracks.pop(key))
        if key not in self._tracks:
            self._started += 1
            self._tracks[key] = Track(self._started, source=key[0])
        return self._tracks[key]

    def _follow(self, track: Track, options: Options) -> None:
        fix = options.stray
        if fix.time_s == track.time_s:
            return self._give([fix], Fate.DUPLICATE, "the probe has another fix at that time")
        if fix.time_s < track.time_s:
            return self._give([fix], Fate.LATE, "a later fix of the probe came first")
        track.time_s = fix.time_s
        if track.parked_at and fix.straight_m(track.parked_at) < UNPARKED_M:
            return self._give([fix], *_PARKED)
        if track.parked_at:
            track.parked_at, track.guesses = None, [Guess()]
        steps, track.guesses = self._finder.decide(self._finder.extend(track.guesses, options), options)
        for step in steps:
            self._take(track, step)
        if track.parked_at:
            self._give(list(track.guesses[0].steps), *_PARKED)
        return None

    def _take(self, track: Track, step: Step) -> None:
        """Go on to a step whose place is decided."""
        if track.parked_at:
            return self._give([step], *_PARKED)
        if step.link < 0:
            return self._give([step], Fate.UNMATCHED, "off the network, or off the probe's path")
        if track.leg and (step.fresh or step.time_s - track.leg[-1].time_s > self.settings.max_gap_s):
            self._break(track)
        track.leg.append(step)
        in_jam = self._others_slow(track, step) and step.aside_m <= self.settings.error_m
        if step.speed_kmh < STANDING_KMH and not in_jam:
            track.standstills.append(step)
        elif not math.isnan(step.speed_kmh):
            self._report(track, [step])
        first = track.leg[0]
        moved_m, taken_s = self.site.network.distance_m(first.place, step.place), step.time_s - first.time_s
        if moved_m >= LEG_SDS * self.settings.error_m and taken_s >= LEG_S:
            self._close_leg(track, 3.6 * moved_m / taken_s)
        elif taken_s > self.settings.parked_s:
            self._drop_stop(track)
            track.leg, track.parked_at = [], step
        return None

    def _close_leg(self, track: Track, speed_kmh: float) -> None:
        leg, first, last = track.leg, track.leg[0], track.leg[-1]
        slow = speed_kmh < SLOW_SHARE * min(self.site.network.links[s.link].free_speed_kmh for s in (first, last))
        stopping = [step for step in track.standstills if step is last]  # that stop belongs to the next leg
        if self._was_errand(track):
            self._drop_stop(track)
        else:
            self._travelled(track, track.held)
            self._report(track, [step for step in track.standstills if step is not last])
            # A slow leg that ends beside the road may end in a parking place: the next fix will tell.
            explained = track.queueing or self._others_slow(track, last)
            doubtful = slow and not explained and last.aside_m > self.settings.error_m
            self._travelled(track, [] if doubtful else leg)
            track.held, track.queueing = leg if doubtful else [], slow
            self._witness(track, first, last, slow)
        track.leg, track.standstills = [last], stopping

    def _was_errand(self, track: Track) -> bool:
        """Whether the leg holds a stop of the probe's own, while the traffic went on."""
        standing = track.leg[:-1]
        stood_s, seen = standing[-1].time_s - standing[0].time_s, self._others(track, standing[-1])
        if stood_s < LEG_S or any(slow for _, slow in seen):
            return False
        beside = sum(step.aside_m for step in standing) / len(standing) > BESIDE_SDS * self.settings.error_m
        overtaken = any(time_s > standing[0].time_s for time_s, _ in seen)
        return beside or (overtaken and track.leg[-1].time_s - standing[0].time_s > RED_LIGHT_S)

    def _drop_stop(self, track: Track) -> None:
        self._give([*track.held, *track.leg], *_PARKED)
        track.held, track.standstills, track.queueing = [], [], False

    def _break(self, track: Track) -> None:
        """End a path. What waited for the probe to move on is not used."""
        self._give([*track.held, *track.standstills], Fate.UNMATCHED, "the probe was not seen to move on")
        self._give(track.leg, *_ALONE)
        track.leg, track.held, track.standstills, track.queueing = [], [], [], False

    def _end(self, track: Track) -> None:
        best = track.guesses[0]
        rivals = [guess for guess in track.guesses[1:] if guess.cost < best.cost + TIE_COST]
        for index, step in enumerate(best.steps):
            if any(self._finder.disagree(step, rival.steps[index]) for rival in rivals):
                self._give([step], Fate.UNMATCHED, "it fits two roads equally well")
            else:
                self._take(track, step)
        self._break(track)

    def _others(self, track: Track, step: Step) -> list[tuple[float, bool]]:
        corridor, at_m = self._finder.along_m(step)
        around = (self._witnesses.get((corridor, int(at_m // STRETCH_M) + shift), {}) for shift in (-1, 0, 1))
        return [passage for seen in around for number, passage in seen.items() if number != track.number]

    def _others_slow(self, track: Track, step: Step) -> bool:
        return any(slow for _, slow in self._others(track, step))

    def _witness(self, track: Track, first: Step, last: Step, slow: bool) -> None:
        (first_corridor, from_m), (corridor, to_m) = self._finder.along_m(first), self._finder.along_m(last)
        from_m = (
            from_m if first_corridor == corridor and not slow else to_m
        )  # where on a slow leg the jam was is unknown
        for stretch in range(int(from_m // STRETCH_M), int(to_m // STRETCH_M) + 1):
            self._witnesses.setdefault((corridor, stretch), {})[track.number] = (last.time_s, slow)

    def _report(self, track: Track, steps: list[Step]) -> None:
        self._speeds += [(track.source, step) for step in steps]
        self._give(steps, Fate.USED, "")

    def _travelled(self, track: Track, leg: list[Step]) -> None:
        if any(b.time_s - a.time_s > SAME_DATUM_S or math.isnan(a.speed_kmh + b.speed_kmh) for a, b in pairwise(leg)):
            self._trips.append((track.source, leg[0], leg[-1]))
            self._give(leg, Fate.USED, "")

    def _give(self, steps: list[Step], fate: Fate, reason: str) -> None:
        self._fates[fate, reason] += [step.row for step in steps]

    def _hand_over(self) -> Measurements:
        speeds, trips, fates = self._speeds, self._trips, self._fates
        self._speeds, self._trips, self._fates = [], [], defaultdict(list)
        self.ledger.use(np.array(fates.pop((Fate.USED, ""), []), np.int64))
        for (fate, reason), rows in sorted(fates.items()):
            self.ledger.set_aside(np.array(rows, np.int64), fate, reason)
        readings = Readings.of(
            row=[step.row for _, step in speeds],
            source=[source for source, _ in speeds],
            time_s=[step.time_s for _, step in speeds],
            link=[step.link for _, step in speeds],
            offset_m=[step.offset_m for _, step in speeds],
            value=[step.speed_kmh for _, step in speeds],
            samples=1.0,
        )
        traversals = Traversals.of(
            row=[last.row for _, _, last in trips],
            source=[source for source, _, _ in trips],
            time_s=[first.time_s for _, first, _ in trips],
            duration_s=[last.time_s - first.time_s for _, first, last in trips],
            link=[first.link for _, first, _ in trips],
            offset_m=[first.offset_m for _, first, _ in trips],
            to_link=[last.link for _, _, last in trips],
            to_offset_m=[last.offset_m for _, _, last in trips],
        )
        return Measurements({"speed": readings.ordered()} if speeds else {}, traversals.ordered())
