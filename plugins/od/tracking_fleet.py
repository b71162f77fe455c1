"""The window's vehicles as groups, each of which divides at random among the pairs of its origin."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse

from roadfuse.core.contracts.od import Window
from roadfuse.core.od.layout import table
from roadfuse.networks.arrays import Array

Matrix: TypeAlias = sparse.csr_array
SURE = 0.99  # a device's trip is taken as known above this chance


def indicator(columns: Array, width: int, values: Array | float = 1.0) -> Matrix:
    """One value in each row."""
    rows = len(columns)
    return sparse.csr_array((np.broadcast_to(values, rows).astype(float), columns, np.arange(rows + 1)), (rows, width))


@dataclass(frozen=True)
class Groups:
    """A cell is a group's part that goes to one pair: `trips` are expected there.

    A group of n vehicles is multinomial. `closure` is (n - var n) / n^2: 1/n where n is known, 0 where it is Poisson.
    """

    group: Array
    pair: Array
    interval: Array
    trips: Array
    closure: Array

    @cached_property
    def sums(self) -> Matrix:
        """Adds up the cells of each group, weighted by their trips."""
        return indicator(self.group, len(self.closure), self.trips).T.tocsr()

    @cached_property
    def known_closure(self) -> Array:
        return np.asarray(1 / np.maximum(np.bincount(self.group, self.trips, len(self.closure)), 1e-9))

    def covariance(self, left: Matrix, right: Matrix, closure: Array) -> Matrix:
        """Of two sets of sums over the vehicles. A row says what a vehicle in that cell adds to each."""
        own = left.T.tocsr() @ (sparse.diags_array(self.trips) @ right)
        return own - (self.sums @ left).T.tocsr() @ (sparse.diags_array(closure) @ (self.sums @ right))


class Fleet:
    """The cells are those of the untracked vehicles, by slot and pair, and then those of the tracked devices.

    A device that may have come from several origins is a fraction of a device from each.
    """

    def __init__(self, window: Window, weights: Array, level: Array, draw: Array) -> None:
        """`weights` are the pairs' relative demands by slot, and `level` and `draw` are as in the `Belief`."""
        self.window, tracks, entries = window, window.tracks, window.entries
        layout, candidates = tracks.layout, tracks.candidates
        slots, pairs = weights.shape
        origins, origin_of, per_interval = len(layout.origins), layout.origin_of_pair, slots // window.intervals
        split = layout.split(weights)
        self.passes = layout.passes @ sparse.diags_array(np.isin(np.arange(len(draw)), window.counts.sensor) * 1.0)
        self.route_share = layout.within_pair(tracks.route_share * np.exp(self.passes @ draw))
        visible = np.bincount(layout.pair, self.route_share * tracks.visible)
        self._seen_split = layout.split(split * visible + 1e-12)

        slot = np.clip((candidates.depart_s - window.start_s) // window.slot_s, 0, slots - 1).astype(int)
        pair, origin = layout.pair[candidates.path], layout.origin[candidates.path]
        devices = entries.vehicles.mean(axis=0) * entries.equipped + 1e-6
        self.chance = candidates.posterior(devices[origin] * split[slot, pair] * self.route_share[candidates.path])
        _, first, self.cell = np.unique(candidates.trip * pairs + pair, return_index=True, return_inverse=True)
        _, lead, device = np.unique((candidates.trip * origins + origin)[first], return_index=True, return_inverse=True)
        self._slot, self._origin, self._trip = (each[first[lead]] for each in (slot, origin, candidates.trip))
        self._device, self._pair, self._chance = device, pair[first], np.bincount(self.cell, self.chance, len(first))
        self._mass = np.bincount(device, self._chance, len(lead))

        tracked = table(self._slot, self._origin, self._mass, (slots, origins))
        scale = np.where(entries.metered, 1.0, np.exp(level))
        unseen = np.where(entries.counted, _remainder(entries.vehicles - tracked), entries.vehicles - entries.tracked)
        self.unseen: Array = np.maximum(unseen, 0) * scale
        self.unseen_split = layout.split(split * (1 - 0.99 * entries.equipped[origin_of] * visible))
        closure = (self.unseen - np.minimum(entries.variance * scale, self.unseen)) / np.maximum(self.unseen, 1e-9) ** 2
        cohort = (np.arange(slots)[:, None] * origins + origin_of).ravel()
        self.cohort_cells = len(cohort)
        self.groups = Groups(
            group=np.append(cohort, slots * origins + device),
            pair=np.append(np.tile(np.arange(pairs), slots), self._pair),
            interval=np.append(np.repeat(np.arange(slots), pairs), self._slot[device]) // per_interval,
            trips=np.append(self.unseen[:, origin_of] * self.unseen_split, self._chance),
            closure=np.append(closure, 1 / np.maximum(self._mass, 1e-9)),
        )

    @property
    def sure(self) -> Array:
        """By cell, the trips that are known."""
        return np.append(np.zeros(self.cohort_cells), self._chance * (self._chance > SURE))

    def response(self, sums: Matrix) -> Matrix:
        """How sums over the vehicles change with the log weight of each pair, and the log level of each origin."""
        groups, layout = self.groups, self.window.tracks.layout
        origin = layout.origin_of_pair[groups.pair]
        unmeasured = ~self.window.entries.metered[origin] & (np.arange(len(origin)) < self.cohort_cells)
        by_split = groups.covariance(sums, indicator(groups.pair, len(layout.pairs)), groups.known_closure)
        by_level = sums.T @ indicator(origin, len(layout.origins), groups.trips * unmeasured)
        return sparse.hstack([by_split, by_level], format="csr")

    def devices_between(self, since_s: float, from_s: float, to_s: float) -> Array:
        """Whether each device was first sighted between two times.

        Those that left before `since_s` are left out: only the ones with long trips were there to be seen.
        """
        first_s = self.window.tracks.trips.first_s[self._trip]
        left_s = self.window.start_s + (self._slot + 0.5) * self.window.slot_s
        return np.asarray((from_s <= first_s) & (first_s < to_s) & (left_s > since_s))

    def route_evidence(self, chosen: Array) -> tuple[Array, Array]:
        """The gradient and information, in the counters' draws, of the ways that the chosen devices took."""
        layout, path = self.window.tracks.layout, self.window.tracks.candidates.path
        cells = np.flatnonzero(chosen[self._device])
        by_cell = indicator(self.cell, len(self._chance), self.chance / self._chance[self.cell]).T.tocsr()[cells]
        by_pair = indicator(layout.pair, len(layout.pairs), self.route_share).T @ self.passes
        scores = (by_cell @ self.passes[path]).toarray() - by_pair.toarray()[self._pair[cells]]
        return self._chance[cells] @ scores, (scores.T * self._chance[cells]) @ scores

    def split_evidence(self, chosen: Array) -> tuple[Array, Array]:
        """The gradient and information, in the pairs' log weights, of where the chosen devices went."""
        layout = self.window.tracks.layout
        devices = table(self._slot, self._origin, self._mass * chosen, self.unseen.shape)
        expected = devices[:, layout.origin_of_pair] * self._seen_split
        pairs, chance = len(layout.pairs), self._chance * chosen[self._device]
        gradient = np.bincount(self._pair, chance, pairs) - expected.sum(axis=0)
        # What a device of known destination would tell, less the doubt that remains about its destination.
        roots = sparse.csr_array(
            (chance / np.sqrt(self._mass[self._device]), (self._device, self._pair)), (len(self._mass), pairs)
        )
        observed = (roots.T @ roots).toarray() - np.diag(gradient)
        information = np.zeros((pairs, pairs))
        for block in layout.blocks:
            values, vectors = linalg.eigh(observed[block, block] - expected[:, block].T @ self._seen_split[:, block])
            information[block, block] = (vectors * np.maximum(values, 0)) @ vectors.T
        return gradient, information


def _remainder(surplus: Array) -> Array:
    """Where a slot has more devices than counted vehicles, they were counted in the slot before, or else after."""
    surplus = surplus.copy()
    for slots, others in ((slice(1, None), slice(-1)), (slice(-1), slice(1, None))):
        moved = np.minimum(np.maximum(-surplus[slots], 0), np.maximum(surplus[others], 0))
        surplus[slots] += moved
        surplus[others] -= moved
    return surplus
