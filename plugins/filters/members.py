"""What the ensemble and particle filters share: a belief held as a sample of states."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from scipy import sparse, special

from roadfuse.core.contracts.filter import Evidence, Filter, Moments, System
from roadfuse.networks.arrays import Array, kernel

PRECISION = np.float32  # sampling error dwarfs rounding, and twice as many members fit a vector register
LANES = 16  # members in a vector register
USUAL_MEMBERS = (64, 256)
AFFORDABLE_VALUES = 60_000  # rows times members: up to here, a step's fixed costs outweigh the members'


class SampleFilter(Filter):
    """Equally weighted members, each with its own recent outputs in a ring."""

    memory = ("members", "ring", "newest")

    def __init__(self, settings: Any, system: System, rng: np.random.Generator) -> None:
        super().__init__(settings, system, rng)
        affordable = np.clip(AFFORDABLE_VALUES // len(system.places), *USUAL_MEMBERS)
        self.count: int = settings.members or int(affordable // LANES * LANES)
        self.members: Array = np.empty((0, self.count), PRECISION)
        self.ring: Array = np.empty((0, 0, self.count), PRECISION)
        self.newest = 0

    def start(self, mean: Array, spread: sparse.csr_array) -> None:
        self.members = (mean[:, None] + spread @ self.draw(spread.shape[1])).astype(PRECISION)

    def predict(self) -> None:
        self.members, outputs = self.system.advance(self.members, self.draw(self.system.noise_size), self.rng)
        if not len(self.ring):
            self.ring = np.repeat(outputs[None], self.system.window, axis=0)
        self.newest = (self.newest + 1) % self.system.window
        self.ring[self.newest] = outputs

    def foresee(self, evidence: Evidence) -> Moments:
        return Moments(*moments(self.expected(evidence)))

    def perturb(self, shift: Array, spread: sparse.csr_array) -> None:
        rows = np.flatnonzero((shift != 0) | (np.diff(spread.indptr) > 0))
        change = shift[rows, None] + spread[rows] @ self.draw(spread.shape[1])
        in_state = rows < len(self.members)
        self.members[rows[in_state]] += change[in_state]
        self.ring[self.newest, rows[~in_state] - len(self.members)] += change[~in_state]

    def state(self) -> Moments:
        return Moments(*moments(self.members))

    def outputs(self, age: int) -> Moments:
        return Moments(*moments(self.ring[self.slot(age)]))

    def slot(self, ages: Any) -> Any:
        return (self.newest - ages) % self.system.window

    def expected(self, evidence: Evidence) -> Array:
        return np.array(evidence.expect(lambda ages, rows: self.ring[self.slot(ages), rows]), PRECISION)

    def draw(self, rows: int) -> Array:
        """Standard normal draws with a mean of exactly zero, so that noise does not move the estimate."""
        bits = self.rng.bit_generator.random_raw(-(-rows * self.count // 4)).view(np.uint16)
        return _centred(bits[: rows * self.count].reshape(rows, self.count), _quantiles())


@cache
def _quantiles() -> Array:
    """Looking up 16 random bits is several times quicker than drawing a normal, and as good within four sigma."""
    return np.asarray(special.ndtri((np.arange(2**16) + 0.5) / 2**16), PRECISION)


@kernel
def _centred(bits: Array, quantiles: Array) -> Array:
    draws = np.empty(bits.shape, quantiles.dtype)
    for i in range(bits.shape[0]):
        total = quantiles.dtype.type(0)
        for k in range(bits.shape[1]):
            draws[i, k] = quantiles[bits[i, k]]
            total += draws[i, k]
        for k in range(bits.shape[1]):
            draws[i, k] -= total / quantiles.dtype.type(bits.shape[1])
    return draws


@kernel
def moments(sample: Array) -> tuple[Array, Array]:
    """The mean and standard deviation of each row."""
    rows, count = sample.shape
    mean, sd = np.empty(rows), np.empty(rows)
    for i in range(rows):
        total = squares = sample.dtype.type(0)
        for k in range(count):
            total += sample[i, k]
        centre = total / sample.dtype.type(count)
        for k in range(count):
            squares += (sample[i, k] - centre) * (sample[i, k] - centre)
        mean[i], sd[i] = centre, np.sqrt(squares / (count - 1))
    return mean, sd
