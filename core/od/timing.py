"""How long each piece of road takes, tick by tick, as the tracked devices show it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import ndtri

from roadfuse.core.memory import Record
from roadfuse.core.od.layout import Layout, table
from roadfuse.networks.arrays import Array

TICK_S = 10.0
LEVELS = 16  # quantiles that stand for a distribution of times
USUAL_SLOWDOWN = 1.2  # time over free time, where no device has shown it
USUAL_SPREAD = 0.15  # the same for its standard deviation, as a share of the mean
SCALES_S = (600.0, 90.0, 15.0)  # each mean in time is the prior of the next, finer one
PRIOR_DEVICES = 3.0  # the weight of that prior


@dataclass(frozen=True)
class Timing(Record):
    """A lognormal time for each piece (row) by the tick (column) in which a vehicle enters it."""

    start_s: float
    mean_s: Array
    log_sd: Array

    @classmethod
    def fitted(
        cls, free_s: Array, usual: Array, start_s: float, end_s: float, piece: Array, time_s: Array, slowdown: Array
    ) -> Timing:
        """From passages of pieces, each with its time over the free time. `usual` is each piece's long-run slowdown."""
        shape = len(free_s), int((end_s - start_s) // TICK_S) + 1
        tick = np.clip((time_s - start_s) // TICK_S, 0, shape[1] - 1).astype(int)
        seen, piece = np.unique(piece, return_inverse=True)
        devices, total = (table(piece, tick, values, (len(seen), shape[1])) for values in (1.0, slowdown))
        mean, variance = usual[:, None] * np.ones(shape), np.full(shape, USUAL_SPREAD**2)

        def near(sums: Array, scale_s: float) -> Array:
            return np.asarray(sums @ _bell(shape[1], scale_s / TICK_S))

        weights = [near(devices, scale_s) + PRIOR_DEVICES for scale_s in SCALES_S]
        for scale_s, weight in zip(SCALES_S, weights, strict=True):
            mean[seen] = (near(total, scale_s) + PRIOR_DEVICES * mean[seen]) / weight
        # A device pulls the mean towards itself, which hides part of its deviation.
        deviation = (slowdown / mean[seen[piece], tick] - 1) / (1 - 1 / weights[-1][piece, tick])
        squares = table(piece, tick, deviation**2, devices.shape)
        for scale_s, weight in zip(SCALES_S[:-1], weights, strict=False):
            variance[seen] = (near(squares, scale_s) + PRIOR_DEVICES * variance[seen]) / weight
        return cls(start_s, mean * free_s[:, None], np.sqrt(np.log1p(variance)))

    @cached_property
    def quantiles_s(self) -> Array:
        """By piece, tick and level."""
        scores = ndtri((np.arange(LEVELS) + 0.5) / LEVELS).astype(np.float32)
        factors = np.exp(self.log_sd.astype(np.float32)[..., None] * scores)
        return np.asarray(factors * (self.mean_s / factors.mean(axis=-1)).astype(np.float32)[..., None])

    def drive(self, layout: Layout, depart_s: Array, level: Array | None = None) -> Array:
        """When vehicles finish each step of each path: by departure, path and step.

        They take the mean time, or else the quantile of their `level`.
        """
        clock_s = np.repeat(depart_s[:, None], len(layout.paths), axis=1).astype(float)
        times_s = np.empty((*clock_s.shape, layout.pieces.shape[1]))
        for step, piece in enumerate(layout.pieces.T):
            tick = np.clip((clock_s - self.start_s) // TICK_S, 0, self.mean_s.shape[1] - 1).astype(int)
            clock_s += self.mean_s[piece, tick] if level is None else self.quantiles_s[piece, tick, level[:, None]]
            times_s[..., step] = clock_s
        return times_s


@lru_cache(maxsize=len(SCALES_S))
def _bell(ticks: int, width: float) -> Array:
    """The weight of each tick in each other's sums."""
    distance = abs(np.arange(ticks) - np.arange(ticks)[:, None]) / width
    return np.asarray(np.exp(-(np.minimum(distance, 4) ** 2) / 2) * (distance < 4))
