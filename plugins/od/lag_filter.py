"""A Kalman filter whose state is a vector and its last few values."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from roadfuse.core.memory import Stateful
from roadfuse.core.numerics.sparse_rows import Rows, rows_of
from roadfuse.networks.arrays import Array, index, kernel


class LagFilter(Stateful):
    """The lags stand in a ring, so that a step overwrites the oldest and moves nothing.

    `state` is by lag, newest first. A measurement row has its columns in the same order.
    Only the covariance's lower triangle is kept up to date, since passes over it are nearly all the work.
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
        return self._between(self._block(lag), self._block(lag))

    def predict(self, coefficients: Sequence[float], noise: Array, offset: Array | float = 0.0) -> None:
        """x(k+1) = offset + sum of coefficients[w] x(k-w) + noise."""
        terms = [(coefficient, self._block(lag)) for lag, coefficient in enumerate(coefficients)]
        newest = offset + np.asarray(coefficients) @ self.state[: len(terms)]
        self._newest = (self._newest - 1) % self.blocks
        self._state[self._newest], new = newest, self._block(0)
        corner = noise + sum(a * b * self._between(row, column) for a, row in terms for b, column in terms)
        for old in map(self._block, range(1, self.blocks)):  # block by block, so that each is turned within the cache
            self._between(new, old)[:] = sum(coefficient * self._between(row, old) for coefficient, row in terms)
        self._covariance[new, new] = corner

    def update(self, rows: sparse.csr_array, measured: Array, variance: Array) -> None:
        """P - U U' has the rank of the measurements and is symmetric by construction; I - K F is never formed."""
        if not len(measured):
            return
        columns = (rows.indices + self._newest * self.size) % rows.shape[1]
        rows = sparse.csr_array((rows.data, columns, rows.indptr), rows.shape).sorted_indices()
        cross = _times_symmetric(rows_of(rows), rows_of(rows.T), self._covariance).T
        factor = linalg.cholesky(rows @ cross + np.diag(variance), lower=True)
        gains = linalg.blas.dtrsm(1.0, factor, cross, side=1, lower=True, trans_a=True, overwrite_b=True)
        surprise = linalg.solve_triangular(factor, measured - rows @ self._state.ravel(), lower=True)
        self._state += (gains @ surprise).reshape(self._state.shape)
        self._covariance = linalg.blas.dsyrk(-1.0, gains, 1.0, self._covariance.T, overwrite_c=True).T

    def _between(self, rows: slice, columns: slice) -> Array:
        """A block of the covariance: a view of the lower triangle, except on the diagonal."""
        if rows == columns:
            lower = self._covariance[rows, rows]
            return np.where(np.tri(self.size, dtype=bool), lower, lower.T)
        return self._covariance[rows, columns] if rows.start > columns.start else self._covariance[columns, rows].T

    def _block(self, lag: int) -> slice:
        first = (self._newest + lag) % self.blocks * self.size
        return slice(first, first + self.size)


@kernel
def _times_symmetric(rows: Rows, transposed: Rows, lower: Array) -> Array:
    """`rows @ symmetric`, in one pass over its lower triangle. Each row's columns must be in order."""
    (starts, columns, values), (column_starts, owners, column_values) = rows, transposed
    out, passed = np.zeros((len(starts) - 1, len(lower))), starts[:-1].copy()
    for i in range(len(lower)):
        line = lower[i]
        for position in range(column_starts[i], column_starts[i + 1]):  # first, since it fetches the line in order
            sums, value = out[owners[position]], column_values[position]
            for column in range(index(i + 1)):
                sums[column] += value * line[column]
        for row in range(len(out)):  # the line again, as the column above the diagonal
            total = 0.0
            for position in range(index(starts[row]), index(passed[row])):
                total += values[position] * line[index(columns[position])]
            out[row, i] += total
        for position in range(column_starts[i], column_starts[i + 1]):
            passed[owners[position]] += 1
    return out
