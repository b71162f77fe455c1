"""Kriging in space and time from each target's nearest data, so that the cost grows in line with the road."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from roadfuse.core.measurements import NO_SENSOR
from roadfuse.networks.arrays import Array, kernel

CANDIDATES = 160  # data on each side along the road from which the nearest are chosen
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
    factor, solved = np.empty((most, most)), np.empty((len(values) + 1, most))
    prior = shape.wave_sd**2 + shape.broad_sd**2 + shape.place_sd**2 + LEVEL_VARIANCE
    for block in range(len(starts)):
        first, last = starts[block, 0], starts[block, 1] - 1
        near = _nearest(
            data, targets.x_m[first], targets.x_m[last], targets.time_s[first], left_out[block], shape, most
        )
        count = len(near)
        if not count:
            continue
        chosen = Points(data.x_m[near], data.time_s[near], data.station[near])
        for i in range(count):  # Cholesky's factor, row by row
            _covariances(chosen, i + 1, chosen.x_m[i], chosen.time_s[i], chosen.station[i], shape, factor[i])
            _solve(factor, i, factor[i])
            factor[i, i] = np.sqrt(max(factor[i, i] + noise[near[i]] - _dot(factor[i], factor[i], i), 1e-6))
        levels = np.empty(len(values))
        for row in range(len(values)):
            levels[row] = values[row][near].mean()
            solved[row, :count] = values[row][near] - levels[row]
            _solve(factor, count, solved[row])
        weights = solved[-1]
        for target in range(first, last + 1):
            _covariances(
                chosen, count, targets.x_m[target], targets.time_s[target], targets.station[target], shape, weights
            )
            _solve(factor, count, weights)
            own = shape.station_sd**2 * (targets.station[target] != NO_SENSOR)
            variances[target] = max(prior + own - _dot(weights, weights, count), 0.0)
            for row in range(len(values)):
                estimates[row, target] = levels[row] + _dot(weights, solved[row], count)
    return estimates, variances


@kernel
def _nearest(
    data: Points, from_m: float, to_m: float, time_s: float, left_out: int, shape: Covariance, most: int
) -> Array:
    """The data most alike to any point of a stretch: on a wave through it, or else just close by."""
    low = max(np.searchsorted(data.x_m, from_m) - CANDIDATES, np.searchsorted(data.x_m, from_m - FARTHEST_M))
    high = min(np.searchsorted(data.x_m, to_m) + CANDIDATES, np.searchsorted(data.x_m, to_m + FARTHEST_M))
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
    near = low + (np.argsort(distance, kind="mergesort")[: most + 1])
    return np.asarray(near[near != left_out][:most])


@kernel
def _covariances(
    points: Points, count: int, x_m: float, time_s: float, station: int, shape: Covariance, out: Array
) -> None:
    for j in range(count):
        dx, dt = points.x_m[j] - x_m, points.time_s[j] - time_s
        wave = np.sqrt((dx / shape.wave_length_m) ** 2 + ((dt - dx / shape.wave_ms) / shape.wave_time_s) ** 2)
        broad = np.sqrt((dx / shape.broad_length_m) ** 2 + (dt / shape.broad_time_s) ** 2)
        same = (points.station[j] == station) & (station != NO_SENSOR)
        out[j] = (
            shape.wave_sd**2 * (1 + wave) * _decay(wave)
            + shape.broad_sd**2 * _decay(broad)
            + shape.place_sd**2 * _decay(abs(dx) / shape.place_length_m)
            + shape.station_sd**2 * same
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
def _solve(factor: Array, count: int, vector: Array) -> None:
    for i in range(count):
        vector[i] = (vector[i] - _dot(factor[i], vector, i)) / factor[i, i]


@kernel
def _dot(first: Array, second: Array, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += first[i] * second[i]
    return total
