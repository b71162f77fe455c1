"""Filters, and the little that they know of what they estimate."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from roadfuse.core.contracts.plugin import Plugin
from roadfuse.networks.arrays import Array

if TYPE_CHECKING:
    from scipy import sparse

Trail = Callable[[Array, Array], Array]
"""Given ages (0 is the latest step) and rows, one pair for each value wanted: those outputs, for a batch."""


class Linearisation(NamedTuple):
    """A step without noise, and its derivatives. Rows are the next state followed by the outputs.

    Noise that adds to the state before the step is cheaper given as such: its covariance is `before @ before.T`.
    If `by_state` is in single precision, a filter may keep its covariance so too.
    """

    values: Array
    by_state: sparse.csr_array | Array
    by_noise: sparse.csr_array | Array
    before: sparse.csr_array | None = None


class System(ABC):
    """(x+, o) = f(x, w): the next state and the step's outputs, from a state and standard normal noise.

    Batches are columns. Measurements see only the outputs of the last `window` steps. Each row of the state and the
    outputs has a place, by which `Locality` knows it. `widest_sd` bounds the spread that still means something.
    """

    noise_size: int
    window: int
    places: Array  # of the state's rows
    output_places: Array
    widest_sd: Array

    @abstractmethod
    def advance(self, states: Array, noise: Array, rng: np.random.Generator | None = None) -> tuple[Array, Array]:
        """One step, in the precision of `states`. An `rng` allows further noise that `noise` cannot express."""

    def linearise(self, state: Array) -> Linearisation | None:
        """The derivatives at a state, or None to leave them to finite differences."""
        return None


class Locality(NamedTuple):
    """How far measurements reach, for filters whose far correlations are chance."""

    reach: sparse.csr_array  # places by measurements, 0 to 1
    places: Array  # of the measurements
    fade: Array  # by age, 0 to 1


@dataclass(frozen=True)
class Evidence:
    """y = h(o) + v: measured `values`, with independent errors of `variances`, and h as `expect`.

    The update also revises the outputs of earlier steps, up to `depth` steps in all.
    """

    values: Array
    variances: Array
    expect: Callable[[Trail], Array]
    depth: int = 1
    locality: Locality | None = None


class Moments(NamedTuple):
    mean: Array
    sd: Array


class Filter(Plugin):
    """Carries a belief about a system's state forward, and corrects it by measurements."""

    kind = "filter"
    memory: ClassVar[tuple[str, ...]] = ("rng",)

    def __init__(self, settings: Any, system: System, rng: np.random.Generator) -> None:
        super().__init__(settings)
        self.system, self.rng = system, rng

    @abstractmethod
    def start(self, mean: Array, spread: sparse.csr_array) -> None:
        """Believe that the state has this mean and the covariance `spread @ spread.T`."""

    @abstractmethod
    def predict(self) -> None:
        """Take one step. Before the first, outputs of any age are those of the first."""

    @abstractmethod
    def foresee(self, evidence: Evidence) -> Moments:
        """What the belief expects the measurements to read, without their own errors."""

    @abstractmethod
    def perturb(self, shift: Array, spread: sparse.csr_array) -> None:
        """Between `predict` and `update`, move and widen the belief. Rows are the state, then the latest outputs."""

    @abstractmethod
    def update(self, evidence: Evidence) -> None:
        """Correct the belief. Called once after each `predict`, if need be with no values."""

    @abstractmethod
    def state(self) -> Moments:
        """The belief about the state."""

    @abstractmethod
    def outputs(self, age: int) -> Moments:
        """The belief about the outputs of the step `age` steps back."""
