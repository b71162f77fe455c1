"""The small formulas of the Kalman OD estimators."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from roadfuse.networks.arrays import Array


def passing_share(delay: Array, lag: Array) -> Array:
    """Of vehicles that leave evenly over an interval and take `delay` intervals, those that pass `lag` later.

    It is a share of the departures, not of the arrivals, so it holds when demand changes too.
    """
    return np.asarray(np.maximum(1 - abs(delay - lag), 0))


def multinomial(total: float, shares: Array) -> Array:
    return np.asarray(total * (np.diag(shares) - np.outer(shares, shares)))


def step_length(state: Array, step: Array) -> float:
    """The part of a step that takes no component below zero."""
    falling = step < 0
    return float(np.min(np.maximum(state[falling], 0) / -step[falling], initial=1.0))


def expanded_variance(variance: Array, share: Array, devices: Array, vehicles: Array) -> Array:
    """Of all vehicles' trips, from that of the devices' trips, and from the chance of which vehicles carry one."""
    factor = np.maximum(vehicles / devices, 1)
    return np.asarray(factor**2 * variance + vehicles * share * (1 - share) * (factor - 1))


def autoregression(autocovariance: Array, order: int) -> Array:
    """The Yule-Walker coefficients, from the autocovariance at lags 0, 1, and so on."""
    return np.asarray(linalg.solve_toeplitz(autocovariance[:order], autocovariance[1 : order + 1]))
