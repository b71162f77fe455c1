"""What the extended and unscented filters share: a Gaussian belief, updated through a linearisation of each step."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from roadfuse.core.contracts.filter import Evidence, Filter, Linearisation, Moments, System, Trail
from roadfuse.core.numerics.turning import mirror
from roadfuse.networks.arrays import Array
from roadfuse.plugins.filters.products import (
    Matrix,
    add_gram,
    beside,
    by_rows,
    dense,
    forms,
    parted,
    sandwich,
    squares,
    taken,
    times,
)

# By bytes in a value. Relative: above rounding and far below any real variance, it keeps covariances positive definite.
JITTER = {8: 1e-10, 4: 1e-6}
TINY_VARIANCE = 1e-14


class Slopes(NamedTuple):
    """Some values, and their derivatives by the state before the step and by the step's noise."""

    values: Array
    by_state: Matrix
    by_noise: Matrix


class GaussianFilter(Filter):
    """The Kalman filter and fixed-lag smoother for (x+, o) = values + A dx + B w.

    Outputs share the step's noise with the state, which is the correlated form of the adaptive METANET paper.
    They never join the covariance: earlier ones keep their own variance and their covariance with the state.
    A measurement that looks back is taken to see the same deviation at every age.
    The covariance has the precision of A: passes over it are most of the work, and single precision halves them.
    """

    memory = ("mean", "covariance", "output_mean", "output_variance", "past_covariance")

    def __init__(self, settings: Any, system: System, rng: np.random.Generator) -> None:
        super().__init__(settings, system, rng)
        self.mean: Array = np.empty(0)
        self.covariance: Array = np.empty((0, 0))
        self.output_mean: Array = np.empty((0, 0))  # by age
        self.output_variance: Array = np.empty((0, 0))
        self.past_covariance: list[Array] = []  # by age: of the outputs with the state
        self._spare: Array = np.empty((0, 0))  # for the next covariance: new memory of that size is slow to come by
        self._seen: tuple[object, Slopes, Array] | None = None
        self._updated = True

    @abstractmethod
    def linearise_step(self) -> Linearisation:
        """The step from the present belief."""

    @abstractmethod
    def linearise_measurements(self, expect: Callable[[Trail], Array]) -> Slopes:
        """The measurements, for the present belief."""

    def widened(self, seen: Slopes) -> Slopes | None:
        """The latest measurements' slopes once the step has more noise, if that is cheaper than finding them anew."""
        return None

    def start(self, mean: Array, spread: sparse.csr_array) -> None:
        covariance = add_gram(np.zeros((len(mean),) * 2), taken(spread.tocoo().tocsr()))
        self.mean, self.covariance = np.array(mean, float), self._repaired(covariance)

    def predict(self) -> None:
        """`covariance` stays that of the earlier state until the update, which needs it."""
        step, size = self.linearise_step(), len(self.mean)
        self.step = Slopes(step.values, taken(step.by_state), taken(step.by_noise))
        precision = np.dtype(np.float32 if step.by_state.dtype == np.float32 else float)
        self.covariance = self.covariance.astype(precision, copy=False)
        if step.before is not None:
            add_gram(self.covariance, taken(step.before))
        if (self._spare.shape, self._spare.dtype) != (self.covariance.shape, precision):
            self._spare = np.zeros_like(self.covariance)
        moves, outputs = parted(self.step.by_state, size)
        sandwich(moves, self.covariance, self._spare)
        variance = np.concatenate([self._spare.diagonal(), forms(outputs, self.covariance)])
        variance += squares(self.step.by_noise)
        self.mean, self._variance = self.step.values[:size].copy(), variance[:size]
        for name, newest in (("output_mean", self.step.values[size:]), ("output_variance", variance[size:])):
            older = getattr(self, name)
            setattr(
                self, name, np.vstack([newest, older[:-1]]) if len(older) else np.tile(newest, (self.system.window, 1))
            )
        self._seen, self._updated = None, False

    def foresee(self, evidence: Evidence) -> Moments:
        seen, with_earlier = self._measurements(evidence)
        variance = np.einsum("ij,ij->i", dense(seen.by_state, with_earlier.dtype), with_earlier) + squares(
            seen.by_noise
        )
        return Moments(seen.values, np.sqrt(variance))

    def perturb(self, shift: Array, spread: sparse.csr_array) -> None:
        size, added = len(self.mean), taken(spread)
        self.step = self.step._replace(by_noise=beside(self.step.by_noise, added))
        if self._seen and not shift[size:].any() and (wider := self.widened(self._seen[1])):
            self._seen = (self._seen[0], wider, self._seen[2])
        else:
            self._seen = None
        variance = squares(added)
        self.mean += shift[:size]
        self._variance += variance[:size]
        self.output_mean[0] += shift[size:]
        self.output_variance[0] += variance[size:]

    def update(self, evidence: Evidence) -> None:
        size = len(self.mean)
        (moves, outputs), (kicks, output_kicks) = parted(self.step.by_state, size), parted(self.step.by_noise, size)
        gains, earlier_gains, surprise = self._gains(evidence)
        self.mean += gains[:size] @ surprise
        self.output_mean[0] += gains[size:] @ surprise
        self.output_variance[0] -= squares(gains[size:])

        past = []
        if evidence.depth > 1:
            carried = times(moves, self.covariance).T  # the earlier state's covariance with the new one
            newest = times(outputs, carried) + times(output_kicks, dense(kicks).T)
            past.append(newest - gains[size:] @ gains[:size].T)
        for age, with_state in enumerate(self.past_covariance[: evidence.depth - 1], start=1):
            gain = with_state @ earlier_gains
            self.output_mean[age] += gain @ surprise
            self.output_variance[age] -= squares(gain)
            if age < evidence.depth - 1:
                past.append(times(moves, with_state.T).T - gain @ gains[:size].T)
        self.past_covariance = past
        covariance = add_gram(self._spare, kicks)
        if len(surprise):  # in place, and only the lower triangle
            syrk = linalg.get_blas_funcs("syrk", [covariance])
            covariance = syrk(-1.0, gains[:size].T, 1.0, covariance.T, trans=1, overwrite_c=True).T
        self._spare, self.covariance, self._updated = self.covariance, self._repaired(covariance), True

    def state(self) -> Moments:
        return Moments(self.mean.copy(), np.sqrt(np.diag(self.covariance) if self._updated else self._variance))

    def outputs(self, age: int) -> Moments:
        return Moments(self.output_mean[age].copy(), np.sqrt(np.maximum(self.output_variance[age], 0)))

    def _measurements(self, evidence: Evidence) -> tuple[Slopes, Array]:
        """Their slopes, and their covariance with the earlier state."""
        if self._seen is None or self._seen[0] is not evidence.expect:
            seen = self.linearise_measurements(evidence.expect)
            self._seen = (evidence.expect, seen, times(seen.by_state, self.covariance))
        return self._seen[1:]

    def _gains(self, evidence: Evidence) -> tuple[Array, Array, Array]:
        """The innovations, made white: their covariance with the step's values, their slope, and themselves."""
        if not len(evidence.values):
            return np.empty((len(self.step.values), 0)), np.empty((len(self.mean), 0)), np.empty(0)
        seen, with_earlier = self._measurements(evidence)
        precision = self.covariance.dtype
        with_earlier, noise = by_rows(with_earlier.T), by_rows(dense(seen.by_noise, precision).T)
        innovation = np.asarray(times(seen.by_state, with_earlier) + times(seen.by_noise, noise), float)
        innovation[np.diag_indices_from(innovation)] += (
            evidence.variances + JITTER[precision.itemsize] * np.diag(innovation) + TINY_VARIANCE
        )
        lower = linalg.cholesky(innovation, lower=True, check_finite=False)
        whiten = linalg.lapack.dtrtri(lower, lower=True)[0].T
        with_values = times(self.step.by_state, with_earlier)
        with_values += times(self.step.by_noise, noise)
        gains = linalg.get_blas_funcs("trmm", dtype=precision)(
            1.0, whiten.T, with_values.T, lower=True, overwrite_b=True
        ).T
        earlier_gains = dense(seen.by_state).T @ whiten if self.past_covariance else np.empty(0)
        return gains, earlier_gains, (evidence.values - seen.values) @ whiten

    def _repaired(self, covariance: Array) -> Array:
        """From its lower triangle: positive definite despite rounding, and no wider than means anything."""
        mirror(covariance)
        variance = np.maximum(np.diag(covariance), 0)
        shrink = np.minimum(self.system.widest_sd / np.sqrt(variance + TINY_VARIANCE), 1)
        wide = np.flatnonzero(shrink < 1)
        covariance[wide] *= shrink[wide, None]
        covariance[:, wide] *= shrink[wide]
        np.fill_diagonal(covariance, variance * shrink**2 * (1 + JITTER[covariance.itemsize]) + TINY_VARIANCE)
        return covariance
