"""How well estimated values fit observed ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from roadfuse.networks.arrays import Array


@dataclass(frozen=True)
class Fit:
    """`rmsen` is the RMSE over the mean observed. Theil's U runs from 0 (perfect) to 1.

    The squared error has three shares: from unequal means, from unequal spreads, and the rest.
    """

    rmse: float
    rmsen: float
    theil_u: float
    shares: tuple[float, float, float]

    @classmethod
    def of(cls, estimated: Array, observed: Array) -> Fit:
        mse = np.mean((estimated - observed) ** 2)
        size = np.sqrt(np.mean(estimated**2)) + np.sqrt(np.mean(observed**2))
        with np.errstate(divide="ignore", invalid="ignore"):
            bias, spread = (
                (estimated.mean() - observed.mean()) ** 2 / mse,
                (estimated.std() - observed.std()) ** 2 / mse,
            )
            return cls(
                np.sqrt(mse), np.sqrt(mse) / observed.mean(), np.sqrt(mse) / size, (bias, spread, 1 - bias - spread)
            )


def geh(estimated_vph: Array, observed_vph: Array) -> Array:
    """The GEH statistic of hourly flows. Under 5 is a good fit."""
    return np.asarray(np.sqrt(2 * (estimated_vph - observed_vph) ** 2 / np.maximum(estimated_vph + observed_vph, 1e-9)))
