"""Traversals laid onto cells."""

from __future__ import annotations

import numpy as np

from roadfuse.core.measurements import Traversals
from roadfuse.networks.arrays import Array
from roadfuse.networks.cells import Cells
from roadfuse.networks.network import Place


def paths(measured: Traversals, cells: Cells) -> list[tuple[Array, Array]]:
    """The cells that each crosses and the metres in them; none where no way leads from its start to its end."""
    starts = map(Place, measured.link.tolist(), measured.offset_m.tolist())
    ends = map(Place, measured.to_link.tolist(), measured.to_offset_m.tolist())
    return [cells.between(start, end) for start, end in zip(starts, ends, strict=True)]


class Trips:
    """`cells` and `metres` list the paths end to end; `trip` says whose each is, and `starts` where each begins."""

    def __init__(self, measured: Traversals, cells: Cells) -> None:
        self.measured = measured
        crossed, metres = zip(*paths(measured, cells), strict=True)
        counts = [len(path) for path in crossed]
        self.cells: Array = np.concatenate(crossed)
        self.metres: Array = np.concatenate(metres)
        self.trip: Array = np.repeat(np.arange(len(counts)), counts)
        self.starts: Array = np.r_[0, np.cumsum(counts)]
        self.middle: Array = self.cells[(self.starts[:-1] + self.starts[1:]) // 2]
        self.length_m = self.total(self.metres)
        self.speed_kmh: Array = 3.6 * self.length_m / measured.duration_s

    def total(self, by_cell: Array) -> Array:
        """Sums over each trip's cells."""
        return np.add.reduceat(by_cell, self.starts[:-1], axis=0)
