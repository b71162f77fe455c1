"""The extended Kalman filter."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from roadfuse.core.contracts.filter import Linearisation, Trail
from roadfuse.networks.arrays import Array
from roadfuse.plugins.filters.gaussian import GaussianFilter, Slopes
from roadfuse.plugins.filters.products import mixed

NUDGE = 1e-6  # for finite differences: rows are logarithms or of similar size
BATCH = 512  # columns differenced at once, to bound the memory


class ExtendedKalman(GaussianFilter):
    """The extended Kalman filter: by the system's own derivatives where it has them, else by finite differences."""

    def linearise_step(self) -> Linearisation:
        return self.system.linearise(self.mean) or self._differenced()

    def linearise_measurements(self, expect: Callable[[Trail], Array]) -> Slopes:
        read: list[Array] = []

        def noting(ages: Array, rows: Array) -> Array:
            read.append(rows)
            return np.asarray(self.output_mean[ages, rows][:, None])

        expected = expect(noting)[:, 0]
        used = np.unique(np.concatenate(read))
        nudged = expect(lambda ages, rows: self.output_mean[ages, rows][:, None] + NUDGE * (rows[:, None] == used))
        self._by_outputs = ((nudged - expected[:, None]) / NUDGE, len(self.mean) + used)
        return Slopes(expected, *(mixed(*self._by_outputs, slopes) for slopes in self.step[1:]))

    def widened(self, seen: Slopes) -> Slopes:
        return seen._replace(by_noise=mixed(*self._by_outputs, self.step.by_noise))

    def _differenced(self) -> Linearisation:
        size, inputs = len(self.mean), np.r_[self.mean, np.zeros(self.system.noise_size)]
        blocks = []
        for first in range(0, len(inputs), BATCH):
            nudged = np.arange(first, min(first + BATCH, len(inputs)))
            batch = np.repeat(inputs[:, None], len(nudged) + 1, axis=1)
            batch[nudged, 1 + np.arange(len(nudged))] += NUDGE
            values = np.concatenate(self.system.advance(batch[:size], batch[size:]))
            slopes = (values[:, 1:] - values[:, :1]) / NUDGE
            blocks.append(sparse.csr_array(np.where(abs(slopes) > 1e-8, slopes, 0)))  # below that is rounding
        derivatives = sparse.hstack(blocks, format="csr")
        return Linearisation(values[:, 0].copy(), derivatives[:, :size], derivatives[:, size:])
