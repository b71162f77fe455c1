"""A traffic model and its unknown parameters, as a system for any filter."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from roadfuse.core.contracts.filter import Linearisation, System
from roadfuse.core.contracts.model import Conditions, TrafficModel
from roadfuse.core.contracts.observation import FLOW_OFFSET_VPH, SPEED_OFFSET_KMH
from roadfuse.networks.arrays import Array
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
        self.noise_size, self._noise_cuts = sum(sizes), np.cumsum(sizes)[:-1]

    def advance(self, states: Array, noise: Array, rng: np.random.Generator | None = None) -> tuple[Array, Array]:
        wander, speed_detail, flow_detail, *shakes = np.split(noise, self._noise_cuts)
        moved, conditions = self.parameters.advance(states[self.traffic_size :], wander, self.trend)
        traffic = self.decoded(states)
        flow_vph, density_vpkm = np.zeros_like(traffic[0]), np.zeros_like(traffic[0])
        for shake in shakes:
            sd = self.shake_sd(traffic[0], conditions)
            traffic[0] *= np.exp(sd * (self.shake @ shake) + self.shake_mean)
            traffic, flow, density = self.model.advance(traffic, conditions, self.step_s, self.steps, rng)
            flow_vph += flow / self.slices
            density_vpkm += density / self.slices
        outputs = self.outputs(flow_vph, density_vpkm, conditions)
        speed_sd, flow_sd = self.detail_sd(density_vpkm, conditions)
        outputs[: len(flow_vph)] += speed_sd * (self.detail @ speed_detail)
        outputs[len(flow_vph) :] += flow_sd * (self.detail @ flow_detail)
        return np.concatenate([self.encoded(traffic), moved]), outputs

    def linearise(self, state: Array) -> Linearisation | None:
        return self._tangents.at(state) if self._tangents else None

    @cached_property
    def _tangents(self) -> Tangents | None:
        conditions = self.parameters.conditions(self.parameters.centre[:, None])
        traffic = np.ones((self.model.variables, len(self.model.cells), 1))
        return None if self.model.jacobian(traffic, conditions, self.step_s) is None else Tangents(self)

    def shake_sd(self, density_vpkm: Array, conditions: Conditions) -> Array:
        """The spread that the logarithm of density gains in a slice."""
        return _between(*self._shake_sds, _jam(density_vpkm, conditions))

    def encoded(self, traffic: Array) -> Array:
        return np.asarray(np.log(np.maximum(traffic.reshape(self.traffic_size, -1), 0) + self.offset))

    def decoded(self, states: Array) -> Array:
        traffic = np.maximum(np.exp(np.minimum(states[: self.traffic_size], self._highest)) - self.offset, EMPTY_VPKM)
        return np.asarray(traffic).reshape(self.model.variables, len(self.model.cells), -1)

    def outputs(self, flow_vph: Array, density_vpkm: Array, conditions: Conditions) -> Array:
        free_kmh = conditions.free_speed_kmh
        speed_kmh = np.minimum((flow_vph + EMPTY_VPKM * free_kmh) / (density_vpkm + EMPTY_VPKM), free_kmh)
        outputs = np.concatenate([speed_kmh + SPEED_OFFSET_KMH, flow_vph + FLOW_OFFSET_VPH])
        return np.asarray(np.log(outputs, out=outputs))

    def detail_sd(self, density_vpkm: Array, conditions: Conditions) -> tuple[Array, Array]:
        own, jam = self.own, _jam(density_vpkm, conditions)
        return _between(own.detail_free, own.detail_jam, jam), _between(own.detail_flow, own.detail_jam, jam)


def _jam(density_vpkm: Array, conditions: Conditions) -> Array:
    """From 0 in free flow to 1 in a queue."""
    return np.asarray(0.5 + 0.5 * np.tanh(4 * (density_vpkm / conditions.critical_density_vpkm - JAM_DENSITY_SHARE)))


def _between(free: float, jammed: float, jam: Array) -> Array:
    return free + (jammed - free) * jam
