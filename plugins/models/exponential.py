"""The exponential speed-density curve that METANET and the compositional model share."""

from __future__ import annotations

import numpy as np

from roadfuse.core.contracts.model import Conditions
from roadfuse.networks.arrays import Array, kernel


def exponent(conditions: Conditions) -> Array:
    """The `a` at which V(r) = free speed * exp(-(r / critical)^a / a) carries the capacity."""
    return np.asarray(
        1 / np.log(conditions.free_speed_kmh * conditions.critical_density_vpkm / conditions.capacity_vph)
    )


@kernel
def desired_speeds(density: Array, given: Conditions, a: Array, speeds: Array) -> None:
    """Fill `speeds` with V(density)."""
    for i in range(density.shape[0]):
        for k in range(density.shape[1]):
            crowding = (density[i, k] / given.critical_density_vpkm[i, k]) ** a[i, k]
            speeds[i, k] = given.free_speed_kmh[i, k] * np.exp(-crowding / a[i, k])
