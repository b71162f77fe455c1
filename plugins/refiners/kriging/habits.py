"""What is learnt of each detector from how the data around it would have predicted it."""

from __future__ import annotations

import math

import numpy as np

from roadfuse.core.memory import Stateful
from roadfuse.networks.arrays import Array

NOISE_MEMORY_S = 1800.0
CLOCK_MEMORY_S = 7200.0
PRIOR_READINGS = 4.0  # the usual noise counts as this many readings
LEAST_NOISE_KMH = 2.0
CLOCK_SD_S = 15.0  # a wrong position looks the same: 80 m is 15 s to a wave in a queue


class Habits(Stateful):
    """Each detector's noise in a queue and its clock's error, as running weighted means."""

    memory = ("_noise", "_clock")

    def __init__(self, sensors: int, usual_sd_kmh: float, interval_s: float) -> None:
        self.usual_sd_kmh, self.interval_s = usual_sd_kmh, interval_s
        self._noise: Array = np.zeros((2, sensors))
        self._clock: Array = np.zeros((2, sensors))

    @property
    def variance(self) -> Array:
        mean = (self._noise[0] + PRIOR_READINGS * self.usual_sd_kmh**2) / (self._noise[1] + PRIOR_READINGS)
        return np.asarray(np.maximum(mean, LEAST_NOISE_KMH**2))

    @property
    def late_s(self) -> Array:
        """How much later than its stamp each one's readings belong."""
        return np.asarray(self._clock[0] / (self._clock[1] + CLOCK_SD_S**-2))

    def learn(self, sensors: Array, miss_kmh: Array, miss_variance: Array, slope_kmh_per_s: Array) -> None:
        """From readings left out of the kriging, and how fast their detectors' speeds were changing."""
        share, late_s = self.variance[sensors] / miss_variance, self.late_s[sensors]
        self._noise *= math.exp(-self.interval_s / NOISE_MEMORY_S)
        self._noise[:, sensors] += [share**2 * np.minimum(miss_kmh**2, 9 * miss_variance), share]
        self._clock *= math.exp(-self.interval_s / CLOCK_MEMORY_S)
        self._clock[:, sensors] += (
            slope_kmh_per_s / miss_variance * [miss_kmh + slope_kmh_per_s * late_s, slope_kmh_per_s]
        )
