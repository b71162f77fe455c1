"""Sparse matrices as kernels take them. SciPy's checks cost more than many a product."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from roadfuse.networks.arrays import Array, kernel

Rows = tuple[Array, Array, Array]
"""Where each row's entries start, their columns, and their values."""


def rows_of(matrix: Any, dtype: Any = float) -> Rows:
    """With one type of index, so that a kernel is compiled once."""
    rows = matrix.tocsr()
    return np.asarray(rows.indptr, np.int32), np.asarray(rows.indices, np.int32), np.asarray(rows.data, dtype)


def matrix_of(rows: Rows, width: int) -> sparse.csr_array:
    starts, columns, values = rows
    return sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, width))


@kernel
def add_row(total: Array, at: int, rows: Rows, row: int, full: Array) -> None:
    """`total[at] += rows[row] @ full`, four entries at a time, since writing the sum costs more than forming it."""
    starts, columns, values = rows
    position, end = starts[row], starts[row + 1]
    while position + 4 <= end:
        a, b, c, d = values[position], values[position + 1], values[position + 2], values[position + 3]
        p, q, r, s = columns[position], columns[position + 1], columns[position + 2], columns[position + 3]
        for k in range(total.shape[1]):
            total[at, k] += a * full[p, k] + b * full[q, k] + c * full[r, k] + d * full[s, k]
        position += 4
    while position < end:
        a, p = values[position], columns[position]
        for k in range(total.shape[1]):
            total[at, k] += a * full[p, k]
        position += 1


@kernel
def product(rows: Rows, full: Array) -> Array:
    """`rows @ full`, in the precision of `full`."""
    total = np.zeros((len(rows[0]) - 1, full.shape[1]), full.dtype)
    for row in range(len(total)):
        add_row(total, row, rows, row, full)
    return total
