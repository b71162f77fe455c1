"""A Kalman filter whose state is a vector and its last few values."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from roadfuse.core.memory import Stateful
from roadfuse.networks.arrays import Array


class LagFilter(Stateful):
    """The lags stand in a ring, so that a step overwrites the oldest and moves nothing.

    `state` is by lag, newest first. A measurement row has its columns in the same order.
    """

    memory = ("_state", "_covariance", "_newest")

    def __init__(self, size: int, lags: int) -> None:
        self.size, self.blocks = size, lags + 1
        self._state, self._newest = np.zeros((self.blocks, size)), 0
        self._covariance = np.zeros((self.blocks * size,) * 2)

    @property
    def state(self) -> Array:
        return np.roll(self._state, -self._newest, axis=0)

    @state.setter
    def state(self, state: Array) -> None:
        self._state = np.roll(state, self._newest, axis=0)

    def covariance(self, lag: int) -> Array:
        return self._covariance[self._block(lag), self._block(lag)]

    def predict(self, coefficients: Sequence[float], noise: Array, offset: Array | float = 0.0) -> None:
        """x(k+1) = offset + sum of coefficients[w] x(k-w) + noise."""
        terms = [(coefficient, self._block(lag)) for lag, coefficient in enumerate(coefficients)]
        newest = offset + np.asarray(coefficients) @ self.state[: len(terms)]
        self._newest = (self._newest - 1) % self.blocks
        self._state[self._newest], new, covariance = newest, self._block(0), self._covariance
        corner = noise + sum(a * b * covariance[row, column] for a, row in terms for b, column in terms)
        for old in map(self._block, range(1, self.blocks)):  # block by block, so that each is turned within the cache
            block = sum(coefficient * covariance[row, old] for coefficient, row in terms)
            covariance[new, old], covariance[old, new] = block, np.transpose(block)
        covariance[new, new] = (corner + corner.T) / 2

    def update(self, rows: sparse.csr_array, measured: Array, variance: Array) -> None:
        """P - U'U has the rank of the measurements and is symmetric by construction; I - K F is never formed."""
        if not len(measured):
            return
        columns = (rows.indices + self._newest * self.size) % rows.shape[1]
        rows = sparse.csr_array((rows.data, columns, rows.indptr), rows.shape)
        cross = rows.tocsc() @ self._covariance  # by column, so that each row of the covariance is read once
        factor = linalg.cholesky(rows @ cross.T + np.diag(variance), lower=True)
        root = linalg.solve_triangular(factor, cross, lower=True, check_finite=False)
        surprise = linalg.solve_triangular(factor, measured - rows @ self._state.ravel(), lower=True)
        self._state += (surprise @ root).reshape(self._state.shape)
        self._covariance = linalg.blas.dgemm(-1.0, root, root, 1.0, self._covariance.T, trans_a=1, overwrite_c=1).T

    def _block(self, lag: int) -> slice:
        first = (self._newest + lag) % self.blocks * self.size
        return slice(first, first + self.size)
