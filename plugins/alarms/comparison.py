"""A quantity at each station against the same at its neighbours."""

from __future__ import annotations

import numpy as np

from roadfuse.core.memory import Stateful
from roadfuse.core.state.stations import pick
from roadfuse.networks.arrays import Array
from roadfuse.plugins.alarms.road import DOWN, FAR_DOWN, FAR_UP, UP, Road

MEMORY_S = 3600.0  # ramps' shares drift over the day
LEARNT_S = 900.0
SMALL_GAP = 0.1  # in logarithms: may always be scatter


def alone(gaps: Array) -> Array:
    """How far a station stands out, from its differences to its four neighbours; NaN with fewer than two.

    It must differ the same way from the two nearest (at a road's end, both lie on one side) and from one further off,
    so that a sound station between two bad ones is not blamed.
    """
    up, down, far_up, far_down = gaps[[UP, DOWN, FAR_UP, FAR_DOWN]]
    first, second = np.where(up == up, up, far_down), np.where(down == down, down, far_up)
    above = np.minimum(first, second)
    below = np.maximum(first, second)
    third_above, third_below = np.fmax(far_up, far_down), np.fmin(far_up, far_down)
    above, below = np.where(third_above < above, third_above, above), np.where(third_below > below, third_below, below)
    return np.asarray(np.maximum(above, 0) + np.minimum(below, 0))


class Usual(Stateful):
    """The usual step in a logarithm from each station's upstream neighbour to itself, and its scatter."""

    memory = ("step", "variance", "seen_s")

    def __init__(self, road: Road) -> None:
        self.road = road
        self.step, self.variance, self.seen_s = (np.zeros(len(road)) for _ in range(3))

    def gaps(self, values: Array, near: Array) -> Array:
        """How much more each station differs from its neighbours than it usually does."""
        level = np.empty(len(values))
        level[self.road.order] = np.cumsum(self.step[self.road.order])
        return np.asarray(values - level - pick(values - level, near))

    def known(self, near: Array) -> Array:
        """Whether the steps on both sides of each station have been learnt."""
        learnt = self.seen_s >= LEARNT_S
        return np.asarray((learnt | (near[UP] < 0)) & (learnt[near[DOWN]] | (near[DOWN] < 0)))

    def sd(self, near: Array) -> Array:
        """Of the steadier of each station's two steps."""
        own = np.where(near[UP] >= 0, self.variance, np.nan)
        return np.asarray(np.sqrt(np.fmin(own, pick(self.variance, near[DOWN]))))

    def learn(self, gaps: Array, near: Array, sound: Array, step_s: Array) -> None:
        use = sound & sound[near[UP]] & np.isfinite(gaps[UP])
        split = near[DOWN, use & (self.seen_s == 0)]  # a newcomer takes over a part of the next one's step
        self.seen_s[split[split >= 0]] = 0
        gap = np.where(use, gaps[UP], 0)
        scatter = np.minimum(gap**2, 4 * self.variance + SMALL_GAP**2) * (
            self.seen_s > 0
        )  # a fault's onset is no scatter
        self.seen_s += use * step_s
        rate = use * step_s / np.maximum(np.minimum(self.seen_s, MEMORY_S), step_s)
        self.step += rate * gap
        self.variance += rate * (scatter - self.variance)
