"""Kriging in space and time from each target's nearest data, so that the cost grows in line with the road."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from roadfuse.core.measurements import NO_SENSOR
from roadfuse.core.numerics.elementary import exp
from roadfuse.core.numerics.strips import STRIP_BYTES, fill_strip
from roadfuse.networks.arrays import Array, index, inlined, kernel

CANDIDATES = 3  # times as many data as are wanted, on each side along the road, are those to choose from
FARTHEST_M = 30_000.0
LEVEL_VARIANCE = 900.0  # of the unknown mean: large, so that the data settle it
LEAST_NOISE = 0.04  # a variance, well above what rounding adds to the covariances
HALVINGS = 20  # in the search for the nearest; distances that it has not told apart by then count as equal

real: Any = np.float32  # of the covariances; its rounding moves an estimate by about 0.001 km/h
LANES, STRIP = 16, STRIP_BYTES // 4  # values in a vector register, and in a strip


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
    if not len(starts):
        return estimates, variances
    prior = shape.wave_sd**2 + shape.broad_sd**2 + shape.place_sd**2 + LEVEL_VARIANCE
    # One table holds the data's covariances, then theirs with the targets, then their values. Eliminating its rows is
    # Cholesky's factorisation, and whitens the further columns on the way.
    width = -(-(most + (starts[:, 1] - starts[:, 0]).max() + len(values)) // STRIP) * STRIP
    table, points, levels = np.zeros((most, width), real), np.zeros((3, width), real), np.empty(len(values))
    for block in range(len(starts)):
        first, end = starts[block, 0], starts[block, 1]
        x_m, time_s = targets.x_m[first], targets.time_s[first]
        near = _nearest(data, x_m, targets.x_m[end - 1], time_s, left_out[block], shape, most)
        count, wanted = len(near), end - first
        if not count:
            continue
        for i in range(count):
            _put(points, i, data, near[i], x_m, time_s)
        for target in range(wanted):
            _put(points, count + target, targets, first + target, x_m, time_s)
        values_at = count + wanted
        _covariances(points, count, values_at, shape, table)
        for row in range(len(values)):
            levels[row] = 0.0
            for datum in near:
                levels[row] += values[row, datum] / count
            for i in range(count):
                table[i, values_at + row] = values[row, near[i]] - levels[row]
        for i in range(count):
            table[i, i] += max(noise[near[i]], LEAST_NOISE)
        _eliminate(table, count)
        for target in range(wanted):
            variance = prior + shape.station_sd**2 * (targets.station[first + target] != NO_SENSOR)
            for i in range(count):
                variance -= float(table[i, count + target]) ** 2
            variances[first + target] = max(variance, 0.0)
            for row in range(len(values)):
                estimate = levels[row]
                for i in range(count):
                    estimate += table[i, count + target] * table[i, values_at + row]
                estimates[row, first + target] = estimate
    return estimates, variances


@inlined
def _nearest(
    data: Points, from_m: float, to_m: float, time_s: float, left_out: int, shape: Covariance, most: int
) -> Array:
    """The data most alike to any point of a stretch: on a wave through it, or else just close by."""
    all_m, all_s, _ = data
    low = max(np.searchsorted(all_m, from_m) - CANDIDATES * most, np.searchsorted(all_m, from_m - FARTHEST_M))
    high = min(np.searchsorted(all_m, to_m) + CANDIDATES * most, np.searchsorted(all_m, to_m + FARTHEST_M))
    distance, half_m, near_m, near_s = np.empty(high - low), (to_m - from_m) / 2, all_m[low:high], all_s[low:high]
    for i in range(len(distance)):
        dx, dt = near_m[i] - from_m - half_m, near_s[i] - time_s
        gap_m, off_wave_s = (
            max(abs(dx) - half_m, 0.0),
            max(abs(dt - dx / shape.wave_ms) - half_m / abs(shape.wave_ms), 0.0),
        )
        on_wave = gap_m / shape.wave_length_m * 2 + off_wave_s / shape.wave_time_s / 2
        distance[i] = min(on_wave, gap_m / shape.wave_length_m * 3 + abs(dt) / shape.wave_time_s / 2)
    if low <= left_out < high:
        distance[left_out - low] = np.inf
    near = _least(distance, most)
    near += low
    return near


@kernel
def _least(values: Array, most: int) -> Array:
    """Where the least of the finite values are; of those that tie, the first. None may be negative."""
    inside, outside, sure = 0.0, np.inf, 0  # `sure` values are under the one limit, and enough under the other
    for _ in range(HALVINGS):
        limit, count = min(2 * inside + 4, (inside + outside) / 2), 0
        for i in range(len(values)):
            count += values[i] < limit
        if count > most:
            outside = limit
        else:
            inside, sure = limit, count
        if count == most:
            break
    places, count, spare = np.empty(len(values), np.int64), 0, most - sure
    for i in range(len(values)):
        places[count] = i
        ties = spare > 0 and inside <= values[i] < outside
        count, spare = count + (values[i] < inside) + ties, spare - ties
    return places[:count]


@kernel
def _put(points: Array, place: int, given: Points, which: int, x_m: float, time_s: float) -> None:
    """Counted from a place and a time nearby, so that few digits are enough."""
    points[0, place], points[1, place] = given.x_m[which] - x_m, given.time_s[which] - time_s
    points[2, place] = given.station[which]


@inlined
def _covariances(points: Array, rows: int, columns: int, shape: Covariance, table: Array) -> None:
    """Of the first points with those from themselves on, in whole registers. The rest is zero."""
    table[:rows] = 0
    per_wave_m, per_wave_s, pace = real(1 / shape.wave_length_m), real(1 / shape.wave_time_s), real(1 / shape.wave_ms)
    per_broad_m, per_broad_s = real(1 / shape.broad_length_m), real(1 / shape.broad_time_s)
    of_wave, of_broad, of_place = real(shape.wave_sd**2), real(shape.broad_sd**2), real(shape.place_sd**2)
    per_place_m = real(1 / shape.place_length_m)
    for i in range(index(rows)):
        x_m, time_s, station = points[0, i], points[1, i], points[2, i]
        own = real(shape.station_sd**2 * (station != NO_SENSOR))
        for j in range(index(i // LANES * LANES), index(-(-columns // LANES) * LANES)):
            dx, dt = points[0, j] - x_m, points[1, j] - time_s
            along, across = dx * per_wave_m, (dt - dx * pace) * per_wave_s
            far, long = dx * per_broad_m, dt * per_broad_s
            wave, broad = np.sqrt(along * along + across * across), np.sqrt(far * far + long * long)
            table[i, j] = (
                of_wave * (real(1) + wave) * exp(-wave)
                + of_broad * exp(-broad)
                + of_place * exp(-abs(dx) * per_place_m)
                + (own if points[2, j] == station else real(0))
                + real(LEVEL_VARIANCE)
            )


@inlined
def _eliminate(table: Array, rows: int) -> None:
    """Turn the first rows into those of Cholesky's upper factor. What lies left of the diagonal is meaningless."""
    order, factors = np.arange(rows), np.empty(rows, real)
    for i in range(rows):
        pivot = table[i, i]
        for k in range(index(i)):
            factors[k] = -table[k, i]
            pivot -= factors[k] ** 2
        factors[i], scale = 1, real(1) / np.sqrt(max(pivot, real(LEAST_NOISE)))
        for k in range(index(i + 1)):
            factors[k] *= scale
        for left in range(i // STRIP * STRIP, table.shape[1], STRIP):
            fill_strip(table, (i, left), order, factors, (0, i + 1), table, left)
