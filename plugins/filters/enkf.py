"""The ensemble Kalman filter and fixed-lag smoother."""

from __future__ import annotations

from typing import Literal

import numpy as np
from pydantic import Field
from scipy import sparse

from roadfuse.core import settings
from roadfuse.core.contracts.filter import Evidence, Locality
from roadfuse.core.numerics.sparse_rows import Rows, rows_of
from roadfuse.networks.arrays import Array, kernel
from roadfuse.plugins.filters.members import PRECISION, SampleFilter


class EnsembleKalman(SampleFilter):
    """The ensemble Kalman filter, with a gain that fades with distance.

    Measurements are taken one by one, which for independent errors equals one batch and costs time in proportion
    to their number. Each moves a row by its regression on what the members expect of that measurement.
    """

    class Settings(settings.Settings):
        members: int | None = Field(None, ge=2, le=100_000)
        """The size of the ensemble. By default from 256 on a short road down to 64 on a long one."""
        analysis: Literal["square-root", "stochastic"] = "square-root"
        """`stochastic`, as in the paper, perturbs the measurements for each member, which adds sampling error."""
        localise: bool = True
        """Let a measurement correct only what is near it."""

    def update(self, evidence: Evidence) -> None:
        count = len(evidence.values)
        if not count:
            return
        local = evidence.locality if self.settings.localise else None
        places, output_places = self.system.places, self.system.output_places
        if local is None:
            local = Locality(sparse.csr_array(np.ones((1, count))), np.zeros(count, int), np.ones(evidence.depth))
            places, output_places = np.zeros_like(places), np.zeros_like(output_places)
        reach = rows_of(local.reach, PRECISION)
        errors = self.draw(count) if self.settings.analysis == "stochastic" else np.empty((0, 0), PRECISION)
        moves = _moves(self.expected(evidence), evidence.values, evidence.variances, errors, local.places, reach)
        _regress(self.members, places, reach, 1.0, *moves)
        for age in range(evidence.depth):
            _regress(self.ring[self.slot(age)], output_places, reach, float(local.fade[age]), *moves)


@kernel
def _moves(
    expected: Array, values: Array, variances: Array, errors: Array, places: Array, reach: Rows
) -> tuple[Array, Array]:
    """For each measurement: the members' deviations once the earlier ones are in, and their move per covariance."""
    count, members = expected.shape
    deviations, moves = np.zeros_like(expected), np.zeros_like(expected)
    for j in range(count):
        _regress(expected[j : j + 1], places[j : j + 1], reach, 1.0, deviations, moves)  # later ones are still zero
        mean = expected[j].astype(np.float64).mean()
        deviations[j] = expected[j] - mean
        total = (deviations[j] ** 2).sum() / (members - 1) + variances[j]
        if len(errors):
            surprise = values[j] - mean - deviations[j] - np.sqrt(variances[j]) * errors[j]
        else:
            surprise = values[j] - mean - deviations[j] / (1 + np.sqrt(variances[j] / total))
        moves[j] = surprise / (total * (members - 1))
    return deviations, moves


@kernel
def _regress(rows: Array, places: Array, reach: Rows, fade: float, deviations: Array, moves: Array) -> None:
    """By index, without views or calls, which would cost several times the arithmetic."""
    starts, near, weights = reach
    for i in range(len(rows)):
        for position in range(starts[places[i]], starts[places[i] + 1]):
            j, covariance = np.uint32(near[position]), rows.dtype.type(0)
            level = rows[i, 0]  # any level will do, as deviations sum to 0; this one spares digits
            for k in range(rows.shape[1]):
                covariance += (rows[i, k] - level) * deviations[j, k]
            covariance *= rows.dtype.type(fade * weights[position])
            for k in range(rows.shape[1]):
                rows[i, k] += covariance * moves[j, k]
