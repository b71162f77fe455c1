"""Matrix products that take sparse and dense factors alike."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from roadfuse.networks.arrays import Array, kernel


def dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, float)


def times(matrix: Any, full: Array) -> Array:
    """`matrix @ full`, for a dense `full`."""
    if not sparse.issparse(matrix):
        return np.asarray(matrix @ full)
    rows = sparse.csr_array(matrix, dtype=float)
    return _sparse_times(rows.indptr, rows.indices, rows.data, np.ascontiguousarray(full))


def gram(matrix: Any) -> Array:
    """`matrix @ matrix.T`, dense."""
    full = dense(matrix)
    return np.asarray(full @ full.T) if not sparse.issparse(matrix) else times(matrix, full.T)


def row_dots(matrix: Any, other: Any) -> Array:
    """The diagonal of `matrix @ other.T`."""
    if sparse.issparse(matrix):
        return np.asarray(matrix.multiply(other).sum(axis=1), float)
    return np.asarray(np.einsum("ij,ij->i", matrix, other))


@kernel
def _sparse_times(starts: Array, columns: Array, values: Array, full: Array) -> Array:
    product = np.zeros((len(starts) - 1, full.shape[1]))
    for i in range(len(product)):
        row, position, end = product[i], starts[i], starts[i + 1]
        while position + 4 <= end:  # four rows at a time, since writing the sum costs more than forming it
            a, b, c, d = values[position], values[position + 1], values[position + 2], values[position + 3]
            p, q = full[columns[position]], full[columns[position + 1]]
            r, s = full[columns[position + 2]], full[columns[position + 3]]
            for k in range(len(row)):
                row[k] += a * p[k] + b * q[k] + c * r[k] + d * s[k]
            position += 4
        for rest in range(position, end):
            a, p = values[rest], full[columns[rest]]
            for k in range(len(row)):
                row[k] += a * p[k]
    return product
