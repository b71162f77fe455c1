"""Noise that is smooth along a corridor."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from roadfuse.networks.arrays import Array

BUMP_SPACING = 0.7  # in widths: close enough for the sum to show no pattern
BUMP_EXTENT = 2.2  # in widths: beyond this a bump is under 1 % of its height
BROAD_SHARE = 0.3  # of the variance of traffic noise lies in bumps four times as wide


def smooth(corridor: Array, x_m: Array, width_m: float) -> sparse.csr_array:
    """A matrix that turns independent draws into unit-variance values at points, alike over `width_m`."""
    spacing_m = BUMP_SPACING * width_m
    offsets = np.arange(-int(BUMP_EXTENT / BUMP_SPACING), int(BUMP_EXTENT / BUMP_SPACING) + 1)
    ends_m = np.zeros(corridor.max() + 1)
    np.maximum.at(ends_m, corridor, x_m)
    # Bumps past a corridor's ends share the outermost one's draw, so that a short ramp costs few draws.
    bumps = np.round(x_m / spacing_m)[:, None] + offsets
    heights = np.exp(-(((bumps * spacing_m - x_m[:, None]) / width_m) ** 2))
    last = np.round(ends_m / spacing_m).astype(np.int64)
    columns = (
        np.clip(bumps, 0, last[corridor, None]).astype(np.int64) + (np.cumsum(last + 1) - last - 1)[corridor, None]
    )
    rows = np.repeat(np.arange(len(x_m)), len(offsets))
    matrix = sparse.csr_array((heights.ravel(), (rows, columns.ravel())))
    return sparse.csr_array(sparse.diags_array(matrix.power(2).sum(axis=1) ** -0.5) @ matrix)


def two_scales(corridor: Array, x_m: Array, width_m: float) -> sparse.csr_array:
    narrow, broad = smooth(corridor, x_m, width_m), smooth(corridor, x_m, 4 * width_m)
    bumps = sparse.hstack([narrow * np.sqrt(1 - BROAD_SHARE), broad * np.sqrt(BROAD_SHARE)], format="csr")
    if bumps.shape[1] <= len(x_m):
        return bumps
    # Long cells have several bumps each, and one draw a cell gives the same covariance for less.
    factor = _cholesky(bumps @ bumps.T)
    return factor if factor.nnz < bumps.nnz else bumps


def _cholesky(covariance: sparse.csr_array) -> sparse.csr_array:
    lower = sparse.tril(covariance, format="coo")
    bands = np.zeros(((lower.row - lower.col).max() + 1, lower.shape[0]))
    bands[lower.row - lower.col, lower.col] = lower.data
    bands[0] += 1e-9  # points close together leave it singular
    factor = (linalg.cholesky_banded(bands, lower=True), -np.arange(len(bands)))
    return sparse.dia_array(factor, shape=lower.shape).tocsr()
