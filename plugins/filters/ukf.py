"""The unscented Kalman filter."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from pydantic import Field
from scipy import linalg, sparse

from roadfuse.core import settings
from roadfuse.core.contracts.filter import Linearisation, Trail
from roadfuse.networks.arrays import Array
from roadfuse.plugins.filters.gaussian import GaussianFilter, Slopes


class UnscentedKalman(GaussianFilter):
    """The unscented Kalman filter, with sigma points over the state and the noise together.

    A pair of points gives a slope by its difference and a curvature by its sum. Curvatures count as further noise,
    which is the unscented covariance written as a sum of squares: it cannot turn indefinite.
    """

    class Settings(settings.Settings):
        spread_sd: float = Field(1.0, gt=0)
        """How far out the points lie; in the usual notation, alpha times the root of (n + kappa)."""
        centre_weight: float = Field(0.0, ge=0)
        """The covariance's extra weight on the shift of the mean; in the usual notation, beta less alpha squared."""

    def linearise_step(self) -> Linearisation:
        size, noises = len(self.mean), self.system.noise_size
        root = linalg.cholesky(self.covariance, lower=True, check_finite=False)
        # Until the update the earlier state is reckoned along the points' axes. Slopes by the state itself would need
        # the root's inverse, whose rounding can turn a nearly singular covariance indefinite.
        self.covariance = np.eye(size)
        self.past_covariance = [
            linalg.solve_triangular(root, each.T, lower=True, check_finite=False).T for each in self.past_covariance
        ]
        axes = self.settings.spread_sd * linalg.block_diag(root, np.eye(noises))
        points = np.hstack([np.zeros((size + noises, 1)), axes, -axes])
        values = np.concatenate(self.system.advance(self.mean[:, None] + points[:size], points[size:]))
        step = self._fitted(values)
        self._deviations = values[size:] - step.values[size:, None]
        self._added: Array = np.empty((len(values) - size, 0))
        return step

    def perturb(self, shift: Array, spread: sparse.csr_array) -> None:
        super().perturb(shift, spread)
        self._added = np.hstack([self._added, spread[len(self.mean) :].toarray()])

    def linearise_measurements(self, expect: Callable[[Trail], Array]) -> Slopes:
        def at(deviations: Array) -> Array:
            return expect(lambda ages, rows: self.output_mean[ages, rows][:, None] + deviations[rows])

        values, by_state, by_noise, _ = self._fitted(at(self._deviations))
        if self._added.shape[1]:
            by_noise = np.hstack([by_noise, (at(self._added) - at(-self._added)) / 2])
        return Slopes(values, by_state, by_noise)

    def _fitted(self, values: Array) -> Linearisation:
        """From a function's values at the centre, the points ahead and the points behind."""
        spread_sd, size = self.settings.spread_sd, len(self.mean)
        ahead, behind = np.split(values[:, 1:] - values[:, :1], 2, axis=1)
        slopes, curvatures = (ahead - behind) / (2 * spread_sd), (ahead + behind) / (2 * spread_sd)
        shift = curvatures.sum(axis=1, keepdims=True) / spread_sd
        by_noise = np.hstack([slopes[:, size:], curvatures, np.sqrt(self.settings.centre_weight) * shift])
        return Linearisation((values[:, :1] + shift)[:, 0], slopes[:, :size], by_noise)
