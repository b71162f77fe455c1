"""How a batch of parameters moves on, and the conditions that it stands for."""

from __future__ import annotations

from typing import Any

import numpy as np

from roadfuse.core.numerics.elementary import exp, exponentiate
from roadfuse.core.numerics.sparse_rows import Rows, product
from roadfuse.networks.arrays import Array, kernel

ARRIVAL_VARIANCE = 0.5  # of a count, per vehicle: traffic is more regular than Poisson's 1
DEEP_BOTTLENECK = 4.0  # a bottleneck's walk grows by this factor for each unit of its depth


@kernel
def depth_factor(value: Any) -> Any:
    return np.float32(1) + np.float32(DEEP_BOTTLENECK) * np.maximum(-value - np.float32(0.2), np.float32(0))


@kernel
def chance_sd(vehicles: Any) -> Any:
    return np.sqrt(np.float32(ARRIVAL_VARIANCE) / (vehicles + np.float32(1)))


@kernel
def wander(
    values: Array,
    now: Array,
    noise: Array,
    trend: Array,
    walk: Rows,
    decay: Array,
    centre: Array,
    low: Array,
    high: Array,
    first_bottleneck: int,
    last_bottleneck: int,
    first_chancy: int,
    usual_vehicles: Array,
) -> None:
    """Move the values, and fill `now` with those for this interval alone."""
    real, steps = values.dtype.type, product(walk, noise)
    for i in range(first_bottleneck, last_bottleneck):
        for k in range(values.shape[1]):
            steps[i, k] *= depth_factor(values[i, k])
    for i in range(len(values)):
        kept, drift = real(decay[i]), real(centre[i] * (1 - decay[i]) + trend[i])
        lowest, highest = real(low[i]), real(high[i])
        for k in range(values.shape[1]):
            values[i, k] = now[i, k] = min(max(kept * values[i, k] + drift + steps[i, k], lowest), highest)
    for i in range(len(usual_vehicles)):
        usual, row, draws = real(usual_vehicles[i]), now[first_chancy + i], noise[len(noise) - len(usual_vehicles) + i]
        for k in range(len(row)):
            row[k] += chance_sd(usual * exp(row[k])) * draws[k]


@kernel
def fill_conditions(
    table: Array,
    values: Array,
    effect: Rows,
    log_usual: Array,
    row_of: Array,
    first_gain: int,
    last_gain: int,
    forks: Array,
) -> None:
    real, batch, distinct = values.dtype.type, values.shape[1], product(effect, values)
    for i in range(len(distinct)):
        for k in range(batch):
            distinct[i, k] += real(log_usual[i])
    exponentiate(distinct)
    for i in range(len(table)):
        row, less = row_of[i], real(first_gain <= i < last_gain)
        for k in range(batch):
            table[i, k] = distinct[row, k] - less
    for first, last in forks:
        for k in range(batch):
            total = real(0)
            for i in range(first, last):
                total += table[i, k]
            for i in range(first, last):
                table[i, k] /= total
