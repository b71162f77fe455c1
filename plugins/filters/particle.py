"""The particle filter."""

from __future__ import annotations

import math

import numpy as np
from pydantic import Field
from scipy import optimize

from roadfuse.core import settings
from roadfuse.core.contracts.filter import Evidence
from roadfuse.core.numerics.elementary import exp
from roadfuse.networks.arrays import Array, kernel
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
        carried, power_left = [self.members], 1.0
        for age in range(evidence.depth):
            carried.append(self.ring[self.slot(age)])
        weights, least_effective = np.empty(self.count), self.settings.least_effective * self.count
        for rounds_left in range(self.settings.rounds - 1, -1, -1):
            fill_log_likelihoods(weights, evidence.values, evidence.variances, self.expected(evidence))
            power = power_left * tempering(power_left * weights, least_effective) if least_effective else power_left
            _from_logarithms(weights, power)
            survivors = residual_resample(weights, self.rng)
            for values in carried:
                _keep(values, survivors)
            power_left -= power
            if not (power_left and rounds_left):
                return
            self._part_copies(carried)

    def _part_copies(self, carried: list[Array]) -> None:
        """Mix each particle with a random sum of others, which keeps the sample's mean and covariance."""
        mixing = self.draw(self.count) * np.float32(np.sqrt((1 - KEPT**2) / self.count))
        for values in carried:
            deviations = values - values.mean(axis=1, keepdims=True)
            values += deviations @ mixing - np.float32(1 - KEPT) * deviations


def tempering(log_weights: Array, least_effective: float) -> float:
    """The highest power of the likelihood, up to 1, that leaves enough particles effective."""

    def spare(log_power: float) -> float:
        weights = log_weights.copy()
        _from_logarithms(weights, math.exp(log_power))
        return effective_count(weights) - least_effective

    return 1.0 if spare(0.0) >= 0 else math.exp(optimize.brentq(spare, -100.0, 0.0, xtol=0.01))


@kernel
def fill_log_likelihoods(logs: Array, values: Array, variances: Array, expected: Array) -> None:
    logs[:] = 0
    for j in range(len(values)):
        for k in range(len(logs)):
            logs[k] -= 0.5 / variances[j] * (values[j] - expected[j, k]) ** 2


@kernel
def _from_logarithms(weights: Array, power: float) -> None:
    """In place: the weights to that power, adding up to 1."""
    highest = weights.max()
    for k in range(len(weights)):
        weights[k] = exp(power * (weights[k] - highest))
    weights /= weights.sum()


def effective_count(weights: Array) -> float:
    return float(1 / weights.dot(weights))


def residual_resample(weights: Array, rng: np.random.Generator, count: int | None = None) -> Array:
    """The indices that survive: each as often as its weight surely earns, and the rest by lot."""
    copies, chances = np.empty(len(weights), np.int64), np.empty(len(weights))
    survivors = np.empty(count or len(weights), np.uint32)
    missing = _share_out(weights, len(survivors), copies, chances)
    _list_copies(copies, rng.multinomial(missing, chances) if missing else np.zeros_like(copies), survivors)
    return survivors


@kernel
def _share_out(weights: Array, count: int, copies: Array, chances: Array) -> int:
    """Fill in each one's sure copies, and its chance of each of those that are missing."""
    for k in range(len(weights)):
        copies[k] = count * weights[k] + 1e-9
        chances[k] = max(count * weights[k] - copies[k], 0.0)
    chances /= chances.sum()
    return int(count - copies.sum())


@kernel
def _list_copies(sure: Array, drawn: Array, survivors: Array) -> None:
    taken = 0
    for k in range(len(sure)):
        for _ in range(sure[k] + drawn[k]):
            survivors[taken] = k
            taken += 1


@kernel
def _keep(values: Array, survivors: Array) -> None:
    earlier = np.empty_like(values[0])
    for i in range(len(values)):
        for k in range(len(survivors)):
            earlier[k] = values[i, k]
        for k in range(len(survivors)):
            values[i, k] = earlier[survivors[k]]
