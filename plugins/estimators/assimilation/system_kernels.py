"""The arithmetic around a model's steps. A batch is one long row wherever it can be, since that vectorises best."""

from __future__ import annotations

import numpy as np

from roadfuse.core.contracts.observation import FLOW_OFFSET_VPH, SPEED_OFFSET_KMH
from roadfuse.core.numerics.elementary import exp, exponentiate, take_logarithms
from roadfuse.core.numerics.sparse_rows import Rows, product
from roadfuse.networks.arrays import Array, kernel

EMPTY_VPKM = 0.01  # an emptier cell reads its free speed
JAM_DENSITY_SHARE = 1.1  # of the critical density: where a queue's noise takes over


@kernel
def decode(states: Array, offset: Array, highest: Array, traffic: Array) -> None:
    """Fill `traffic` from the logarithms in the first rows of the states."""
    rows = traffic.reshape(len(offset), -1)
    for i in range(len(rows)):
        for k in range(rows.shape[1]):
            rows[i, k] = min(states[i, k], highest[i, 0])
    exponentiate(rows)
    for i in range(len(rows)):
        for k in range(rows.shape[1]):
            rows[i, k] = max(rows[i, k] - offset[i, 0], rows.dtype.type(EMPTY_VPKM))


@kernel
def encode(traffic: Array, offset: Array, states: Array) -> None:
    for i in range(len(traffic)):
        for k in range(traffic.shape[1]):
            states[i, k] = (states.dtype.type(0) if traffic[i, k] < 0 else traffic[i, k]) + offset[i, 0]
    take_logarithms(states[: len(traffic)])


@kernel
def jam_shares(density_vpkm: Array, critical_vpkm: Array) -> Array:
    """From 0 in free flow to 1 in a queue."""
    real, jam = critical_vpkm.dtype.type, np.empty_like(critical_vpkm)
    shares, density, critical = jam.reshape(-1), density_vpkm.ravel(), critical_vpkm.ravel()
    for i in range(len(shares)):
        shares[i] = real(1) / (real(1) + exp(real(8) * (real(JAM_DENSITY_SHARE) - density[i] / critical[i])))
    return jam


@kernel
def between(free: float, jammed: float, jam: Array) -> Array:
    return jam.dtype.type(free) + jam.dtype.type(jammed - free) * jam  # type: ignore[no-any-return]


@kernel
def shake(
    traffic: Array, critical_vpkm: Array, shape: Rows, draws: Array, free_sd: float, jam_sd: float, mean: float
) -> None:
    """Give the densities a slice's noise, in place."""
    sd = between(free_sd, jam_sd, jam_shares(traffic[0], critical_vpkm)).ravel()
    factors = product(shape, draws)
    logs = factors.reshape(-1)
    for i in range(len(logs)):
        logs[i] = exp(sd[i] * logs[i] + logs.dtype.type(mean))
    for i in range(len(factors)):
        for k in range(factors.shape[1]):
            traffic[0, i, k] *= factors[i, k]


@kernel
def add_share(means: Array, flow_vph: Array, density_vpkm: Array, share: float) -> None:
    """Add a slice to the interval's mean flows, and below them its mean densities."""
    totals, flows, densities = means.reshape(2, -1), flow_vph.ravel(), density_vpkm.ravel()
    for i in range(len(flows)):
        totals[0, i] += means.dtype.type(share) * flows[i]
        totals[1, i] += means.dtype.type(share) * densities[i]


@kernel
def to_outputs(means: Array, free_kmh: Array) -> None:
    """Turn an interval's mean flows, and below them its mean densities, into the outputs."""
    real, free = means.dtype.type, free_kmh.ravel()
    upper, lower, empty = means[: len(free_kmh)].ravel(), means[len(free_kmh) :].ravel(), real(EMPTY_VPKM)
    for i in range(len(free)):
        flow = upper[i]
        speed = (flow + empty * free[i]) / (lower[i] + empty)
        upper[i] = (free[i] if speed > free[i] else speed) + real(SPEED_OFFSET_KMH)
        lower[i] = flow + real(FLOW_OFFSET_VPH)
    take_logarithms(means)


@kernel
def to_detailed_outputs(
    means: Array,
    free_kmh: Array,
    critical_vpkm: Array,
    shape: Rows,
    speed_draws: Array,
    flow_draws: Array,
    speed_sd: float,
    flow_sd: float,
    jam_sd: float,
) -> None:
    """As `to_outputs`, with the noise by which true traffic differs from the model's within an interval."""
    jam = jam_shares(means[len(free_kmh) :], critical_vpkm)
    to_outputs(means, free_kmh)
    for number, (draws, free_sd) in enumerate(((speed_draws, speed_sd), (flow_draws, flow_sd))):
        outputs = means.reshape(2, -1)[number]
        sd, detail = between(free_sd, jam_sd, jam).ravel(), product(shape, draws).ravel()
        for i in range(len(outputs)):
            outputs[i] += sd[i] * detail[i]
