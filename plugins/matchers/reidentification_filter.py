"""Which travel times between two readers are those of the traffic."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from roadfuse.core.memory import Record
from roadfuse.networks.arrays import Array

RUNGS_KMH = (70.0, 50.0, 30.0, 10.0, 5.0)
MARGIN_KMH = 10.0  # the ladder keeps this far under the mean speed
LADDER_STEP_S = 60.0  # it moves by one rung at most this often
SILENCE_S = 120.0  # with nothing accepted for this long, it drops to the lowest rung
SPREAD = 1.5  # the slowest lane against the median
SLACK_S = 60.0  # a red light
WITNESSES = 5  # matches whose median says what the traffic is doing
KEPT = 40  # matches remembered for a pair of readers
FRESH_S = 600.0  # older matches say nothing of the present


@dataclass
class Ladder(Record):
    """A least speed that follows the mean speed, down and up, one rung at a time."""

    rung: int = 0
    moved_s: float = 0.0
    accepted_s: float = 0.0

    @classmethod
    def under(cls, free_speed_kmh: float, now_s: float) -> Ladder:
        too_high = sum(rung > free_speed_kmh - MARGIN_KMH for rung in RUNGS_KMH[:-1])
        return cls(too_high, now_s - LADDER_STEP_S, now_s)

    def least_kmh(self, now_s: float) -> float:
        if now_s - self.accepted_s > SILENCE_S:
            self.rung = len(RUNGS_KMH) - 1
        return RUNGS_KMH[self.rung]

    def follow(self, mean_kmh: float, now_s: float) -> None:
        """Take the mean speed of the matches just accepted."""
        self.accepted_s = now_s
        if now_s - self.moved_s >= LADDER_STEP_S:
            self.moved_s = now_s
            if mean_kmh - RUNGS_KMH[self.rung] < MARGIN_KMH:
                self.rung = min(self.rung + 1, len(RUNGS_KMH) - 1)
            elif self.rung and mean_kmh - RUNGS_KMH[self.rung - 1] > MARGIN_KMH:
                self.rung -= 1


@dataclass
class Stretch(Record):
    """The road between two readers, and its latest matches, accepted or not, in order of arrival.

    A vehicle that stops is overtaken, and one in a jam is not. So a slow match is held against the median of those
    that left after it. Where none has arrived yet, the ladder or the matches just before it must vouch for it.
    """

    length_m: float
    ladder: Ladder
    left_s: Array = field(default_factory=lambda: np.empty(0))
    took_s: Array = field(default_factory=lambda: np.empty(0))

    def usual_s(self, now_s: float) -> float:
        """The median of the latest matches; NaN where there are none."""
        latest = self.took_s[self.left_s + self.took_s > now_s - FRESH_S][-WITNESSES:]
        return median(latest) if len(latest) else np.nan

    def judge(self, left_s: Array, took_s: Array, by_legs_s: float) -> tuple[Array, Array]:
        """Which new matches are too slow, and which too fast. `by_legs_s` is what the readers between say, or NaN."""
        first_s, last_s = left_s[0] + took_s[0], left_s[-1] + took_s[-1]
        fresh = self.left_s + self.took_s > first_s - FRESH_S
        left, took = np.append(self.left_s[fresh], left_s), np.append(self.took_s[fresh], took_s)
        self.left_s, self.took_s, known = left[-KEPT:], took[-KEPT:], len(took) - len(took_s)
        under_ladder = 3.6 * self.length_m < self.ladder.least_kmh(first_s) * took_s

        slow = took_s > _longest_s(by_legs_s)
        for match in np.flatnonzero(under_ladder | (took_s > _longest_s(took.min()))):
            own = known + match
            if len(later := took[left > left[own]]):
                slow[match] |= took[own] > _longest_s(median(later))
            elif under_ladder[match]:
                before = took[max(own - WITNESSES, 0) : own]
                slow[match] |= took[own] > _longest_s(median(before) if len(before) else 0.0)
        fast = np.zeros(len(took_s), bool)
        for match in np.flatnonzero(_longest_s(SPREAD * took_s) < took.max()):
            overtaken = took[(left < left_s[match]) & (left + took > left_s[match] + took_s[match] - SLACK_S)]
            fast[match] = len(overtaken) >= WITNESSES and _longest_s(SPREAD * took_s[match]) < median(overtaken)

        if len(accepted := took_s[~(slow | fast)]):
            self.ladder.follow(3.6 * self.length_m * len(accepted) / accepted.sum(), last_s)
        return slow, fast


def median(values: Array) -> float:
    """Ten times quicker than numpy's on a handful of values."""
    ordered = sorted(values.tolist())
    return float(ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


def _longest_s(usual_s: Any) -> Any:
    return SPREAD * usual_s + SLACK_S
