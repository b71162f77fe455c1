"""Drive a virtual vehicle through speeds that are constant within a cell and an interval."""

from __future__ import annotations

import numpy as np

from roadfuse.core.contracts.observation import CRAWL_KMH
from roadfuse.networks.arrays import Array, kernel


@kernel
def drive(speeds_kmh: Array, metres: Array, interval_s: float, start_s: float) -> float:
    """The time taken through cells of these lengths, leaving `start_s` after the first interval's start.

    `speeds_kmh` is by interval and cell, and its last interval lasts for ever. With both axes reversed, this is
    the time that a vehicle has taken when it arrives `start_s` before the last interval's end.
    """
    last = len(speeds_kmh) - 1
    clock_s, interval = start_s, min(max(int(start_s / interval_s), 0), last)
    for cell in range(len(metres)):
        left_m = metres[cell]
        while True:
            speed_ms = max(speeds_kmh[interval, cell], CRAWL_KMH) / 3.6
            spare_s = np.inf if interval == last else (interval + 1) * interval_s - clock_s
            if left_m <= speed_ms * spare_s:
                clock_s += left_m / speed_ms
                break
            left_m -= speed_ms * spare_s
            clock_s += spare_s
            interval += 1
    return float(clock_s - start_s)
