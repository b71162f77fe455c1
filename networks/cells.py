"""The network cut into cells for a traffic model."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from roadfuse.networks.arrays import Array, remembering
from roadfuse.networks.corridors import Corridors
from roadfuse.networks.network import Network, Place

MERGE_LENGTH_M = 150.0  # vehicles join at the end of an acceleration lane, which maps seldom show
SHORTEST_CELL = 0.75  # of the length asked for; a shorter corridor is modelled as this long, to keep the time step
SLIVER_M = 0.5  # a cell edge this near to a link's end is moved onto it


class Pieces(NamedTuple):
    """The parts that links and cells have in common, in driving order. They cover every link."""

    link: Array
    start_m: Array
    end_m: Array
    cell: Array


class Connections(NamedTuple):
    """Ways from one cell into another, sorted by `source`.

    Cell i's ways out are `out_start[i]:out_start[i + 1]`, and its ways in are `inward[in_start[i]:in_start[i + 1]]`.
    `priority` is a way's share of its target's supply when that is short.
    """

    source: Array
    target: Array
    priority: Array
    out_start: Array
    in_start: Array
    inward: Array
    entries: Array  # cells with no way in
    exits: Array  # cells with no way out
    junctions: Array  # cells with any way in or out that is not the sole link between cell i and cell i + 1


class Cells:
    """Each corridor is cut into equal cells that ignore link ends, so a short link changes neither step nor flow.

    A cell takes its lanes, speed and capacity (NaN where the map has none) from the link that fills most of it.
    Its middle is at `x_m` along its corridor, or `offset_m` along `link`. `span_m` is its length on the road, and
    `length_m` its length for a model.
    """

    def __init__(self, network: Network, corridors: Corridors, cell_m: float) -> None:
        self.network, self.corridors = network, corridors
        self.counts: Array = np.maximum(np.round(corridors.length_m / cell_m), 1).astype(np.int64)
        self.first: Array = np.cumsum(self.counts) - self.counts
        self.corridor: Array = np.repeat(np.arange(len(self.counts)), self.counts)
        self.span_m: Array = (corridors.length_m / self.counts)[self.corridor]
        self.length_m: Array = np.maximum(self.span_m, SHORTEST_CELL * cell_m)
        self.x_m: Array = (np.arange(len(self)) - self.first[self.corridor] + 0.5) * self.span_m
        self.is_ramp: Array = corridors.is_ramp[self.corridor]
        self.link, self.offset_m = self.place_at(self.corridor, self.x_m)
        self.pieces = pieces = self._pieces()
        longest_first = np.lexsort([pieces.start_m - pieces.end_m, pieces.cell])
        main_pieces = longest_first[np.searchsorted(pieces.cell[longest_first], np.arange(len(self)))]
        links = [network.links[link] for link in pieces.link[main_pieces]]
        self.lanes: Array = np.array([link.lanes for link in links], float)
        self.free_speed_kmh: Array = np.array([link.free_speed_kmh for link in links], float)
        self.capacity_vphpl: Array = np.array([link.capacity_vphpl or np.nan for link in links], float)
        self.connections = self._connections()
        self.between = lru_cache(maxsize=10_000)(self._between)
        self._holding = remembering(self._nearest)

    def __len__(self) -> int:
        return len(self.corridor)

    def place_at(self, corridor: Array, x_m: Array) -> tuple[Array, Array]:
        """The links and offsets at distances along corridors."""
        links = np.empty(len(x_m), np.int64)
        for index, (road, x) in enumerate(zip(corridor, x_m, strict=True)):
            chain = self.corridors.links[road]
            links[index] = chain[max(int(np.searchsorted(self.corridors.start_m[chain], x, side="right")) - 1, 0)]
        return links, x_m - self.corridors.start_m[links]

    def at(self, links: Array, offsets_m: Array) -> Array:
        """The cells that hold some places."""
        links, offsets_m = np.asarray(links, np.int64), np.asarray(offsets_m, float)
        is_flat = links.ndim == offsets_m.ndim == 1
        return self._holding(links, offsets_m).copy() if is_flat else self._nearest(links, offsets_m)

    def around(self, links: Array, offsets_m: Array) -> tuple[Array, Array, Array]:
        """For interpolating between cell middles: the cells before and after each place, and the second's weight."""
        corridor, x_m = self.corridors.locate(links, offsets_m)
        first, last = self.first[corridor], self.counts[corridor] - 1
        position = np.minimum(np.maximum(x_m / self.span_m[first] - 0.5, 0), last)
        left = position.astype(np.int64)
        return first + left, first + np.minimum(left + 1, last), position - left

    def along(self, links: Sequence[int], start_m: float = 0.0, end_m: float = np.inf) -> tuple[Array, Array]:
        """The cells of a path in order, and the metres driven in each. The offsets are on its first and last link."""
        cells: list[int] = []
        metres: list[float] = []
        for number, link in enumerate(links):
            low, high = start_m if number == 0 else 0.0, end_m if number == len(links) - 1 else np.inf
            for cell, piece_start, piece_end in self._on_link[link]:
                if (driven := min(piece_end, high) - max(piece_start, low)) <= 0:
                    continue
                if cells and cells[-1] == cell:
                    metres[-1] += driven
                else:
                    cells.append(cell)
                    metres.append(driven)
        return np.array(cells, np.int64), np.array(metres)

    def distances(self, limit_m: float) -> sparse.csr_array:
        """Road distances, with or against the traffic, between cells within a limit. A cell is 1 m from itself."""
        source, target = self.connections.source, self.connections.target
        hops = (self.span_m[source] + self.span_m[target]) / 2
        graph = sparse.csr_array((hops, (source.astype(np.int32), target.astype(np.int32))), (len(self), len(self)))
        blocks = []
        for cells in np.array_split(np.arange(len(self)), len(self) // 256 + 1):  # so that the work grows with the road
            near = np.flatnonzero(np.isfinite(dijkstra(graph, False, cells, limit=limit_m, min_only=True)))
            metres = dijkstra(graph[near][:, near], False, np.searchsorted(near, cells), limit=limit_m)
            rows, columns = np.nonzero(np.isfinite(metres))
            entries = np.maximum(metres[rows, columns], 1.0), (rows.astype(np.int32), near[columns].astype(np.int32))
            blocks.append(sparse.csr_array(entries, (len(cells), len(self))))
        return sparse.vstack(blocks, format="csr")

    def _nearest(self, links: Array, offsets_m: Array) -> Array:
        left, right, share = self.around(links, offsets_m)
        return np.where(share < 0.5, left, right)

    def _between(self, start: Place, end: Place) -> tuple[Array, Array]:
        return self.along(self.network.path(start, end), start.offset_m, end.offset_m)

    def _pieces(self) -> Pieces:
        self._on_link: dict[int, list[tuple[int, float, float]]] = {}
        for corridor, chain in enumerate(self.corridors.links):
            first, count = int(self.first[corridor]), int(self.counts[corridor])
            span_m = self.span_m[first]
            for link in chain:
                start_m, length_m = self.corridors.start_m[link], self.network.length_m[link]
                inner = np.arange(np.ceil(start_m / span_m), (start_m + length_m) / span_m) * span_m - start_m
                edges = np.r_[0.0, inner[(inner > SLIVER_M) & (inner < length_m - SLIVER_M)], length_m]
                cells = first + np.minimum((start_m + (edges[1:] + edges[:-1]) / 2) // span_m, count - 1).astype(int)
                self._on_link[link] = list(zip(cells.tolist(), edges[:-1].tolist(), edges[1:].tolist(), strict=True))
        rows = [(link, start, end, cell) for link, pieces in self._on_link.items() for cell, start, end in pieces]
        return Pieces(*(np.array(column) for column in zip(*rows, strict=True)))

    def _connections(self) -> Connections:
        ways = {(cell, cell + 1) for cell in np.flatnonzero(np.diff(self.corridor) == 0).tolist()}
        following = {pair for chain in self.corridors.links for pair in pairwise(chain)}
        ways |= {self._junction(*turn) for turn in self.network.turns.edges if turn not in following}
        source, target = np.array(sorted(ways), np.int64).reshape(-1, 2).T.copy()
        # A ramp's vehicles force their way in, so it has the weight of the road that it joins.
        weight = self.lanes[np.where(self.is_ramp[source], target, source)]
        inward, edges = np.argsort(target, kind="stable"), np.arange(len(self) + 1)
        out_start, in_start = np.searchsorted(source, edges), np.searchsorted(target[inward], edges)
        priority = weight / np.bincount(target, weight, len(self))[target]
        entries, exits = np.flatnonzero(np.diff(in_start) == 0), np.flatnonzero(np.diff(out_start) == 0)
        plain = (target == source + 1) & (np.diff(out_start)[source] == 1) & (np.diff(in_start)[target] == 1)
        junctions = np.unique(np.r_[source[~plain], target[~plain]])
        return Connections(source, target, priority, out_start, in_start, inward, entries, exits, junctions)

    def _junction(self, leaving: int, joining: int) -> tuple[int, int]:
        """The cells that a turn between corridors connects: those at the cell edges nearest to its node."""
        corridors, links = self.corridors, self.network.links

        def edge(link: int, x_m: float, low: int) -> int:
            corridor = corridors.of_link[link]
            first = self.first[corridor]
            return int(first + np.clip(round(x_m / self.span_m[first]) - low, 0, self.counts[corridor] - 1))

        chain = corridors.links[corridors.of_link[joining]]
        position = chain.index(joining)
        must_merge = position > 0 and links[joining].lanes <= links[chain[position - 1]].lanes
        shift_m = MERGE_LENGTH_M if must_merge and links[leaving].facility == "ramp" else 0.0
        end_m = corridors.start_m[leaving] + links[leaving].length_m
        return edge(leaving, end_m, 1), edge(joining, corridors.start_m[joining] + shift_m, 0)
