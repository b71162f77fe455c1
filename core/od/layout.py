"""The zones, pairs and paths of a site as arrays."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from roadfuse.core.measurements import NO_SENSOR
from roadfuse.core.site import Site
from roadfuse.networks.arrays import Array
from roadfuse.networks.paths import ZonePath

SLOWEST_TRIP, SLOWEST_WAIT_S = 2.0, 420.0  # a trip takes at most this many times its free time, plus this


class Layout:
    """Links are cut at their sensors into pieces, and a path is a row of pieces.

    `origins` and `pairs` are sorted, so each origin's pairs stand together. `pieces[path, step]` is padded with piece
    0, which takes no time. A piece ends at `sensor[piece]`, if any. `step_at[path, sensor]` is -1 off the path.
    """

    def __init__(self, site: Site, paths: Sequence[ZonePath]) -> None:
        self.paths = tuple(paths)
        self.pairs = sorted({path.pair for path in paths})
        self.origins = sorted({origin for origin, _ in self.pairs})
        self.pair_index = {pair: index for index, pair in enumerate(self.pairs)}
        self.origin_of_pair: Array = np.searchsorted(np.array(self.origins, object), [pair[0] for pair in self.pairs])
        self.pair: Array = np.array([self.pair_index[path.pair] for path in paths])
        self.origin: Array = self.origin_of_pair[self.pair]
        self.share: Array = np.array([path.share for path in paths])

        of_link, self.free_s, self.sensor = _cut(site)
        self.link: Array = np.repeat([0, *range(len(of_link))], [1, *map(len, of_link)])  # of each piece
        rows = [[piece for link in path.links for piece in of_link[link]] for path in paths]
        self.steps: Array = np.array([len(row) for row in rows])
        self.pieces: Array = np.zeros((len(rows), self.steps.max()), np.int32)
        for index, row in enumerate(rows):
            self.pieces[index, : len(row)] = row
        path, step = np.nonzero(self.sensor[self.pieces] != NO_SENSOR)
        self.step_at: Array = np.full((len(rows), len(site.sensor_ids)), -1, np.int16)
        self.step_at[path, self.sensor[self.pieces[path, step]]] = step

    @cached_property
    def passes(self) -> sparse.csr_array:
        """1 where a path (row) passes a sensor (column)."""
        return sparse.csr_array(self.step_at >= 0, dtype=float)

    @cached_property
    def path_free_s(self) -> Array:
        return np.asarray(self.free_s[self.pieces].sum(axis=1))

    @property
    def longest_trip_s(self) -> float:
        return float(SLOWEST_TRIP * self.path_free_s.max() + SLOWEST_WAIT_S)

    @cached_property
    def blocks(self) -> list[slice]:
        """The pairs of each origin."""
        edges = np.searchsorted(self.origin_of_pair, np.arange(len(self.origins) + 1))
        return [slice(*edges[origin : origin + 2]) for origin in range(len(self.origins))]

    def by_origin(self, by_pair: Array) -> Array:
        """Sums over each origin's pairs, along the last axis."""
        return np.asarray(np.add.reduceat(by_pair, [block.start for block in self.blocks], axis=-1))

    def split(self, weights: Array) -> Array:
        """Positive weights of pairs, as shares of their origins."""
        return np.asarray(weights / self.by_origin(weights)[..., self.origin_of_pair])

    def within_pair(self, weights: Array) -> Array:
        """Positive weights of paths, as shares of their pairs."""
        return np.asarray(weights / np.bincount(self.pair, weights)[self.pair])


def _cut(site: Site) -> tuple[list[range], Array, Array]:
    """The pieces of each link, and each piece's free time and closing sensor."""
    marks = defaultdict(list)
    for sensor, (link, offset_m) in enumerate(zip(site.sensor_link.tolist(), site.sensor_offset_m, strict=True)):
        marks[link].append((min(offset_m, site.network.length_m[link]), sensor))
    of_link, free_s, sensors = [], [0.0], [NO_SENSOR]
    for index, road in enumerate(site.network.links):
        first, from_m = len(free_s), 0.0
        for to_m, sensor in [*sorted(marks[index]), (road.length_m, NO_SENSOR)]:
            free_s.append(3.6 * (to_m - from_m) / road.free_speed_kmh)
            sensors.append(sensor)
            from_m = to_m
        of_link.append(range(first, len(free_s)))
    return of_link, np.array(free_s), np.array(sensors)


def table(rows: Array, columns: Array, values: Array | float, shape: tuple[int, int]) -> Array:
    """The sums of the values by row and column."""
    sums = np.bincount(rows * shape[1] + columns, np.broadcast_to(values, rows.shape), shape[0] * shape[1])
    return sums.reshape(shape).astype(float, copy=False)


def on_simplex(values: Array, total: Array | float) -> Array:
    """The nearest rows that are not negative and add up to `total`."""
    falling = -np.sort(-values, axis=-1)
    levels = (falling.cumsum(axis=-1) - np.asarray(total)[..., None]) / np.arange(1, values.shape[-1] + 1)
    return np.asarray(np.maximum(values - levels.max(axis=-1, keepdims=True), 0.0))
