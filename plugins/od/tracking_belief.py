"""What is believed of the quantities that last: each origin's split, its level, and each counter's bias."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from roadfuse.core.memory import Stateful
from roadfuse.core.od.layout import Layout
from roadfuse.networks.arrays import Array

# The kinds of effect. Their standard deviations (of logs) start as below, and are then learned.
KNOWN_PAIR, UNKNOWN_PAIR, ABSENT_PAIR, DESTINATION, NEW_DESTINATION, LEVEL, DRAW, BIAS = range(8)
FIRST_SD = np.array([0.4, 0.7, 1.5, 0.1, 1.0, 0.5, 0.3, 0.03])
FIRST_SD_WEIGHT = 3.0  # in effects that are known exactly
TAIL = 2.0  # an effect beyond this many standard deviations is given a wider prior of its own
LEVEL_DRIFT, DRAW_DRIFT, BIAS_DRIFT = 0.3, 0.2, 0.01  # random walks, per square root of an hour
LONGEST_STEP = 1.0  # of a log in one update, which is as far as the linearisation holds


@dataclass(frozen=True)
class Evidence:
    """A Gaussian likelihood around the present mean: the gradient of its log, and the information."""

    gradient: Array
    information: Array

    def __add__(self, other: Evidence) -> Evidence:
        return Evidence(self.gradient + other.gradient, self.information + other.information)


class Belief(Stateful):
    """`mean` holds a log factor for each pair, one for each origin, and two for each sensor: its draw, by which paths
    past it gain on the others of their pairs, and its bias.

    The evidence that has left the window is kept apart from the prior. It fades as the quantities drift, so the belief
    returns to the prior where nothing is measured, and the prior's widths can be learned as the run goes.
    """

    memory = ("mean", "variance", "_effects", "_sd", "_information", "_pull")

    def __init__(self, layout: Layout, sensors: int, split_drift: float) -> None:
        pairs, origins = len(layout.pairs), len(layout.origins)
        edges = np.cumsum([0, pairs, origins, sensors, sensors]).tolist()
        self.pairs, self.levels, self.draws, self.biases = (slice(*ends) for ends in pairwise(edges))
        self._drift = np.repeat([split_drift, LEVEL_DRIFT, DRAW_DRIFT, BIAS_DRIFT], np.diff(edges)) ** 2 / 3600
        size = edges[-1]
        # Each quantity has an effect of its own, and the pairs to one destination share another.
        _, destination = np.unique([pair[1] for pair in layout.pairs], return_inverse=True)
        shared = sparse.csr_array((np.ones(pairs), (np.arange(pairs), destination)), (size, destination.max() + 1))
        self._mixing = sparse.hstack([sparse.eye_array(size), shared], format="csr")
        self.mean, self.variance = np.zeros(size), np.zeros(size)
        self._effects, self._sd = np.zeros(self._mixing.shape[1]), FIRST_SD.copy()
        self._information, self._pull = np.zeros((size, size)), np.zeros(size)

    def keep(self, leaving: Evidence) -> None:
        """Take evidence that will not be in the window at the next update."""
        self._pull = self._pull + leaving.gradient + leaving.information @ self.mean
        self._information = self._information + leaving.information

    def update(self, window: Evidence, in_history: Array | None, step_s: float) -> tuple[Array, Array]:
        """Let `step_s` pass, and take one Newton step with the evidence that is still in the `window`.

        Gives the step, and a matrix R such that R R' is the covariance.
        """
        self._fade(self._drift * step_s)
        mixing, kind = self._mixing, self._kinds(in_history)
        prior = np.maximum(self._sd[kind], abs(self._effects) / TAIL) ** 2
        information = mixing.T @ (mixing.T @ (self._information + window.information)).T + np.diag(1 / prior)
        gradient = mixing.T @ (self._pull - self._information @ self.mean + window.gradient) - self._effects / prior
        root = linalg.lapack.dtrtri(linalg.cholesky(information, check_finite=False))[0]
        move = root @ (gradient @ root)
        move *= LONGEST_STEP / max(abs(mixing @ move).max(), LONGEST_STEP)

        self._effects = self._effects + move
        # MacKay's rule: the effects' squares, over how many of them the evidence has settled.
        settled = np.bincount(kind, 1 - (root**2).sum(axis=1) / prior, len(FIRST_SD))
        squares = np.bincount(kind, np.minimum(abs(self._effects), 2 * TAIL * self._sd[kind]) ** 2, len(FIRST_SD))
        self._sd = np.sqrt((squares + FIRST_SD_WEIGHT * FIRST_SD**2) / (settled + FIRST_SD_WEIGHT))
        root = mixing @ root
        self.mean, self.variance = mixing @ self._effects, (root**2).sum(axis=1)
        return mixing @ move, root

    def _kinds(self, in_history: Array | None) -> Array:
        kind = np.full(len(self._effects), NEW_DESTINATION if in_history is None else DESTINATION)
        kind[self.pairs] = UNKNOWN_PAIR if in_history is None else np.where(in_history, KNOWN_PAIR, ABSENT_PAIR)
        kind[self.levels], kind[self.draws], kind[self.biases] = LEVEL, DRAW, BIAS
        return kind

    def _fade(self, variance: Array) -> None:
        """The likelihood of the quantities after a random walk, from that of the quantities before it."""
        factor = linalg.cho_factor(self._information + np.diag(1 / variance), check_finite=False)
        lost = linalg.cho_solve(factor, self._information, check_finite=False).T
        self._pull = self._pull - lost @ self._pull
        information = self._information - lost @ self._information
        self._information = (information + information.T) / 2
