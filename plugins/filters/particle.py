"""The particle filter."""

from __future__ import annotations

import numpy as np
from pydantic import Field
from scipy import optimize, special

from roadfuse.core import settings
from roadfuse.core.contracts.filter import Evidence
from roadfuse.networks.arrays import Array
from roadfuse.plugins.filters.members import SampleFilter


class Particle(SampleFilter):
    """Sampling and residual resampling, with the likelihood tempered so that the particles never collapse to a few.

    Each particle carries its recent outputs, so resampling smooths them too.
    """

    class Settings(settings.Settings):
        members: int = Field(200, ge=2, le=1_000_000)
        """The number of particles."""
        least_effective: float = Field(0.25, ge=0, lt=1)
        """The share of the particles that must stay effective; 0 leaves the likelihood as it is, as in the paper."""

    def update(self, evidence: Evidence) -> None:
        if not len(evidence.values):
            return
        log_weights = log_likelihoods(evidence.values, evidence.variances, self.expected(evidence))
        survivors = residual_resample(tempered(log_weights, self.settings.least_effective * self.count), self.rng)
        self.members = self.members.take(survivors, axis=1)
        for slot in self.slot(np.arange(evidence.depth)):
            self.ring[slot] = self.ring[slot].take(survivors, axis=1)


def log_likelihoods(values: Array, variances: Array, expected: Array) -> Array:
    return np.asarray(-0.5 * ((values[:, None] - expected) ** 2 / variances[:, None]).sum(axis=0))


def effective_count(weights: Array) -> float:
    return float(1 / np.sum(weights**2))


def tempered(log_weights: Array, least_effective: float) -> Array:
    """Normalised weights, from the highest power up to 1 of the likelihood that leaves enough of them effective."""

    def spare(log_power: float) -> float:
        return effective_count(special.softmax(np.exp(log_power) * log_weights)) - least_effective

    log_power = 0.0 if spare(0.0) >= 0 else optimize.brentq(spare, -100.0, 0.0, xtol=0.01)
    return np.asarray(special.softmax(np.exp(log_power) * log_weights))


def residual_resample(weights: Array, rng: np.random.Generator, count: int | None = None) -> Array:
    """The indices that survive: each as often as its weight surely earns, and the rest by lot."""
    earned = (count or len(weights)) * weights
    copies = np.floor(earned + 1e-9).astype(np.int64)
    if missing := (count or len(weights)) - copies.sum():
        remainders = np.maximum(earned - copies, 0)
        copies += rng.multinomial(missing, remainders / remainders.sum())
    return np.repeat(np.arange(len(weights)), copies)
