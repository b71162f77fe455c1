"""A traffic model and its unknown parameters, as a system for any filter."""

from __future__ import annotations

import math
from functools import cached_property
from itertools import pairwise

import numpy as np

from roadfuse.core.contracts.filter import Linearisation, System
from roadfuse.core.contracts.model import Conditions, TrafficModel
from roadfuse.core.contracts.observation import FLOW_OFFSET_VPH, SPEED_OFFSET_KMH
from roadfuse.core.numerics.elementary import exp, exponentiate, take_logarithms
from roadfuse.core.numerics.sparse_rows import Rows, product, rows_of
from roadfuse.networks.arrays import Array, kernel
from roadfuse.plugins.estimators.assimilation.noise import two_scales
from roadfuse.plugins.estimators.assimilation.parameters import Parameters
from roadfuse.plugins.estimators.assimilation.settings import AssimilationSettings
from roadfuse.plugins.estimators.assimilation.tangents import Tangents

DENSITY_OFFSET_VPKMPL = 3.0
DENSEST_VPKMPL = 135.0
FASTEST_KMH = 200.0
EMPTY_VPKM = 0.01  # an emptier cell reads its free speed
SLICE_S = 30.0  # noise enters at least this often, so that it shows in an interval's means
MOST_SLICES = 4
JAM_DENSITY_SHARE = 1.1  # of the critical density: where a queue's noise takes over
WIDEST_TRAFFIC_SD = 0.7


def coarseness(interval_s: float) -> float:
    """Long intervals average waves away: their noise is this much weaker and wider."""
    return math.sqrt(max(interval_s / 60, 1))


class TrafficSystem(System):
    """The state is the model's variables by cell, then the parameters. The outputs are speed by cell, then flow.

    Traffic is held as log(value + offset), in which its errors are nearly Gaussian and it cannot turn negative.
    A row's place is its cell, but for free speeds: theirs are numbered on from the cells, so that counts, which
    say nothing of free speed, can be kept from them.
    """

    def __init__(
        self, model: TrafficModel, parameters: Parameters, own: AssimilationSettings, interval_s: float
    ) -> None:
        self.model, self.parameters, self.own = model, parameters, own
        cells, count = model.cells, len(model.cells)
        self.traffic_size = model.variables * count
        self.window = max(math.ceil(own.window_s / interval_s), 3)
        self.trend: Array = np.zeros(parameters.size)
        self.slices = min(math.ceil(interval_s / SLICE_S), MOST_SLICES)
        self.steps = math.ceil(interval_s / self.slices / model.longest_step_s)
        self.step_s = interval_s / self.slices / self.steps

        def by_variable(density: Array, speed: float) -> Array:
            return np.concatenate([density, np.full(count, speed)], dtype=np.float32)[: self.traffic_size, None]

        self.offset = by_variable(DENSITY_OFFSET_VPKMPL * cells.lanes, SPEED_OFFSET_KMH)
        self._highest = np.log(by_variable(DENSEST_VPKMPL * cells.lanes, FASTEST_KMH) + self.offset)
        self.places = np.r_[np.tile(np.arange(count), model.variables), parameters.places]
        self.places[self.traffic_size :][parameters.rows["free_speed"]] += count
        self.output_places = np.tile(np.arange(count), 2)
        self.widest_sd = np.r_[np.full(self.traffic_size, WIDEST_TRAFFIC_SD), (parameters.high - parameters.low) / 4]

        scale, slice_min = coarseness(interval_s), interval_s / self.slices / 60
        self.shake = two_scales(cells.corridor, cells.x_m, own.noise_length_m * scale).astype(np.float32)
        self.detail = two_scales(cells.corridor, cells.x_m, own.detail_length_m * scale).astype(np.float32)
        strength = math.sqrt(slice_min) / scale
        self._shake_sds = (own.noise_free * strength, own.noise_jam * strength)
        self.shake_mean = own.noise_mean * slice_min
        sizes = [parameters.noise_size, *[self.detail.shape[1]] * 2, *[self.shake.shape[1]] * self.slices]
        self.noise_size = sum(sizes)
        self._draws = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]
        self._shake, self._detail = rows_of(self.shake, np.float32), rows_of(self.detail, np.float32)
        self._detail_sds = (own.detail_free, own.detail_flow, own.detail_jam)

    def advance(self, states: Array, noise: Array, rng: np.random.Generator | None = None) -> tuple[Array, Array]:
        states, noise = np.array(states, order="C"), np.ascontiguousarray(noise, states.dtype)
        wander, speed_detail, flow_detail, *shakes = [noise[rows] for rows in self._draws]
        conditions = self.parameters.advance(states[self.traffic_size :], wander, self.trend)
        traffic, critical_vpkm = self.decoded(states), conditions.critical_density_vpkm
        means = np.zeros((2, *critical_vpkm.shape), states.dtype)
        for shake in shakes:
            _shake(traffic, critical_vpkm, self._shake, shake, *self._shake_sds, self.shake_mean)
            traffic, flow_vph, density_vpkm = self.model.advance(traffic, conditions, self.step_s, self.steps, rng)
            _add_share(means, flow_vph, density_vpkm, 1 / self.slices)
        self.encode(traffic, states)
        outputs = self.outputs(means, conditions)
        _add_detail(outputs, means, critical_vpkm, self._detail, speed_detail, flow_detail, *self._detail_sds)
        return states, outputs

    def linearise(self, state: Array) -> Linearisation | None:
        return self._tangents.at(state) if self._tangents else None

    @cached_property
    def _tangents(self) -> Tangents | None:
        conditions = self.parameters.conditions(self.parameters.centre[:, None])
        traffic = np.ones((self.model.variables, len(self.model.cells), 1))
        return None if self.model.jacobian(traffic, conditions, self.step_s) is None else Tangents(self)

    def shake_sd(self, density_vpkm: Array, conditions: Conditions) -> Array:
        """The spread that the logarithm of density gains in a slice."""
        return _between(*self._shake_sds, _jam(density_vpkm, conditions.critical_density_vpkm))

    def detail_sd(self, density_vpkm: Array, conditions: Conditions) -> tuple[Array, Array]:
        (speed_sd, flow_sd, jam_sd), jam = self._detail_sds, _jam(density_vpkm, conditions.critical_density_vpkm)
        return _between(speed_sd, jam_sd, jam), _between(flow_sd, jam_sd, jam)

    def encode(self, traffic: Array, states: Array) -> None:
        """Put the traffic into the first rows of the states."""
        _encode(traffic.reshape(self.traffic_size, -1), self.offset, states)

    def decoded(self, states: Array) -> Array:
        return _decoded(states, self.offset, self._highest).reshape(self.model.variables, -1, states.shape[1])

    def outputs(self, means: Array, conditions: Conditions) -> Array:
        """From an interval's mean flows and densities."""
        return _outputs(means, conditions.free_speed_kmh)


