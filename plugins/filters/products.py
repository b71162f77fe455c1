"""Matrix products that take sparse and dense factors alike."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from roadfuse.networks.arrays import Array, kernel

TILE = 32


def dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, float)


def times(matrix: Any, full: Array, *, lower: bool = False) -> Array:
    """`matrix @ full`, for a dense `full`. With `lower`, only the lower triangle need be right."""
    if not sparse.issparse(matrix):
        return np.asarray(matrix @ full)
    rows = sparse.csr_array(matrix, dtype=float)
    by_rows = _transposed(full.T) if full.flags.f_contiguous else np.ascontiguousarray(full)
    return _sparse_times(rows.indptr, rows.indices, rows.data, by_rows, lower)


def add_gram(full: Array, matrix: Any) -> Array:
    """Add `matrix @ matrix.T` to `full`, in place, and give it back."""
    if sparse.issparse(matrix):
        columns = sparse.csc_array(matrix, dtype=float)
        _add_outer_products(columns.indptr, columns.indices, columns.data, full)
    else:
        full += matrix @ matrix.T
    return full


def forms(matrix: Any, symmetric: Array) -> Array:
    """The diagonal of `matrix @ symmetric @ matrix.T`."""
    if not sparse.issparse(matrix):
        return np.asarray(np.einsum("ij,ij->i", matrix @ symmetric, matrix))
    rows = sparse.csr_array(matrix, dtype=float)
    return _sparse_forms(rows.indptr, rows.indices, rows.data, symmetric)


def squares(matrix: Any) -> Array:
    """The diagonal of `matrix @ matrix.T`."""
    return np.asarray(
        matrix.power(2).sum(axis=1) if sparse.issparse(matrix) else np.einsum("ij,ij->i", matrix, matrix), float
    )


@kernel
def _sparse_times(starts: Array, columns: Array, values: Array, full: Array, lower: bool) -> Array:
    product = np.zeros((len(starts) - 1, full.shape[1]))
    for i in range(len(product)):
        row, position, end = product[i, : i + 1] if lower else product[i], starts[i], starts[i + 1]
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


@kernel
def _transposed(full: Array) -> Array:
    """In tiles that fit the cache."""
    turned = np.empty(full.shape[::-1])
    for top in range(0, full.shape[0], TILE):
        for column in range(full.shape[1]):
            for row in range(top, min(top + TILE, full.shape[0])):
                turned[column, row] = full[row, column]
    return turned


@kernel
def _add_outer_products(starts: Array, rows: Array, values: Array, full: Array) -> None:
    for column in range(len(starts) - 1):
        for one in range(starts[column], starts[column + 1]):
            for other in range(starts[column], starts[column + 1]):
                full[rows[one], rows[other]] += values[one] * values[other]


@kernel
def _sparse_forms(starts: Array, columns: Array, values: Array, full: Array) -> Array:
    forms = np.zeros(len(starts) - 1)
    for i in range(len(forms)):
        for one in range(starts[i], starts[i + 1]):
            row, total = full[columns[one]], 0.0
            for other in range(starts[i], one):
                total += values[other] * row[np.uint32(columns[other])]
            forms[i] += values[one] * (2 * total + values[one] * row[columns[one]])
    return forms


@kernel
def mirror(full: Array) -> None:
    """Copy the lower triangle onto the upper."""
    for top in range(0, len(full), TILE):
        for column in range(min(top + TILE, len(full))):
            for row in range(max(top, column + 1), min(top + TILE, len(full))):
                full[column, row] = full[row, column]
