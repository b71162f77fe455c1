"""What the counters on the way should read, found by driving virtual vehicles through the travel times."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from roadfuse.core.contracts.od import Window
from roadfuse.core.od.layout import Layout
from roadfuse.core.od.timing import LEVELS, TICK_S
from roadfuse.networks.arrays import Array, kernel
from roadfuse.plugins.od.tracking_fleet import Fleet, Matrix, indicator

DRIVERS = 1024  # virtual drivers, each with a pace on every step of a path
DRIVERS_PER_VEHICLE, FEWEST_DRIVERS, MOST_DRIVERS, DRIVERS_PER_DEVICE = 8, 16, 160, 4
HABIT = 0.5  # the share of the variance of a driver's pace that is the same all the way
JITTER_S = 1.5  # between a reader's and a counter's idea of when a vehicle passed


@dataclass(frozen=True)
class Counts:
    """Each counter's readings summed over periods, newest first.

    `index[sensor, second]` is the count that covers that second after `since_s`, or -1.
    """

    sensor: Array
    begin_s: Array
    vehicles: Array
    since_s: float
    index: Array

    @classmethod
    def of(cls, window: Window, period_s: float, sensors: int, origin_s: float) -> Counts:
        readings, since_s = window.counts, window.complete_s
        period = np.ceil((readings.known_s - origin_s) / period_s - 1e-6).astype(int)
        _, first, count = np.unique(period * sensors + readings.sensor, return_index=True, return_inverse=True)
        begin_s = readings.time_s[first]  # the readings are in order of sensor and time
        order = np.lexsort((readings.sensor[first], -begin_s))[: (begin_s >= since_s).sum()]
        number = np.full(len(first), -1)
        number[order] = np.arange(len(order))
        index = np.full((sensors, int(window.end_s - since_s) + 1), -1, np.int32)
        spans = np.round([readings.time_s - since_s, readings.known_s - since_s]).astype(int).T
        for sensor, (from_s, to_s), each in zip(readings.sensor, spans.tolist(), number[count].tolist(), strict=True):
            if each >= 0:
                index[sensor, from_s:to_s] = each
        vehicles = np.bincount(count, readings.value * readings.duration_s / 3600)[order]
        return cls(readings.sensor[first[order]], begin_s[order], vehicles, since_s, index)


def hits(fleet: Fleet, counts: Counts, origin_s: float) -> tuple[Matrix, Array, Array]:
    """The chance that a vehicle of each cell is in each count, the counts' covariance, and their response to draws."""
    window, tracks, groups = fleet.window, fleet.window.tracks, fleet.groups
    layout, candidates, trips = tracks.layout, tracks.candidates, tracks.trips
    counter = np.where(np.isin(layout.sensor, counts.sensor), layout.sensor, -1)
    last_counter = ((counter[layout.pieces] >= 0) * np.arange(1, layout.pieces.shape[1] + 1)).max(axis=1)

    # A run is a cohort's vehicles on one path, or a device on one of its candidate paths.
    order, shared = _branching(layout)
    slot, rank = np.nonzero(fleet.unseen[:, layout.origin[order]] > 0)
    path, vehicles = order[rank], fleet.unseen[slot, layout.origin[order[rank]]]
    cell = np.append(slot * len(layout.pairs) + layout.pair[path], fleet.cohort_cells + fleet.cell)
    within = np.append(fleet.route_share[path], fleet.chance / groups.trips[fleet.cohort_cells + fleet.cell])
    depart_s = window.start_s + slot * window.slot_s
    drivers = np.clip(DRIVERS_PER_VEHICLE * vehicles, FEWEST_DRIVERS, MOST_DRIVERS).astype(int)
    seed = np.round((depart_s - origin_s) / window.slot_s).astype(int) * 211 + layout.origin[path] * 89
    runs, devices = np.append(path, candidates.path), len(candidates.trip)
    chances, columns, edges, products = _drive(
        runs,
        np.append(depart_s, candidates.depart_s),
        groups.trips[cell] * within,
        np.append(shared[rank], np.zeros(devices, int)),
        np.append(drivers, np.full(devices, DRIVERS_PER_DEVICE)),
        np.append(seed, (trips.first_s[candidates.trip] * 7).astype(int)) % DRIVERS,
        np.append(np.full(len(path), -1), candidates.trip),
        (trips.edges, trips.sensor, trips.time_s),
        (layout.pieces, layout.steps, last_counter, layout.step_at, counter),
        (tracks.timing.quantiles_s, tracks.timing.start_s, window.slot_s),
        _drivers(layout.pieces.shape[1]),
        (counts.index, counts.since_s, len(counts.sensor)),
    )
    by_run = sparse.csr_array((chances, columns, edges), (len(cell), len(counts.sensor)))
    means = sparse.csr_array((within, (cell, np.arange(len(cell)))), (len(groups.trips), len(cell)))
    by_cell = means @ by_run
    by_group = groups.sums @ by_cell
    between = (by_group.T.tocsr() @ (sparse.diags_array(groups.closure) @ by_group)).toarray()
    passes = fleet.passes
    by_path = by_run.T @ indicator(runs, len(layout.paths), groups.trips[cell] * within)
    by_draw = by_path @ passes - (by_cell.T * groups.trips) @ (means @ indicator(runs, len(layout.paths)) @ passes)
    return by_cell, products + products.T - between, by_draw.toarray()


@lru_cache(maxsize=1)
def _branching(layout: Layout) -> tuple[Array, Array]:
    """The paths in an order that keeps common beginnings together, and the steps each shares with the one before."""
    order = np.lexsort(layout.pieces.T[::-1])
    same = layout.pieces[order[1:]] == layout.pieces[order[:-1]]
    return order, np.append(0, same.cumprod(axis=1).sum(axis=1))


