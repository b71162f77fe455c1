"""What the extended and unscented filters share: a Gaussian belief, updated through a linearisation of each step."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse

from roadfuse.core.contracts.filter import Evidence, Filter, Linearisation, Moments, System, Trail
from roadfuse.networks.arrays import Array
from roadfuse.plugins.filters.products import dense, gram, row_dots, times

JITTER = 1e-10  # relative: far above rounding and far below any real variance, it keeps covariances positive definite
TINY_VARIANCE = 1e-14


class GaussianFilter(Filter):
    """The Kalman filter and fixed-lag smoother for (x+, o) = values + A dx + B w.

    Outputs share the step's noise with the state, which is the correlated form of the adaptive METANET paper.
    They never join the covariance: earlier ones keep their own variance and their covariance with the state.
    A measurement that looks back is taken to see the same deviation at every age.
    """

    memory = ("mean", "covariance", "output_mean", "output_variance", "past_covariance")

    def __init__(self, settings: Any, system: System, rng: np.random.Generator) -> None:
        super().__init__(settings, system, rng)
        self.mean: Array = np.empty(0)
        self.covariance: Array = np.empty((0, 0))
        self.output_mean: Array = np.empty((0, 0))  # by age
        self.output_variance: Array = np.empty((0, 0))
        self.past_covariance: list[Array] = []  # by age: of the outputs with the state

    @abstractmethod
    def linearise_step(self) -> Linearisation:
        """The step from the present belief."""

    @abstractmethod
    def linearise_measurements(self, expect: Callable[[Trail], Array]) -> Linearisation:
        """The measurements, by the state before the step and by the step's noise."""

    def start(self, mean: Array, spread: sparse.csr_array) -> None:
        self.mean, self.covariance = np.array(mean, float), self._repaired(gram(spread))

    def predict(self) -> None:
        self.step = self.linearise_step()
        self._carried = times(self.step.by_state, self.covariance)  # of the step's values with the earlier state
        size = len(self.mean)
        variance = row_dots(self.step.by_state, self._carried) + row_dots(self.step.by_noise, self.step.by_noise)
        self.mean, self._variance = self.step.values[:size].copy(), variance[:size]
        for name, newest in (("output_mean", self.step.values[size:]), ("output_variance", variance[size:])):
            older = getattr(self, name)
            setattr(
                self, name, np.vstack([newest, older[:-1]]) if len(older) else np.tile(newest, (self.system.window, 1))
            )
        self._seen: tuple[object, Linearisation] | None = None
        self._updated = False

    def foresee(self, evidence: Evidence) -> Moments:
        expected, by_state, by_noise = self._measurements(evidence)
        variance = row_dots(by_state, times(by_state, self.covariance)) + row_dots(by_noise, by_noise)
        return Moments(expected, np.sqrt(variance))

    def perturb(self, shift: Array, spread: sparse.csr_array) -> None:
        size, noise = len(self.mean), self.step.by_noise
        wider = (
            sparse.hstack([noise, spread], format="csr")
            if sparse.issparse(noise)
            else np.hstack([noise, dense(spread)])
        )
        self.step, self._seen = self.step._replace(by_noise=wider), None
        variance = row_dots(spread, spread)
        self.mean += shift[:size]
        self._variance += variance[:size]
        self.output_mean[0] += shift[size:]
        self.output_variance[0] += variance[size:]

    def update(self, evidence: Evidence) -> None:
        size, (_, step_by_state, step_by_noise) = len(self.mean), self.step
        moves, kicks = step_by_state[:size], step_by_noise[:size]
        gains, earlier_gains, surprise = self._gains(evidence)
        self.mean += gains[:size] @ surprise
        self.output_mean[0] += gains[size:] @ surprise
        self.output_variance[0] -= row_dots(gains[size:], gains[size:])

        past = []
        if evidence.depth > 1:
            newest = times(moves, self._carried[size:].T).T + dense(step_by_noise[size:] @ kicks.T)
            past.append(newest - gains[size:] @ gains[:size].T)
        for age, with_state in enumerate(self.past_covariance[: evidence.depth - 1], start=1):
            gain = with_state @ earlier_gains
            self.output_mean[age] += gain @ surprise
            self.output_variance[age] -= row_dots(gain, gain)
            if age < evidence.depth - 1:
                past.append(times(moves, with_state.T).T - gain @ gains[:size].T)
        self.past_covariance = past
        covariance = times(moves, self._carried[:size].T)
        covariance += gram(kicks)
        covariance -= gains[:size] @ gains[:size].T
        self.covariance, self._updated = self._repaired(covariance), True

    def state(self) -> Moments:
        between_steps = getattr(self, "_updated", True)
        return Moments(self.mean.copy(), np.sqrt(np.diag(self.covariance) if between_steps else self._variance))

    def outputs(self, age: int) -> Moments:
        return Moments(self.output_mean[age].copy(), np.sqrt(np.maximum(self.output_variance[age], 0)))

    def _measurements(self, evidence: Evidence) -> Linearisation:
        if self._seen is None or self._seen[0] is not evidence.expect:
            self._seen = (evidence.expect, self.linearise_measurements(evidence.expect))
        return self._seen[1]

    def _gains(self, evidence: Evidence) -> tuple[Array, Array, Array]:
        """The innovations, made white: their covariance with the step's values, their slope, and themselves."""
        if not len(evidence.values):
            return np.empty((len(self.step.values), 0)), np.empty((len(self.mean), 0)), np.empty(0)
        expected, by_state, by_noise = self._measurements(evidence)
        innovation = times(by_state, times(by_state, self.covariance).T) + gram(by_noise)
        innovation[np.diag_indices_from(innovation)] += (
            evidence.variances + JITTER * np.diag(innovation) + TINY_VARIANCE
        )
        lower = linalg.cholesky(innovation, lower=True, check_finite=False)
        whiten = linalg.solve_triangular(lower, np.eye(len(lower)), lower=True, check_finite=False).T
        with_values = times(self.step.by_state, times(by_state, self.covariance).T) + dense(
            self.step.by_noise @ by_noise.T
        )
        return with_values @ whiten, by_state.T @ whiten, (evidence.values - expected) @ whiten

    def _repaired(self, covariance: Array) -> Array:
        """Symmetric and positive definite despite rounding, and no wider than means anything."""
        variance = np.maximum(np.diag(covariance), 0)
        shrink = np.minimum(self.system.widest_sd / np.sqrt(variance + TINY_VARIANCE), 1)
        covariance += covariance.T.copy()
        covariance *= 0.5 if shrink.min() == 1 else 0.5 * np.outer(shrink, shrink)
        covariance[np.diag_indices_from(covariance)] = variance * shrink**2 * (1 + JITTER) + TINY_VARIANCE
        return covariance
