"""The exponential speed-density curve that METANET and the compositional model share."""

from __future__ import annotations

import numpy as np

from roadfuse.core.contracts.model import Conditions
from roadfuse.core.numerics.elementary import exp, log
from roadfuse.networks.arrays import Array, kernel


@kernel
def exponent(given: Conditions) -> Array:
    """The `a` at which V(r) = free speed * exp(-(r / critical)^a / a) carries the capacity."""
    free, critical, capacity = (
        given.free_speed_kmh.ravel(),
        given.critical_density_vpkm.ravel(),
        given.capacity_vph.ravel(),
    )
    a = np.empty_like(free)
    for i in range(len(a)):
        a[i] = a.dtype.type(1) / log(free[i] * critical[i] / capacity[i])
    return a.reshape(given.free_speed_kmh.shape)


@kernel
def desired_speeds(density: Array, given: Conditions, exponents: Array, speeds: Array) -> None:
    """Fill `speeds` with V(density)."""
    free, critical = given.free_speed_kmh.ravel(), given.critical_density_vpkm.ravel()
    r, a, desired = density.ravel(), exponents.ravel(), speeds.reshape(-1)
    for i in range(len(desired)):
        desired[i] = a[i] * log(r[i] / critical[i])
    for i in range(len(desired)):  # in one loop, each function would wait for the one before
        desired[i] = -exp(desired[i]) / a[i]
    for i in range(len(desired)):
        desired[i] = free[i] * exp(desired[i])
