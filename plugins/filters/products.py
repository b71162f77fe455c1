"""Matrix products that take sparse and dense factors alike."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from roadfuse.networks.arrays import Array, kernel

TILE = 32


def dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, float)


def times(matrix: Any, full: Array) -> Array:
    """`matrix @ full`, for a dense `full`."""
    if not sparse.issparse(matrix):
        return np.asarray(matrix @ full)
    rows = _rows(matrix)
    by_rows = _transposed(full.T) if full.flags.f_contiguous else np.ascontiguousarray(full)
    return _sparse_times(rows.indptr, rows.indices, rows.data, by_rows)


def sandwich(matrix: Any, symmetric: Array) -> Array:
    """`matrix @ symmetric @ matrix.T`, of which only the lower triangle need be right."""
    if not sparse.issparse(matrix):
        return np.asarray(matrix @ (matrix @ symmetric).T)
    rows = _rows(matrix)
    return _sparse_sandwich(rows.indptr, rows.indices, rows.data, np.ascontiguousarray(symmetric))


def add_gram(full: Array, matrix: Any) -> Array:
    """Add `matrix @ matrix.T` to `full`, in place, and give it back."""
    if sparse.issparse(matrix):
        columns = _rows(matrix).tocsc()
        _add_outer_products(columns.indptr, columns.indices, columns.data, full)
    else:
        full += matrix @ matrix.T
    return full


def forms(matrix: Any, symmetric: Array) -> Array:
    """The diagonal of `matrix @ symmetric @ matrix.T`."""
    if not sparse.issparse(matrix):
        return np.asarray(np.einsum("ij,ij->i", matrix @ symmetric, matrix))
    rows = _rows(matrix)
    return _sparse_forms(rows.indptr, rows.indices, rows.data, symmetric)


def squares(matrix: Any) -> Array:
    """The diagonal of `matrix @ matrix.T`."""
    if not sparse.issparse(matrix):
        return np.asarray(np.einsum("ij,ij->i", matrix, matrix), float)
    rows = _rows(matrix)
    rows.sum_duplicates()
    return np.bincount(np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr)), rows.data**2, rows.shape[0]) * 1.0


def _rows(matrix: Any) -> sparse.csr_array:
    """Without a new array where none is needed, since SciPy's checks cost more than many a product."""
    return matrix.tocsr().astype(float, copy=False)


@kernel
def _add_rows(row: Array, position: int, end: int, columns: Array, values: Array, full: Array) -> None:
    """Add a sparse row's product with `full`, four rows at a time, since writing the sum costs more than forming it."""
    while position + 4 <= end:
        a, b, c, d = values[position], values[position + 1], values[position + 2], values[position + 3]
        p, q, r, s = columns[position], columns[position + 1], columns[position + 2], columns[position + 3]
        for k in range(len(row)):
            row[k] += a * full[p, k] + b * full[q, k] + c * full[r, k] + d * full[s, k]
        position += 4
    for rest in range(position, end):
        a, p = values[rest], columns[rest]
        for k in range(len(row)):
            row[k] += a * full[p, k]


@kernel
def _sparse_times(starts: Array, columns: Array, values: Array, full: Array) -> Array:
    product = np.zeros((len(starts) - 1, full.shape[1]))
    for i in range(len(product)):
        _add_rows(product[i], starts[i], starts[i + 1], columns, values, full)
    return product


@kernel
def _sparse_sandwich(starts: Array, columns: Array, values: Array, full: Array) -> Array:
    """A band of the first product at a time, which stays in the cache until the second has used it."""
    size = len(starts) - 1
    product, band, turned = np.zeros((size, size)), np.empty((TILE, len(full))), np.empty((len(full), TILE))
    for top in range(0, size, TILE):
        width = min(TILE, size - top)
        band[:] = 0
        for i in range(width):
            _add_rows(band[i], starts[top + i], starts[top + i + 1], columns, values, full)
        for column in range(len(full)):
            for i in range(width):
                turned[column, i] = band[i, column]
        for i in range(top, size):
            _add_rows(product[i, top : top + width], starts[i], starts[i + 1], columns, values, turned)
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
