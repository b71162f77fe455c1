"""What a check of detectors is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

from roadfuse.networks.arrays import Array

WINDOW_S = 480.0  # counts are compared over this long: the time to drive between stations then matters little


class Check(IntEnum):
    """In the order in which they are best given as the reason."""

    IMPOSSIBLE = 0
    STUCK = 1
    ZERO = 2
    COUNT_SHIFT = 3
    COUNT_LEVEL = 4
    RAMP_SHIFT = 5
    SPEED_SHIFT = 6
    SLOW_ALONE = 7
    NOISY = 8
    BLIND = 9


@dataclass(frozen=True)
class Finding:
    """By sensor, whether a channel's latest reading looks `wrong` or clearly `right`; in doubt it is neither.

    A sensor is faulty once it has looked wrong for `patience_s`. The first sign comes about `lag_s` after the fault.
    """

    check: Check
    channel: int
    wrong: Array
    right: Array
    patience_s: float
    words: Callable[[int], str]
    lag_s: float = 0.0


@dataclass(frozen=True)
class View:
    """By channel and sensor: the `fresh` readings, their `mean` over the window and over the window `before` it.

    `trusted` channels are under no alarm, and `clear` ones under no suspicion either. `standing` is by check,
    channel and sensor. `step_s` is the time that a sensor's reading stands for.
    """

    fresh: Array
    mean: Array
    before: Array
    trusted: Array
    clear: Array
    standing: Array
    step_s: Array
