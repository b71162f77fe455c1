"""Checks of filters, on a random walk whose exact answers can be worked out by hand."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from roadfuse.core import checkpoint
from roadfuse.core.contracts.filter import Evidence, Moments, System
from roadfuse.networks.arrays import Array
from roadfuse.testing.subject import Subject, require

TOLERANCE_SD = 0.3  # room for the sampling error of some two hundred members


class _Walk(System):
    """x+ = x + w, and the output is the new state."""

    noise_size, window = 1, 3
    places = output_places = np.zeros(1, np.int64)
    widest_sd = np.full(1, np.inf)

    def advance(self, states: Array, noise: Array, rng: np.random.Generator | None = None) -> tuple[Array, Array]:
        moved = (states + noise).astype(states.dtype)
        return moved, moved.copy()


def _seen(*values: float) -> Evidence:
    """The latest output, measured with a variance of 3."""
    latest = np.zeros(len(values), np.int64)
    return Evidence(np.array(values), np.full(len(values), 3.0), lambda trail: trail(latest, latest), depth=2)


def _two_steps_on(subject: Subject) -> Any:
    """From a mean of 5 and a variance of 1, the variance has grown to 2 and then to 3."""
    chosen = subject.create(_Walk(), np.random.default_rng(0))
    chosen.start(np.array([5.0]), sparse.csr_array([[1.0]]))
    chosen.predict()
    chosen.update(_seen())
    chosen.predict()
    return chosen


def _require_near(belief: Moments, mean: float, variance: float, what: str) -> None:
    found, sd = (float(belief.mean[0]), float(belief.sd[0])), variance**0.5
    near = abs(found[0] - mean) < TOLERANCE_SD * sd and abs(found[1] - sd) < TOLERANCE_SD * sd
    require(near, f"{what} is {found[0]:.2f} ± {found[1]:.2f} where the Kalman filter has {mean:.2f} ± {sd:.2f}")


def predicts_as_kalman(subject: Subject) -> None:
    _require_near(_two_steps_on(subject).foresee(_seen(8)), 5, 3, "what it foresees")


def updates_as_kalman(subject: Subject) -> None:
    chosen = _two_steps_on(subject)
    chosen.update(_seen(8))
    _require_near(chosen.state(), 6.5, 1.5, "the state")
    _require_near(chosen.outputs(0), 6.5, 1.5, "the latest output")


def revises_the_past(subject: Subject) -> None:
    chosen = _two_steps_on(subject)
    chosen.update(_seen(8))
    _require_near(chosen.outputs(1), 6, 4 / 3, "the output one step back")


def can_be_perturbed(subject: Subject) -> None:
    chosen = _two_steps_on(subject)
    chosen.perturb(np.full(2, 4.0), sparse.csr_array(np.full((2, 1), 3.0)))
    _require_near(chosen.foresee(_seen(8)), 9, 12, "what it foresees after `perturb`")
    chosen.update(_seen())
    _require_near(chosen.state(), 9, 12, "the state after `perturb`")


def resumes_from_its_memory(subject: Subject) -> None:
    original, restored = _two_steps_on(subject), subject.create(_Walk(), np.random.default_rng(0))
    original.update(_seen(8))
    checkpoint.restore(restored, checkpoint.save(original))
    for chosen in (original, restored):
        chosen.predict()
        chosen.update(_seen(4))
    same = np.array_equal([original.state(), original.outputs(1)], [restored.state(), restored.outputs(1)])
    require(same, "a restart changes its belief: name all that changes in `memory`, and draw only from `self.rng`")


CHECKS = {
    "filter": (predicts_as_kalman, updates_as_kalman, revises_the_past, can_be_perturbed, resumes_from_its_memory)
}