@kernel
def _decoded(states: Array, offset: Array, highest: Array) -> Array:
    real, traffic = states.dtype.type, np.empty((len(offset), states.shape[1]), states.dtype)
    for i in range(len(traffic)):
        for k in range(traffic.shape[1]):
            traffic[i, k] = min(states[i, k], highest[i, 0])
    exponentiate(traffic)
    for i in range(len(traffic)):
        for k in range(traffic.shape[1]):
            traffic[i, k] = max(traffic[i, k] - offset[i, 0], real(EMPTY_VPKM))
    return traffic


@kernel
def _encode(traffic: Array, offset: Array, states: Array) -> None:
    for i in range(len(traffic)):
        for k in range(traffic.shape[1]):
            states[i, k] = (states.dtype.type(0) if traffic[i, k] < 0 else traffic[i, k]) + offset[i, 0]
    take_logarithms(states[: len(traffic)])


@kernel
def _jam(density_vpkm: Array, critical_vpkm: Array) -> Array:
    """From 0 in free flow to 1 in a queue."""
    real, jam = critical_vpkm.dtype.type, np.empty_like(critical_vpkm)
    shares, density, critical = jam.reshape(-1), density_vpkm.ravel(), critical_vpkm.ravel()
    for i in range(len(shares)):
        shares[i] = real(1) / (real(1) + exp(real(8) * (real(JAM_DENSITY_SHARE) - density[i] / critical[i])))
    return jam


@kernel
def _between(free: float, jammed: float, jam: Array) -> Array:
    return jam.dtype.type(free) + jam.dtype.type(jammed - free) * jam  # type: ignore[no-any-return]


@kernel
def _shake(
    traffic: Array, critical_vpkm: Array, shape: Rows, draws: Array, free_sd: float, jam_sd: float, mean: float
) -> None:
    sd = _between(free_sd, jam_sd, _jam(traffic[0], critical_vpkm)).ravel()
    factors = product(shape, draws)
    logs = factors.reshape(-1)
    for i in range(len(logs)):
        logs[i] = exp(sd[i] * logs[i] + logs.dtype.type(mean))
    for i in range(len(factors)):
        for k in range(factors.shape[1]):
            traffic[0, i, k] *= factors[i, k]


@kernel
def _add_share(means: Array, flow_vph: Array, density_vpkm: Array, share: float) -> None:
    for i in range(means.shape[1]):
        for k in range(means.shape[2]):
            means[0, i, k] += means.dtype.type(share) * flow_vph[i, k]
            means[1, i, k] += means.dtype.type(share) * density_vpkm[i, k]


@kernel
def _outputs(means: Array, free_kmh: Array) -> Array:
    real, outputs = means.dtype.type, np.empty_like(means)
    flow, density, free, empty = means[0].ravel(), means[1].ravel(), free_kmh.ravel(), real(EMPTY_VPKM)
    speeds, flows = outputs[0].reshape(-1), outputs[1].reshape(-1)
    for i in range(len(speeds)):
        speed = (flow[i] + empty * free[i]) / (density[i] + empty)
        speeds[i] = (free[i] if speed > free[i] else speed) + real(SPEED_OFFSET_KMH)
        flows[i] = flow[i] + real(FLOW_OFFSET_VPH)
    table = outputs.reshape(-1, means.shape[2])
    take_logarithms(table)
    return table


@kernel
def _add_detail(
    outputs: Array,
    means: Array,
    critical_vpkm: Array,
    shape: Rows,
    speed_draws: Array,
    flow_draws: Array,
    speed_sd: float,
    flow_sd: float,
    jam_sd: float,
) -> None:
    jam = _jam(means[1], critical_vpkm)
    for values, draws, free_sd in zip(outputs.reshape(2, -1), (speed_draws, flow_draws), (speed_sd, flow_sd)):  # noqa: B905
        sd, detail = _between(free_sd, jam_sd, jam).ravel(), product(shape, draws).ravel()
        for i in range(len(values)):
            values[i] += sd[i] * detail[i]
