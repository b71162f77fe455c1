"""A traffic model and its unknown parameters, as a system for any filter."""

from __future__ import annotations

import math
from functools import cached_property
from itertools import pairwise
from operator import itemgetter

import numpy as np

from roadfuse.core.contracts.filter import Linearisation, System
from roadfuse.core.contracts.model import Conditions, TrafficModel
from roadfuse.core.contracts.observation import SPEED_OFFSET_KMH
from roadfuse.core.numerics.sparse_rows import rows_of
from roadfuse.networks.arrays import Array
from roadfuse.plugins.estimators.assimilation import system_kernels as kernels
from roadfuse.plugins.estimators.assimilation.noise import two_scales
from roadfuse.plugins.estimators.assimilation.parameters import Parameters
from roadfuse.plugins.estimators.assimilation.settings import AssimilationSettings
from roadfuse.plugins.estimators.assimilation.tangents import Tangents

DENSITY_OFFSET_VPKMPL = 3.0
DENSEST_VPKMPL = 135.0
FASTEST_KMH = 200.0
SLICE_S = 30.0  # noise enters at least this often, so that it shows in an interval's means
MOST_SLICES = 4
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
        self._by_purpose = itemgetter(*(slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())))
        self._shake, self._detail = rows_of(self.shake, np.float32), rows_of(self.detail, np.float32)
        self._detail_sds = (own.detail_free, own.detail_flow, own.detail_jam)

    def advance(self, states: Array, noise: Array, rng: np.random.Generator | None = None) -> tuple[Array, Array]:
        states, noise = np.array(states, order="C"), np.ascontiguousarray(noise, states.dtype)
        wander, speed_detail, flow_detail, *shakes = self._by_purpose(noise)
        conditions = self.parameters.advance(states[self.traffic_size :], wander, self.trend)
        traffic, critical_vpkm = self.decoded(states), conditions.critical_density_vpkm
        means = np.zeros((2 * len(critical_vpkm), states.shape[1]), states.dtype)
        for shake in shakes:
            kernels.shake(traffic, critical_vpkm, self._shake, shake, *self._shake_sds, self.shake_mean)
            traffic, flow_vph, density_vpkm = self.model.advance(traffic, conditions, self.step_s, self.steps, rng)
            kernels.add_share(means, flow_vph, density_vpkm, 1 / self.slices)
        self.encode(traffic, states)
        details = (self._detail, speed_detail, flow_detail, *self._detail_sds)
        kernels.to_detailed_outputs(means, conditions.free_speed_kmh, critical_vpkm, *details)
        return states, means

    def linearise(self, state: Array) -> Linearisation | None:
        return self._tangents.at(state) if self._tangents else None

    @cached_property
    def _tangents(self) -> Tangents | None:
        conditions = self.parameters.conditions(self.parameters.centre[:, None])
        traffic = np.ones((self.model.variables, len(self.model.cells), 1))
        return None if self.model.jacobian(traffic, conditions, self.step_s) is None else Tangents(self)

    def shake_sd(self, density_vpkm: Array, conditions: Conditions) -> Array:
        """The spread that the logarithm of density gains in a slice."""
        return kernels.between(*self._shake_sds, kernels.jam_shares(density_vpkm, conditions.critical_density_vpkm))

    def detail_sd(self, density_vpkm: Array, conditions: Conditions) -> tuple[Array, Array]:
        (speed_sd, flow_sd, jam_sd), jam = (
            self._detail_sds,
            kernels.jam_shares(density_vpkm, conditions.critical_density_vpkm),
        )
        return kernels.between(speed_sd, jam_sd, jam), kernels.between(flow_sd, jam_sd, jam)

    def encode(self, traffic: Array, states: Array) -> None:
        """Put the traffic into the first rows of the states."""
        kernels.encode(traffic.reshape(self.traffic_size, -1), self.offset, states)

    def decoded(self, states: Array) -> Array:
        traffic = np.empty((self.model.variables, len(self.model.cells), states.shape[1]), states.dtype)
        kernels.decode(states, self.offset, self._highest, traffic)
        return traffic
