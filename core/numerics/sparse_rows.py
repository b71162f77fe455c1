"""Sparse matrices as kernels take them. SciPy's checks cost more than many a product."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from roadfuse.core.numerics.strips import STRIP_BYTES, fill_strip
from roadfuse.networks.arrays import Array, kernel

Rows = tuple[Array, Array, Array]
"""Where each row's entries start, their columns, and their values."""


def rows_of(matrix: Any, dtype: Any = float) -> Rows:
    """With one type of index, so that a kernel is compiled once."""
    rows = matrix.tocsr()
    return np.asarray(rows.indptr, np.int32), np.asarray(rows.indices, np.int32), np.asarray(rows.data, dtype)


def matrix_of(rows: Rows, width: int) -> sparse.csr_array:
    matrix = object.__new__(sparse.csr_array)
    vars(matrix).update(vars(_blank(len(rows[0]) - 1, width)))
    matrix.indptr, matrix.indices, matrix.data = rows
    return matrix


@lru_cache(maxsize=256)
def _blank(height: int, width: int) -> sparse.csr_array:
    """Made from its parts, so that it claims nothing about the order of its entries."""
    return sparse.csr_array((np.empty(0), np.empty(0, np.int32), np.zeros(height + 1, np.int32)), (height, width))


@kernel
def product(rows: Rows, full: Array) -> Array:
    """`rows @ full`, in the precision of `full`, which must lie in memory row by row."""
    starts, columns, values = rows
    width, lanes = full.shape[1], STRIP_BYTES // full.itemsize
    out = np.empty((len(starts) - 1, width), full.dtype)
    if width >= lanes:
        for left in range(0, width, lanes):
            first = min(left, width - lanes)  # the last strip overlaps the one before
            for i in range(len(out)):
                fill_strip(out, (i, first), columns, values, (starts[i], starts[i + 1]), full, first)
        return out
    out[:] = 0
    for i in range(len(out)):
        for position in range(starts[i], starts[i + 1]):
            value, row = values[position], columns[position]
            for k in range(width):
                out[i, k] += value * full[row, k]
    return out
