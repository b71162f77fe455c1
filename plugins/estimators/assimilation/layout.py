"""Where on the road the unknown parameters sit."""

from __future__ import annotations

import numpy as np

from roadfuse.networks.arrays import Array
from roadfuse.networks.cells import Cells

SHORTEST_STRETCH_M = 300.0  # sensors closer than this share a boundary
HIDDEN_SPACING_M = 1500.0  # a blockage may be anywhere; it is sought about this often along a stretch


class Layout:
    """Stretches run between sensors, and each has one fundamental diagram.

    By cell, `stretch` is its stretch; by stretch, `first` and `middle` are cells. `bottlenecks` are the cells whose
    capacity may dip, and `mapped` says which of them the map gives a reason for. `branches` are the connections
    that leave the main way at a diverge. By stretch, `has_open_ramp` tells of a ramp with no sensor.
    """

    def __init__(self, cells: Cells, sensor_links: Array, sensor_offsets_m: Array) -> None:
        self.first = _boundaries(cells, sensor_links, sensor_offsets_m)
        sizes = np.diff(np.r_[self.first, len(cells)])
        self.stretch: Array = np.repeat(np.arange(len(sizes)), sizes)
        self.middle: Array = self.first + sizes // 2
        self.length_m: Array = np.add.reduceat(cells.span_m, self.first)

        ways = cells.connections
        merges = np.flatnonzero(np.diff(ways.in_start) > 1)
        drops = 1 + np.flatnonzero((np.diff(cells.lanes) < 0) & (np.diff(cells.corridor) == 0))
        mapped = np.r_[merges, drops, ways.exits]
        parts = np.maximum(np.round(self.length_m / HIDDEN_SPACING_M), 1).astype(int)
        # A queue that has not reached the upstream sensor yet is likelier the further downstream its cause is.
        hidden = [
            first + int((part + 2 / 3) * size / count)
            for first, size, count in zip(self.first, sizes, parts, strict=True)
            for part in range(count)
        ]
        candidates = np.unique(np.r_[mapped, hidden])
        self.bottlenecks: Array = candidates[~cells.is_ramp[candidates]]
        self.mapped: Array = np.isin(self.bottlenecks, mapped)

        watched = np.isin(cells.corridor, cells.corridors.of_link[sensor_links])
        self.has_open_ramp: Array = np.zeros(len(sizes), bool)
        for ramp_end, road_end in ((ways.source, ways.target), (ways.target, ways.source)):
            self.has_open_ramp[self.stretch[road_end[cells.is_ramp[ramp_end] & ~watched[ramp_end]]]] = True

        straight_on = cells.corridor[ways.source] == cells.corridor[ways.target]
        by_rank = np.lexsort([-cells.lanes[ways.target], ~straight_on, ways.source])
        self.branches: Array = np.sort(by_rank[1:][np.diff(ways.source[by_rank]) == 0])


def _boundaries(cells: Cells, links: Array, offsets_m: Array) -> Array:
    """The first cell of each stretch."""
    _, after, _ = cells.around(links, offsets_m)
    firsts = set(cells.first.tolist())
    previous_m = dict.fromkeys(range(len(cells.first)), 0.0)
    for cell in np.unique(after[~cells.is_ramp[after]]).tolist():
        corridor, x_m = cells.corridor[cell], cells.x_m[cell] - cells.span_m[cell] / 2
        if min(x_m - previous_m[corridor], cells.corridors.length_m[corridor] - x_m) >= SHORTEST_STRETCH_M:
            firsts.add(cell)
            previous_m[corridor] = x_m
    return np.array(sorted(firsts))
