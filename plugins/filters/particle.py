"""The particle filter."""

from __future__ import annotations

import numpy as np
from pydantic import Field
from scipy import optimize, special

from roadfuse.core import settings
from roadfuse.core.contracts.filter import Evidence
from roadfuse.networks.arrays import Array
from roadfuse.plugins.filters.members import SampleFilter

KEPT = 0.8  # of a particle's own deviation, when copies are parted between rounds


class Particle(SampleFilter):
    """Sampling and residual resampling, with the likelihood tempered so that the particles never collapse to a few.

    Each particle carries its recent outputs, so resampling smooths them too.
    """

    class Settings(settings.Settings):
        members: int = Field(192, ge=2, le=1_000_000)
        """The number of particles."""
        least_effective: float = Field(0.25, ge=0, lt=1)
        """The share of the particles that must stay effective; 0 leaves the likelihood as it is, as in the paper."""
        rounds: int = Field(3, ge=1)
        """In how many tempered steps a sharp likelihood may be applied; what is left after them is dropped."""

    def update(self, evidence: Evidence) -> None:
        if not len(evidence.values):
            return
        carried = [self.members, *(self.ring[slot] for slot in self.slot(np.arange(evidence.depth)))]
        power_left = 1.0
        for rounds_left in reversed(range(self.settings.rounds)):
            log_weights = power_left * log_likelihoods(evidence.values, evidence.variances, self.expected(evidence))
            power = tempering(log_weights, self.settings.least_effective * self.count)
            survivors = residual_resample(special.softmax(power * log_weights), self.rng)
            for values in carried:
                values[:] = values.take(survivors, axis=1)
            power_left *= 1 - power
            if not (power_left and rounds_left):
                return
            self._part_copies(carried)

    def _part_copies(self, carried: list[Array]) -> None:
        """Mix each particle with a random sum of others, which keeps the sample's mean and covariance."""
        mixing = self.draw(self.count) * np.float32(np.sqrt((1 - KEPT**2) / self.count))
        for values in carried:
            deviations = values - values.mean(axis=1, keepdims=True)
            values += deviations @ mixing - np.float32(1 - KEPT) * deviations


def log_likelihoods(values: Array, variances: Array, expected: Array) -> Array:
    return np.asarray(-0.5 * ((values[:, None] - expected) ** 2 / variances[:, None]).sum(axis=0))


def effective_count(weights: Array) -> float:
    return float(1 / np.sum(weights**2))


def tempering(log_weights: Array, least_effective: float) -> float:
    """The highest power of the likelihood, up to 1, that leaves enough particles effective."""

    def spare(log_power: float) -> float:
        return effective_count(special.softmax(np.exp(log_power) * log_weights)) - least_effective

    return 1.0 if spare(0.0) >= 0 else float(np.exp(optimize.brentq(spare, -100.0, 0.0, xtol=0.01)))


def residual_resample(weights: Array, rng: np.random.Generator, count: int | None = None) -> Array:
    """The indices that survive: each as often as its weight surely earns, and the rest by lot."""
    earned = (count or len(weights)) * weights
    copies = np.floor(earned + 1e-9).astype(np.int64)
    if missing := (count or len(weights)) - copies.sum():
        remainders = np.maximum(earned - copies, 0)
        copies += rng.multinomial(missing, remainders / remainders.sum())
    return np.repeat(np.arange(len(weights)), copies)
