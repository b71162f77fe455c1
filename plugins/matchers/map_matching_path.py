"""Which way a probe went: a hidden Markov model over places on the graph, decoded as the fixes arrive.

Costs are negative log probabilities.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from roadfuse.core.measurements import Fixes
from roadfuse.core.memory import Record
from roadfuse.networks.corridors import Corridors
from roadfuse.networks.geometry import RoadMap
from roadfuse.networks.network import Network, Place

STRAY_COST = 7.0  # about one fix in a thousand is nowhere near its vehicle
BREAK_COST = 11.0  # a jump that no road explains: dearer than one stray fix, cheaper than two
CHANGE_COST = 3.5  # leaving a corridor; off and on again costs as much as a stray fix
RAMP_COST = 1.5  # most probes that are first seen between a ramp and the main road are on the main road
DOUBT_COST = 3.0  # a rival within odds of 20 to 1 keeps a fix undecided
SEARCH_SDS = 5.0  # how far from a fix its road may be, and how far back it may jitter
STRAY_M = 150.0  # a fix this close to the probe's old corridor may be a stray one
TOP_SPEED_MPS = 60.0
MOST_GUESSES = 8
MOST_UNDECIDED = 30  # fixes; bounds memory where two roads run side by side


@dataclass(frozen=True)
class Step(Record):
    """A fix at a place, `aside_m` from the road's line. `link` is -1 for a stray fix; a `fresh` one starts a path."""

    row: int
    time_s: float
    x_m: float
    y_m: float
    speed_kmh: float
    surveyed: bool  # the feed gave the link
    link: int = -1
    offset_m: float = 0.0
    aside_m: float = 0.0
    fresh: bool = False

    @property
    def place(self) -> Place:
        return Place(self.link, self.offset_m)

    def straight_m(self, other: Step) -> float:
        return math.hypot(self.x_m - other.x_m, self.y_m - other.y_m)


@dataclass(frozen=True)
class Guess(Record):
    """One account of a probe's undecided fixes. `last` is where it leaves the probe, `before` its place till then."""

    cost: float = 0.0
    steps: tuple[Step, ...] = ()
    last: Step | None = None
    before: Step | None = None


@dataclass(frozen=True)
class Options:
    """A fix as a stray one, the places where it may be, and the corridors that it may have strayed from."""

    stray: Step
    places: list[Step]
    corridors: set[int]