@lru_cache(maxsize=1)
def _drivers(steps: int) -> tuple[Array, Array]:
    """By step and driver: the level of its pace, and its jitter. Any run of drivers is a fair sample of habits.

    They are points of an integration rule rather than random draws, and so are the same for every seed.
    """
    habit = ndtri((np.arange(DRIVERS + MOST_DRIVERS) * (np.sqrt(5) - 1) / 2 + 0.5) % 1)
    whim, jitter = np.random.default_rng(0).standard_normal((2, steps, len(habit)))
    level = LEVELS * ndtr(np.sqrt(HABIT) * habit + np.sqrt(1 - HABIT) * whim)
    return np.minimum(level, LEVELS - 1).astype(np.uint8), JITTER_S * jitter


@kernel
def _drive(
    paths: Array, depart_s: Array, vehicles: Array, shared: Array, drivers: Array, seeds: Array, trips: Array,
    passages: tuple[Array, Array, Array], roads: tuple[Array, Array, Array, Array, Array],
    timing: tuple[Array, float, float], habits: tuple[Array, Array], counts: tuple[Array, float, int],
) -> tuple[Array, Array, Array, Array]:  # fmt: skip
    """Each run's chance of each count as sparse rows, and half the expected products of the counts a vehicle is in.

    The runs of a cohort have the same drivers, so the steps `shared` with the run before are not driven again.
    """
    pieces, steps, last_counter, step_at, counter = roads
    (quantiles_s, start_s, slot_s), (levels, jitter_s), (index, since_s, size) = timing, habits, counts
    depth = pieces.shape[1] + 1
    clock_s, sighted_s = np.empty((depth, MOST_DRIVERS)), np.empty(depth)
    counted = np.empty((depth, MOST_DRIVERS), np.int64)  # by counter passed and driver: the count that it is in
    passed, top = np.zeros(depth, np.int64), np.zeros(depth, np.int64)  # by step: counters and stacked chances so far
    stack_column, stack_chance = np.empty(depth * MOST_DRIVERS, np.int32), np.empty(depth * MOST_DRIVERS)
    columns, chances = (
        np.empty(8 * len(paths) + len(stack_column), np.int32),
        np.empty(8 * len(paths) + len(stack_column)),
    )
    edges, products, tally, done = np.zeros(len(paths) + 1, np.int32), np.zeros((size, size)), np.zeros(size), 0
    for run, path in enumerate(paths):
        trip, many, seed = trips[run], drivers[run], seeds[run]
        first, last = min(shared[run], done), last_counter[path] if trip < 0 else steps[path]
        done = max(first, last)
        if first == 0:
            for driver in range(many):
                clock_s[0, driver] = depart_s[run] + (slot_s * (driver + 0.5) / many if trip < 0 else 0.0)
        if trip >= 0:
            _sightings_by_step(passages, trip, step_at[path], sighted_s)
        anchor = 0
        for step in range(first, last):
            piece = pieces[path, step]
            for driver in range(many):
                tick = min(max(int((clock_s[step, driver] - start_s) / TICK_S), 0), quantiles_s.shape[1] - 1)
                clock_s[step + 1, driver] = (
                    clock_s[step, driver] + quantiles_s[piece, tick, levels[step, seed + driver]]
                )
            if trip >= 0 and sighted_s[step] > -np.inf:  # stretch the way since the last sighting to meet this one
                for driver in range(many):
                    from_s = clock_s[anchor, driver]
                    stretch = (sighted_s[step] - from_s) / max(clock_s[step + 1, driver] - from_s, 1e-6)
                    for between in range(anchor + 1, step + 1):
                        clock_s[between, driver] = from_s + stretch * (clock_s[between, driver] - from_s)
                    clock_s[step + 1, driver] = sighted_s[step]
                anchor = step + 1

        for step in range(first, last):
            sensor, before, height = counter[pieces[path, step]], passed[step], top[step]
            if sensor >= 0:
                through, later = vehicles[run], run + 1
                while later < len(paths) and shared[later] > step:
                    through, later = through + vehicles[later], later + 1
                for driver in range(many):
                    second = clock_s[step + 1, driver] + jitter_s[step, seed + driver] - since_s
                    count = index[sensor, int(second)] if 0 <= second < index.shape[1] else -1
                    counted[before, driver] = count
                    if count >= 0:
                        if tally[count] == 0:
                            stack_column[height], height = count, height + 1
                        tally[count] += 1 / many
                        products[count, count] += through / many / 2
                        for earlier in range(before):
                            if counted[earlier, driver] >= 0:
                                products[count, counted[earlier, driver]] += through / many
                for place in range(top[step], height):
                    stack_chance[place], tally[stack_column[place]] = tally[stack_column[place]], 0.0
            passed[step + 1], top[step + 1] = before + (sensor >= 0), height

        at, height = edges[run], top[last]
        if at + height > len(columns):
            columns, chances = np.concatenate((columns, columns)), np.concatenate((chances, chances))
        for place in range(height):
            columns[at + place], chances[at + place] = stack_column[place], stack_chance[place]
        edges[run + 1] = at + height
    return chances[: edges[-1]], columns[: edges[-1]], edges, products


@kernel
def _sightings_by_step(passages: tuple[Array, Array, Array], trip: int, step_at: Array, sighted_s: Array) -> None:
    edges, sensors, times_s = passages
    sighted_s[:], at = -np.inf, -1
    for passage in range(edges[trip], edges[trip + 1]):
        if step_at[sensors[passage]] > at:
            at = step_at[sensors[passage]]
            sighted_s[at] = times_s[passage]
