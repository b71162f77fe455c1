"""What the ensemble and particle filters share: a belief held as a sample of states."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from roadfuse.core.contracts.filter import Evidence, Filter, Moments, System
from roadfuse.core.numerics.draws import normal
from roadfuse.core.numerics.sparse_rows import Rows, rows_of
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
        self._foreseen: tuple[object, Array] | None = None  # `expect` and what it gave, until the members change

    def start(self, mean: Array, spread: sparse.csr_array) -> None:
        self.members = (mean[:, None] + spread @ self.draw(spread.shape[1])).astype(PRECISION)

    def predict(self) -> None:
        self.members, outputs = self.system.advance(self.members, self.draw(self.system.noise_size), self.rng)
        if not len(self.ring):
            self.ring = np.repeat(outputs[None], self.system.window, axis=0)
        self.newest = (self.newest + 1) % self.system.window
        self.ring[self.newest], self._foreseen = outputs, None

    def foresee(self, evidence: Evidence) -> Moments:
        self._foreseen = (evidence.expect, self.expected(evidence))
        return moments(self._foreseen[1])

    def perturb(self, shift: Array, spread: sparse.csr_array) -> None:
        _shake(self.members, self.ring[self.newest], shift, rows_of(spread), self.draw(spread.shape[1]))
        self._foreseen = None

    def state(self) -> Moments:
        return moments(self.members)

    def outputs(self, age: int) -> Moments:
        return moments(self.ring[self.slot(age)])

    def slot(self, ages: Any) -> Any:
        return (self.newest - ages) % self.system.window

    def expected(self, evidence: Evidence) -> Array:
        """What each member expects of the measurements. The caller may change it."""
        foreseen, self._foreseen = self._foreseen, None
        if foreseen and foreseen[0] is evidence.expect:
            return foreseen[1]
        return np.array(evidence.expect(self._trail), PRECISION, order="C")

    def draw(self, rows: int) -> Array:
        """Standard normal draws with a mean of exactly zero, so that noise does not move the estimate."""
        draws = normal(self.rng, rows, self.count)
        _centre(draws)
        return draws

    def _trail(self, ages: Array, rows: Array) -> Array:
        ages, rows = np.asarray(ages), np.asarray(rows)
        if ages.shape == rows.shape and not np.count_nonzero(ages):  # the usual case, and far quicker
            return np.asarray(self.ring[self.newest].take(rows, axis=0))
        return np.asarray(self.ring[self.slot(ages), rows])


def moments(sample: Array) -> Moments:
    """The mean and standard deviation of each row."""
    found = Moments(np.empty(len(sample)), np.empty(len(sample)))
    _moments(sample, *found)
    return found


@kernel
def _centre(draws: Array) -> None:
    for i in range(draws.shape[0]):
        total = draws.dtype.type(0)
        for k in range(draws.shape[1]):
            total += draws[i, k]
        for k in range(draws.shape[1]):
            draws[i, k] -= total / draws.dtype.type(draws.shape[1])


@kernel
def _shake(members: Array, outputs: Array, shift: Array, spread: Rows, draws: Array) -> None:
    starts, columns, values = spread
    for i in range(len(shift)):
        if shift[i] or starts[i + 1] > starts[i]:
            row = members[i] if i < len(members) else outputs[i - len(members)]
            for k in range(len(row)):
                row[k] += PRECISION(shift[i])
            for position in range(starts[i], starts[i + 1]):
                value, column = PRECISION(values[position]), columns[position]
                for k in range(len(row)):
                    row[k] += value * draws[column, k]


@kernel
def _moments(sample: Array, mean: Array, sd: Array) -> None:
    rows, count = sample.shape
    for i in range(rows):
        total = squares = sample.dtype.type(0)
        for k in range(count):
            total += sample[i, k]
        centre = total / sample.dtype.type(count)
        for k in range(count):
            squares += (sample[i, k] - centre) * (sample[i, k] - centre)
        mean[i], sd[i] = centre, np.sqrt(squares / (count - 1))