class PathFinder:
    """`error_m` is the standard deviation of a fix on each axis."""

    def __init__(self, network: Network, corridors: Corridors, error_m: float) -> None:
        self.network, self.corridors, self.error_m = network, corridors, error_m
        self._map = RoadMap(network)
        self._corridor: list[int] = corridors.of_link.tolist()

    def options(self, fixes: Fixes) -> Iterator[Options]:
        surveyed, reach_m = fixes.link >= 0, SEARCH_SDS * self.error_m
        xy = np.empty((len(fixes), 2))
        xy[surveyed] = self._map.xy_of(fixes.link[surveyed], fixes.offset_m[surveyed])
        xy[~surveyed] = np.nan_to_num(self._map.xy(fixes.lon[~surveyed], fixes.lat[~surveyed]), posinf=1e9, neginf=1e9)
        near = self._map.near(xy[~surveyed], max(STRAY_M, reach_m))
        edges = np.searchsorted(np.flatnonzero(~surveyed)[near.point], np.arange(len(fixes) + 1))
        found = list(zip(near.distance_m.tolist(), near.link.tolist(), near.offset_m.tolist(), strict=True))
        columns = (fixes.row, fixes.time_s, xy[:, 0], xy[:, 1], fixes.speed_kmh, surveyed)
        for index, values in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
            roads = sorted(found[edges[index] : edges[index + 1]])
            if (given := int(fixes.link[index])) >= 0:
                roads = [(0.0, given, float(min(fixes.offset_m[index], self.network.length_m[given])))]
            fix = Step(*values)
            places = [
                replace(fix, link=link, offset_m=offset_m, aside_m=aside_m)
                for aside_m, link, offset_m in roads[:MOST_GUESSES]
                if aside_m <= reach_m
            ]
            yield Options(fix, places, {self._corridor[link] for _, link, _ in roads})

    def extend(self, guesses: list[Guess], options: Options) -> list[Guess]:
        """The likeliest guesses after one more fix, best first."""
        extended = [replace(old, cost=old.cost + STRAY_COST, steps=(*old.steps, options.stray)) for old in guesses]
        for place in options.places:
            ways = []
            for old in guesses:
                cost, step = self._move(old.last, place)
                ways.append(Guess(old.cost + cost + self._miss_cost(place.aside_m), (*old.steps, step), step, old.last))
            extended.append(min(ways, key=lambda way: way.cost))
        extended.sort(key=lambda guess: guess.cost)
        return [guess for guess in extended[:MOST_GUESSES] if guess.cost <= extended[0].cost + BREAK_COST]

    def decide(self, guesses: list[Guess], options: Options) -> tuple[tuple[Step, ...], list[Guess]]:
        """The steps that no later fix is likely to change, and the guesses that go on from them."""
        best = guesses[0]
        count = len(best.steps) - self._needs_confirming(best, options)
        for rival in guesses[1:]:
            if rival.cost < best.cost + DOUBT_COST:
                pairs = enumerate(zip(best.steps, rival.steps, strict=True))
                count = min([count, *(index for index, pair in pairs if self.disagree(*pair))])
        count = max(count, len(best.steps) - MOST_UNDECIDED)
        places = [step.place for step in best.steps[:count]]
        going_on = [guess for guess in guesses if [step.place for step in guess.steps[:count]] == places]
        return best.steps[:count], [replace(guess, steps=guess.steps[count:]) for guess in going_on]

    def along_m(self, step: Step) -> tuple[int, float]:
        """The step's corridor, and the distance along it."""
        return self._corridor[step.link], float(self.corridors.start_m[step.link]) + step.offset_m

    def disagree(self, step: Step, rival: Step) -> bool:
        return rival.link >= 0 and (step.link < 0 or self._corridor[step.link] != self._corridor[rival.link])

    def _needs_confirming(self, guess: Guess, options: Options) -> bool:
        """One fix alone is not called stray, and does not take a probe off a road that it is still near."""
        step = guess.steps[-1]
        if step.link < 0:
            return bool(options.places)
        if guess.before is None:
            return False
        old = self._corridor[guess.before.link]
        return old != self._corridor[step.link] and old in options.corridors and not self.corridors.is_ramp[old]

    def _miss_cost(self, distance_m: float) -> float:
        """Student's t with 4 degrees of freedom: GPS errors have heavy tails."""
        return 2.5 * math.log1p((distance_m / self.error_m) ** 2 / 4)

    def _move(self, last: Step | None, step: Step) -> tuple[float, Step]:
        """The cost of going on to a place, and the step taken: one that would lead backwards stays put."""
        corridor, at_m = self.along_m(step)
        start_cost = RAMP_COST * bool(self.corridors.is_ramp[corridor] and not step.surveyed)
        if last is None:
            return start_cost, replace(step, fresh=True)
        jitter_m, straight_m = SEARCH_SDS * self.error_m, step.straight_m(last)
        last_corridor, last_m = self.along_m(last)
        back_m = last_m - at_m if corridor == last_corridor else math.inf
        if corridor != last_corridor and straight_m < jitter_m:
            back_m = self.network.distance_m(step.place, last.place)
        if 0 <= back_m <= jitter_m:
            return self._miss_cost(back_m / math.sqrt(2)), replace(step, link=last.link, offset_m=last.offset_m)
        reach_m = TOP_SPEED_MPS * (step.time_s - last.time_s) + jitter_m
        if straight_m <= reach_m and (way_m := self.network.distance_m(last.place, step.place)) <= reach_m:
            detour = max(way_m - straight_m, 0) / (jitter_m + straight_m / 2)
            cost = 0.0 if step.surveyed else detour + CHANGE_COST * (corridor != last_corridor)
            if cost < BREAK_COST:
                return cost, step
        return BREAK_COST + start_cost, replace(step, fresh=True)
