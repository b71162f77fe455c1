"""Kriging in space and time from each target's nearest data, so that the cost grows in line with the road."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from roadfuse.core.measurements import NO_SENSOR
from roadfuse.networks.arrays import Array, kernel

CANDIDATES = 3  # times as many data as are wanted, on each side along the road, are those to choose from
LANES = 8  # values in a vector register
FARTHEST_M = 30_000.0
LEVEL_VARIANCE = 900.0  # of the unknown mean: large, so that the data settle it


class Covariance(NamedTuple):
    """Waves that travel at `wave_ms`, slow changes over a wide area, and each place's and station's own offset."""

    wave_ms: float
    wave_sd: float
    wave_length_m: float
    wave_time_s: float
    broad_sd: float
    broad_length_m: float
    broad_time_s: float
    place_sd: float
    place_length_m: float
    station_sd: float


class Points(NamedTuple):
    """Data in order of `x_m`, or targets."""

    x_m: Array
    time_s: Array
    station: Array


@kernel
def krige(
    data: Points,
    values: Array,
    noise: Array,
    targets: Points,
    starts: Array,
    left_out: Array,
    shape: Covariance,
    most: int,
) -> tuple[Array, Array]:
    """Estimates of each row of `values` at the targets, and their variance; NaN where no data are near.

    The targets `starts[b, 0]:starts[b, 1]` share their neighbours, among which is never datum `left_out[b]`.
    """
    estimates, variances = np.full((len(values), len(targets.x_m)), np.nan), np.full(len(targets.x_m), np.nan)
    prior = shape.wave_sd**2 + shape.broad_sd**2 + shape.place_sd**2 + LEVEL_VARIANCE
    for block in range(len(starts)):
        first, end = starts[block, 0], starts[block, 1]
        near = _nearest(
            data, targets.x_m[first], targets.x_m[end - 1], targets.time_s[first], left_out[block], shape, most
        )
        count, wanted = len(near), end - first
        if not count:
            continue
        # One table holds the data's covariances, then theirs with the targets, then their values. Eliminating its
        # rows is Cholesky's factorisation, and whitens the further columns on the way.
        points = Points(
            np.concatenate((data.x_m[near], targets.x_m[first:end])),
            np.concatenate((data.time_s[near], targets.time_s[first:end])),
            np.concatenate((data.station[near], targets.station[first:end])),
        )
        values_at = count + wanted
        table, levels = np.zeros((count, -(-(values_at + len(values)) // LANES) * LANES)), np.empty(len(values))
        _covariances(points, shape, table)
        for row in range(len(values)):
            levels[row] = values[row][near].mean()
            table[:, values_at + row] = values[row][near] - levels[row]
        for i in range(count):
            table[i, i] += noise[near[i]]
        _eliminate(table)
        for target in range(wanted):
            variance = prior + shape.station_sd**2 * (targets.station[first + target] != NO_SENSOR)
            for i in range(count):
                variance -= table[i, count + target] ** 2
            variances[first + target] = max(variance, 0.0)
            for row in range(len(values)):
                estimate = levels[row]
                for i in range(count):
                    estimate += table[i, count + target] * table[i, values_at + row]
                estimates[row, first + target] = estimate
    return estimates, variances


@kernel
def _nearest(
    data: Points, from_m: float, to_m: float, time_s: float, left_out: int, shape: Covariance, most: int
) -> Array:
    """The data most alike to any point of a stretch: on a wave through it, or else just close by."""
    low = max(np.searchsorted(data.x_m, from_m) - CANDIDATES * most, np.searchsorted(data.x_m, from_m - FARTHEST_M))
    high = min(np.searchsorted(data.x_m, to_m) + CANDIDATES * most, np.searchsorted(data.x_m, to_m + FARTHEST_M))
    distance = np.empty(high - low)
    half_m = (to_m - from_m) / 2
    for i in range(low, high):
        dx, dt = data.x_m[i] - from_m - half_m, data.time_s[i] - time_s
        gap_m, off_wave_s = (
            max(abs(dx) - half_m, 0.0),
            max(abs(dt - dx / shape.wave_ms) - half_m / abs(shape.wave_ms), 0.0),
        )
        on_wave = gap_m / shape.wave_length_m * 2 + off_wave_s / shape.wave_time_s / 2
        distance[i - low] = min(on_wave, gap_m / shape.wave_length_m * 3 + abs(dt) / shape.wave_time_s / 2)
    if low <= left_out < high:
        distance[left_out - low] = np.inf
    limit = min(np.partition(distance, most - 1)[most - 1], 1e300) if len(distance) > most else 1e300
    near = np.concatenate((np.flatnonzero(distance < limit), np.flatnonzero(distance == limit)))
    return np.asarray(low + near[:most])


@kernel
def _covariances(points: Points, shape: Covariance, table: Array) -> None:
    """Of as many points as the table has rows with all the points."""
    per_wave_m, per_wave_s, pace = 1 / shape.wave_length_m, 1 / shape.wave_time_s, 1 / shape.wave_ms
    per_broad_m, per_broad_s, per_place_m = 1 / shape.broad_length_m, 1 / shape.broad_time_s, 1 / shape.place_length_m
    all_m, all_s, stations = points
    for i in range(len(table)):
        x_m, time_s, station, out = all_m[i], all_s[i], stations[i], table[i]
        own = shape.station_sd**2 * (station != NO_SENSOR)
        for j in range(len(all_m)):
            dx, dt = all_m[j] - x_m, all_s[j] - time_s
            along, across, far, long = (
                dx * per_wave_m,
                (dt - dx * pace) * per_wave_s,
                dx * per_broad_m,
                dt * per_broad_s,
            )
            wave, broad = np.sqrt(along * along + across * across), np.sqrt(far * far + long * long)
            out[j] = (
                shape.wave_sd**2 * (1 + wave) * _decay(wave)
                + shape.broad_sd**2 * _decay(broad)
                + shape.place_sd**2 * _decay(abs(dx) * per_place_m)
                + own * (stations[j] == station)
                + LEVEL_VARIANCE
            )


@kernel
def _decay(distance: float) -> float:
    """exp(-distance) to about 1e-5, in arithmetic that vectorises."""
    x = min(distance, 30.0) / 64
    y = 1 - x * (1 - x * (0.5 - x / 6))
    for _ in range(6):
        y *= y
    return y


@kernel
def _eliminate(table: Array) -> None:
    """Turn the rows into those of Cholesky's upper factor. What lies left of the diagonal is left meaningless."""
    width, row = np.uint64(table.shape[1]), np.empty(table.shape[1])
    for i in range(len(table)):
        start = np.uint64(i // LANES * LANES)  # unsigned indices need no check for negatives, so the loops vectorise
        for column in range(start, width):
            row[column] = table[i, column]
        for k in range(i):
            factor = table[k, i]
            for column in range(start, width):
                row[column] -= factor * table[k, column]
        scale = 1 / np.sqrt(max(row[i], 1e-6))
        for column in range(start, width):
            table[i, column] = row[column] * scale
