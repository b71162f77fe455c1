"""How far each counter strays from what the vehicles explain, learned as the run goes."""

from __future__ import annotations

import numpy as np

from roadfuse.core.memory import Stateful
from roadfuse.networks.arrays import Array
from roadfuse.plugins.od.tracking_counts import Counts

LEAST_VARIANCE = 0.3  # vehicles^2: a vehicle on the edge of a period may fall on either side
FIRST, LEAST, MOST = (0.03, 0.03, 1e-4), (0.003, 0.003, 1e-6), (100.0, 100.0, 1.0)  # of the three sizes
WANDER_S = 600.0  # a queue, and the detours around it, last about this long
TRUSTED_COUNTS = 5.0  # with this many, a size moves halfway to what they say


class CountNoise(Stateful):
    """Three sizes for each sensor: miscounts, platoons that slip into the next period, and an error that wanders.

    The first two are variances per vehicle, and the last is a relative variance. A faulty counter thus loses its say.
    """

    memory = ("sizes",)

    def __init__(self, sensors: int) -> None:
        self.sizes = np.outer(FIRST, np.ones(sensors))

    def add_to(self, covariance: Array, counts: Counts, expected: Array) -> None:
        for sensor, own, shapes in self._shapes(counts, expected):
            covariance[np.ix_(own, own)] += np.tensordot(self.sizes[:, sensor], shapes, 1)
        covariance[np.diag_indices_from(covariance)] += LEAST_VARIANCE

    def learn(self, counts: Counts, expected: Array, precision: Array, pull: Array) -> None:
        """Move towards the sizes that make the counts likeliest. `pull` is the precision times the residuals."""
        for sensor, own, shapes in self._shapes(counts, expected):
            seen, due = shapes @ pull[own] @ pull[own], np.tensordot(shapes, precision[np.ix_(own, own)])
            change = (seen / due) ** (len(own) / (len(own) + TRUSTED_COUNTS))
            self.sizes[:, sensor] = np.clip(self.sizes[:, sensor] * change, LEAST, MOST)

    def _shapes(self, counts: Counts, expected: Array) -> list[tuple[int, Array, Array]]:
        """Each counter, its counts, and their covariance for a unit of each size."""
        shapes = []
        for sensor in np.unique(counts.sensor).tolist():
            own = np.flatnonzero(counts.sensor == sensor)
            vehicles, begin_s = expected[own] + 1, counts.begin_s[own]
            wander = np.outer(vehicles, vehicles) * np.exp(-abs(begin_s[:, None] - begin_s) / WANDER_S)
            slip = np.sqrt(np.outer(vehicles, vehicles)) * (np.eye(len(own)) - np.eye(len(own), k=1))
            shapes.append((sensor, own, np.stack([np.diag(vehicles), slip + slip.T, wander])))
        return shapes
