"""What the ensemble and particle filters share: a belief held as a sample of states."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from roadfuse.core.contracts.filter import Evidence, Filter, Moments, System
from roadfuse.networks.arrays import Array, kernel

PRECISION = np.float32  # sampling error dwarfs rounding, and twice as many members fit a vector register


class SampleFilter(Filter):
    """Equally weighted members, each with its own recent outputs in a ring."""

    memory = ("members", "ring", "newest")

    def __init__(self, settings: Any, system: System, rng: np.random.Generator) -> None:
        super().__init__(settings, system, rng)
        self.count: int = settings.members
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
        draws = self.rng.standard_normal((rows, self.count), PRECISION)
        draws -= draws.mean(axis=1, keepdims=True)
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
