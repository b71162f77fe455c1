"""Matrix products that take sparse and dense factors alike."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from roadfuse.core.numerics.sparse_rows import Rows, product, rows_of
from roadfuse.core.numerics.strips import STRIP_BYTES, fill_strip
from roadfuse.core.numerics.turning import turn
from roadfuse.networks.arrays import Array, index, kernel


class Sparse(NamedTuple):
    rows: Rows
    width: int


Matrix = Sparse | Array


def taken(matrix: Any) -> Matrix:
    """NumPy's matrix, or SciPy's with no entry given twice, as the functions here take it."""
    if not sparse.issparse(matrix):
        return np.asarray(matrix, float)
    return Sparse(rows_of(matrix), matrix.shape[1])


def dense(matrix: Matrix, dtype: Any = float) -> Array:
    """`dtype` is for a sparse one."""
    if not isinstance(matrix, Sparse):
        return matrix
    full = np.zeros((len(matrix.rows[0]) - 1, matrix.width), dtype)
    _add(full, matrix.rows)
    return full


def by_rows(full: Array) -> Array:
    """As `np.ascontiguousarray`, but quicker for a transposed matrix."""
    if full.flags.c_contiguous or not full.flags.f_contiguous:
        return np.ascontiguousarray(full)
    turned = np.empty(full.shape, full.dtype)
    turn(full.T, turned, 0)
    return turned


def parted(matrix: Matrix, row: int) -> tuple[Matrix, Matrix]:
    """The rows before one, and the rest."""
    if not isinstance(matrix, Sparse):
        return matrix[:row], matrix[row:]
    (starts, columns, values), width = matrix
    return Sparse((starts[: row + 1], columns, values), width), Sparse((starts[row:], columns, values), width)


def beside(left: Matrix, right: Matrix) -> Matrix:
    if isinstance(left, Sparse) and isinstance(right, Sparse):
        return Sparse(_beside(*left, right.rows), left.width + right.width)
    return np.hstack([dense(left), dense(right)])


def times(matrix: Matrix, full: Array) -> Array:
    """`matrix @ full`, for a dense `full`."""
    if not isinstance(matrix, Sparse):
        return np.asarray(matrix @ full)
    return product(matrix.rows, by_rows(full))


def mixed(weights: Array, rows: Array, matrix: Matrix) -> Matrix:
    """`weights @ matrix[rows]`, for weights that are mostly zero."""
    if not isinstance(matrix, Sparse):
        return np.asarray(weights @ matrix[rows])
    return Sparse(_mixed(weights, rows, *matrix), matrix.width)


def sandwich(matrix: Matrix, symmetric: Array, out: Array) -> None:
    """Fill `out` with `matrix @ symmetric @ matrix.T`, of which only the lower triangle need be right."""
    if isinstance(matrix, Sparse) and len(out) * out.itemsize >= STRIP_BYTES:
        _sparse_sandwich(matrix.rows, symmetric, out)
    else:
        np.matmul(dense(matrix), times(matrix, symmetric).T, out=out)


def add_gram(full: Array, matrix: Matrix) -> Array:
    """Add `matrix @ matrix.T` to `full`, in place, and give it back."""
    if isinstance(matrix, Sparse):
        _add_sparse_gram(full, *matrix)
    else:
        full += matrix @ matrix.T
    return full


def forms(matrix: Matrix, symmetric: Array) -> Array:
    """The diagonal of `matrix @ symmetric @ matrix.T`."""
    if not isinstance(matrix, Sparse):
        return np.asarray(np.einsum("ij,ij->i", matrix @ symmetric, matrix))
    return _sparse_forms(matrix.rows, symmetric)


def squares(matrix: Matrix) -> Array:
    """The diagonal of `matrix @ matrix.T`."""
    if not isinstance(matrix, Sparse):
        return np.asarray(np.einsum("ij,ij->i", matrix, matrix))
    return _sparse_squares(matrix.rows)


@kernel
def _add(full: Array, rows: Rows) -> None:
    starts, columns, values = rows
    for i in range(len(full)):
        for position in range(starts[i], starts[i + 1]):
            full[i, columns[position]] += values[position]


@kernel
def _beside(left: Rows, width: int, right: Rows) -> Rows:
    size, used = len(left[1]) + len(right[1]), 0
    starts, columns, values = np.zeros_like(left[0]), np.empty(size, np.int32), np.empty(size)
    for i in range(len(starts) - 1):
        for (own_starts, own_columns, own_values), first in ((left, 0), (right, width)):
            for position in range(own_starts[i], own_starts[i + 1]):
                columns[used], values[used] = first + own_columns[position], own_values[position]
                used += 1
        starts[i + 1] = used
    return starts, columns[:used], values[:used]


@kernel
def _mixed(weights: Array, chosen: Array, rows: Rows, width: int) -> Rows:
    old_starts, old_columns, old_values = rows
    size, used, slots = 0, 0, np.full(width, -1)  # by column: where its entry in the latest row is
    for i in range(len(weights)):
        for j in range(len(chosen)):
            if weights[i, j]:
                size += old_starts[chosen[j] + 1] - old_starts[chosen[j]]
    starts, columns, values = np.zeros(len(weights) + 1, np.int32), np.empty(size, np.int32), np.zeros(size)
    for i in range(len(weights)):
        for j in range(len(chosen)):
            if weights[i, j]:
                for position in range(old_starts[chosen[j]], old_starts[chosen[j] + 1]):
                    column = old_columns[position]
                    if slots[column] < starts[i]:
                        slots[column], columns[used] = used, column
                        used += 1
                    values[slots[column]] += weights[i, j] * old_values[position]
        starts[i + 1] = used
    return starts, columns[:used], values[:used]


@kernel
def _sparse_sandwich(rows: Rows, full: Array, out: Array) -> None:
    """A band of the first product at a time, which stays in the cache until the second has used it.

    From the bottom up, since a band is needed only in the columns that the rows from it down read.
    """
    starts, columns, values = rows
    size, lanes = len(full), STRIP_BYTES // full.itemsize
    band, turned, least = np.empty((lanes, size), full.dtype), np.empty((size, lanes), full.dtype), size - lanes
    for bottom in range(len(out), 0, -lanes):
        top = max(bottom - lanes, 0)
        for position in range(starts[top], starts[top + lanes]):
            least = min(least, columns[position])
        for next_left in range(least, size, lanes):
            left = min(next_left, size - lanes)
            for i in range(lanes):
                fill_strip(band, (i, left), columns, values, (starts[top + i], starts[top + i + 1]), full, left)
        turn(band, turned, least)
        for i in range(top, len(out)):
            fill_strip(out, (i, top), columns, values, (starts[i], starts[i + 1]), turned, 0)


@kernel
def _add_sparse_gram(full: Array, rows: Rows, width: int) -> None:
    """Each entry meets the earlier ones of its column, which are linked from the latest back."""
    starts, columns, values = rows
    latest, earlier, owner = np.full(width, -1), np.empty(len(values), np.int64), np.empty(len(values), np.int64)
    for i in range(len(starts) - 1):
        for one in range(starts[i], starts[i + 1]):
            other = earlier[one] = latest[columns[one]]
            latest[columns[one]], owner[one] = one, i
            full[i, i] += values[one] ** 2
            while other >= 0:
                full[i, owner[other]] += values[one] * values[other]
                full[owner[other], i] += values[one] * values[other]
                other = earlier[other]


@kernel
def _sparse_forms(rows: Rows, full: Array) -> Array:
    starts, columns, values = rows
    forms = np.zeros(len(starts) - 1)
    for i in range(len(forms)):
        for one in range(index(starts[i]), index(starts[i + 1])):
            row, total = index(columns[one]), 0.0
            for other in range(index(starts[i]), one):
                total += values[other] * full[row, index(columns[other])]
            forms[i] += values[one] * (2 * total + values[one] * full[row, row])
    return forms


@kernel
def _sparse_squares(rows: Rows) -> Array:
    starts, _, values = rows
    squares = np.zeros(len(starts) - 1)
    for i in range(len(squares)):
        for position in range(starts[i], starts[i + 1]):
            squares[i] += values[position] ** 2
    return squares
