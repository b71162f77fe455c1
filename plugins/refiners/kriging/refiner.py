"""Krige the measurements along the waves of each regime, and add the filter's detail as far as it deserves trust."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pydantic

from roadfuse.core import settings
from roadfuse.core.contracts.observation import CRAWL_KMH, SPEED_OFFSET_KMH, jam_share
from roadfuse.core.contracts.state import Field, Refiner
from roadfuse.core.measurements import NO_SENSOR, Measurements, Readings
from roadfuse.core.site import Site
from roadfuse.core.state.stations import SPEEDS
from roadfuse.networks.arrays import Array
from roadfuse.networks.cells import Cells
from roadfuse.plugins.refiners.kriging.habits import Habits
from roadfuse.plugins.refiners.kriging.regimes import regimes
from roadfuse.plugins.refiners.kriging.solver import FARTHEST_M, Covariance, Points, krige
from roadfuse.plugins.refiners.kriging.trust import Trust

BLOCK_M = 1000.0  # cells within this share their neighbouring data
SLOW_SHARE = 0.85  # of the speed limit: with no slower reading within `QUEUE_REACH_M`, there is no queue to look for
QUEUE_REACH_M = 3000.0
NEGLIGIBLE = 0.02  # a regime of less weight is not solved for
CHECK_AFTER_S = 120.0  # a reading is held against the others once they surround it in time
OWN_IN_QUEUES = 0.6  # at full trust, how far the filter prevails even at a detector in a queue, where they read worst
SMALL_DETAIL_KMH, NOISE_SHARE = 4.0, 0.4  # of detail smaller than this, so much is the filter's own noise
USUAL_PLACE_SD_KMH = 3.0  # where neighbouring stations differ by more, twice the rest is added to their bias
FLOW_DOUBT = 1e4  # turns doubt into variance, on the scale of the regimes' spreads
FLOW_TRUST = (0.3, 0.85)  # the weight of the filter's detail in flow, at no trust and at full trust
FLOW_FOLLOWS_SPEED = 0.45  # how far flow in a queue follows the diagram where kriging has changed the speed
FILTER_DENSITY = (0.55, 0.8)  # the weight of the filter's own density, at no trust and at full trust
# The error bar's parts, scaled so that 90 % intervals hold about 90 % of the truth.
SD_OF_FILTER, SD_OF_KRIGING, SD_IN_FREE_FLOW, SD_OF_PLACE, SD_OF_DETAIL = 0.62, 1.07, 0.55, 1.5, 0.27
PLACE_EXPLAINED = 0.5  # a trusted model accounts for this much of the lasting differences between places


class Kriging(Refiner):
    """Wave-aligned kriging of speeds and flows, with the filter's field as drift.

    The result is the kriged data plus a share of the detail: the filter's field less what kriging makes of that
    field at the data's places. Where nothing is measured nearby, and on ramps, the filter's field stands.
    """

    class Settings(settings.Settings):
        jam_wave_kmh: float = pydantic.Field(18.5, gt=0)
        """How fast waves run upstream in a queue."""
        probe_sd_kmh: float = pydantic.Field(2.0, gt=0)
        """The error of a probe's speed as a measure of the traffic at its place."""
        neighbours: int = pydantic.Field(48, ge=4, le=500)
        """How many readings each kilometre of a queue is estimated from; half as many serve elsewhere."""

    memory = ("speeds", "flows", "fields", "measured_kmh", "habits", "trust", "_further_bias_kmh")

    def __init__(self, settings: Any, site: Site, cells: Cells) -> None:
        super().__init__(settings, site, cells)
        # Corridors lie end to end on one axis, too far apart to see each other's data.
        self._origin_m = np.r_[0, np.cumsum(site.corridors.length_m + 2 * FARTHEST_M)]
        self._x_m = self._origin_m[cells.corridor] + cells.x_m
        self._blocks = _blocks(cells)
        limit_kmh = float(np.average(cells.free_speed_kmh, weights=1.001 - cells.is_ramp))
        self.jam, self.free = regimes(self.interval_s, limit_kmh, settings.jam_wave_kmh)
        self.habits = Habits(len(site.sensor_ids), self.jam.detector_sd, self.interval_s)
        self.trust = Trust(site, cells, self.interval_s)
        self.speeds, self.flows = Readings.empty(), Readings.empty()
        self.fields: list[Field] = []
        self._further_bias_kmh = 0.0
        self.measured_kmh: deque[Array] = deque(maxlen=max(round(CHECK_AFTER_S / self.interval_s), 1) + 2)

    def take(self, batch: Measurements, predicted: Field, fields: Sequence[Field]) -> None:
        self.fields = list(fields)

        def recent(earlier: Readings, *quantities: str) -> Readings:
            readings = Readings.join([earlier, *map(batch.of, quantities)])
            on_ramp = self.site.corridors.is_ramp[self.site.corridors.of_link[readings.link]]
            kept = np.flatnonzero(
                (readings.known_s + readings.duration_s > fields[0].time_s + self.interval_s) & ~on_ramp
            )
            return readings[kept[np.argsort(self._along_m(readings)[kept], kind="stable")]]

        self.speeds, self.flows = recent(self.speeds, *SPEEDS), recent(self.flows, "flow")
        self.trust.learn(batch, predicted)
        self._further_bias_kmh = 2 * max(float(np.sqrt(self.trust.place_variance().max())) - USUAL_PLACE_SD_KMH, 0)
        self.measured_kmh.append(self.trust.stations.values(batch, *SPEEDS))
        if len(self.measured_kmh) == self.measured_kmh.maxlen:
            self._learn_habits(predicted.time_s - (len(self.measured_kmh) - 2) * self.interval_s)

    def refine(self, field: Field) -> Field:
        count = len(self.cells)
        targets = Points(self._x_m, np.full(count, field.time_s + self.interval_s / 2), np.full(count, NO_SENSOR))
        (speed_kmh, drift_kmh, variance), jam = self._kriged_speeds(field, targets)
        flow_vph, drift_vph, _ = self._kriged_flows(targets, jam)

        detail_kmh = field.speed_kmh - drift_kmh
        trust = self.trust.in_detail(detail_kmh, variance)
        real_kmh = detail_kmh * (1 - NOISE_SHARE / (1 + (detail_kmh / SMALL_DETAIL_KMH) ** 2))
        speed_kmh = speed_kmh + trust * (real_kmh + OWN_IN_QUEUES * jam * (drift_kmh - speed_kmh))
        speed_kmh = np.clip(speed_kmh, CRAWL_KMH, np.maximum(1.3 * field.free_speed_kmh, field.speed_kmh))
        squares = (
            SD_OF_FILTER**2 * trust * field.speed_sd_kmh**2
            + (SD_OF_PLACE * (1 - PLACE_EXPLAINED * trust)) ** 2 * self.trust.place_variance()
        )
        squares += SD_OF_KRIGING**2 * (1 - trust) * variance * (jam + SD_IN_FREE_FLOW**2 * (1 - jam))
        sd_kmh = np.sqrt(squares + (SD_OF_DETAIL * detail_kmh) ** 2)
        speed_kmh, sd_kmh = _or(speed_kmh, field.speed_kmh), _or(sd_kmh, field.speed_sd_kmh)

        trust = np.nan_to_num(trust, nan=1.0)
        flow_trust = np.interp(np.maximum(trust, self.trust.ramps_counted()), (0, 1), FLOW_TRUST)
        flow_vph = np.maximum(flow_vph + flow_trust * (field.flow_vph - drift_vph), 0)
        on_diagram = speed_kmh / (speed_kmh + SPEED_OFFSET_KMH) * (1 + SPEED_OFFSET_KMH / field.speed_kmh)
        flow_vph = _or(flow_vph * on_diagram ** (FLOW_FOLLOWS_SPEED * jam), field.flow_vph)
        own = np.interp(trust, (0, 1), FILTER_DENSITY)
        density_vpkm = own * field.density_vpkm + (1 - own) * flow_vph / speed_kmh
        return replace(field, speed_kmh=speed_kmh, speed_sd_kmh=sd_kmh, flow_vph=flow_vph, density_vpkm=density_vpkm)

    def _kriged_speeds(self, field: Field, targets: Points) -> tuple[Array, Array]:
        """The data, the drift and the variance by cell, mixed over the regimes; and the weight of the jam."""
        points = self._points(self.speeds)
        values = np.array([self.speeds.value, self._drift(self.speeds, points, "speed_kmh")])
        jammed = self._solve(
            points, values, self._noise(self.habits.variance), targets, self._near_queues(self._x_m), self.jam.speed
        )
        may_be_free = ~(jam_share(jammed[0], field.free_speed_kmh) > 1 - NEGLIGIBLE)
        noise = self._noise(np.full(len(self.site.sensor_ids), self.free.detector_sd**2))
        free = self._solve(points, values, noise, targets, may_be_free, self.free.speed)
        jam = np.where(np.isnan(jammed[0]), 0, jam_share(np.fmin(jammed[0], free[0]), field.free_speed_kmh))
        return _mixed(jammed, free, jam), jam

    def _kriged_flows(self, targets: Points, jam: Array) -> Array:
        points = self._points(self.flows)
        values = np.array([self.flows.value, self._drift(self.flows, points, "flow_vph")])
        jammed, free = (
            self._solve(
                points, values, regime.detector_sd**2 + FLOW_DOUBT * self.flows.doubt, targets, wanted, regime.flow
            )
            for regime, wanted in ((self.jam, jam > NEGLIGIBLE), (self.free, jam < 1 - NEGLIGIBLE))
        )
        return _mixed(jammed, free, jam)

    def _solve(
        self, points: Points, values: Array, noise: Array, targets: Points, wanted: Array, shape: Covariance
    ) -> Array:
        """Each row of `values` and then the variance, in the blocks that hold a wanted cell; elsewhere NaN."""
        before = np.r_[0, np.cumsum(wanted)]
        blocks = self._blocks[before[self._blocks[:, 1]] > before[self._blocks[:, 0]]]
        most = self.settings.neighbours // (1 if shape is self.jam.speed else 2)  # only waves need so many
        shape = shape._replace(station_sd=shape.station_sd + self._further_bias_kmh)
        return np.vstack(krige(points, values, noise, targets, blocks, np.full(len(blocks), -1), shape, most))

    def _learn_habits(self, time_s: float) -> None:
        """Hold each detector's reading of the interval that starts at `time_s` against all the other readings."""
        speeds, points, noise = self.speeds, self._points(self.speeds), self._noise(self.habits.variance)
        then = (speeds.known_s > time_s) & (speeds.known_s <= time_s + self.interval_s)
        checked = np.flatnonzero(then & (speeds.sensor != NO_SENSOR) & self._near_queues(points.x_m))
        alone, targets = np.arange(len(checked))[:, None] + [0, 1], Points(*(column[checked] for column in points))
        estimates, variance = krige(
            points, speeds.value[None], noise, targets, alone, checked, self.jam.speed, self.settings.neighbours
        )
        known = np.isfinite(variance)
        checked, sensors = checked[known], speeds.sensor[checked[known]]
        slope = np.nan_to_num(self.measured_kmh[2] - self.measured_kmh[0])[sensors] / (2 * self.interval_s)
        self.habits.learn(sensors, speeds.value[checked] - estimates[0, known], variance[known] + noise[checked], slope)

    def _near_queues(self, x_m: Array) -> Array:
        limit_kmh = self.cells.free_speed_kmh[self.cells.at(self.speeds.link, self.speeds.offset_m)]
        slow_m = self._along_m(self.speeds)[self.speeds.value < SLOW_SHARE * limit_kmh]
        return np.asarray(np.searchsorted(slow_m, x_m + QUEUE_REACH_M) > np.searchsorted(slow_m, x_m - QUEUE_REACH_M))

    def _along_m(self, readings: Readings) -> Array:
        corridor, x_m = self.site.corridors.locate(readings.link, readings.offset_m)
        return np.asarray(self._origin_m[corridor] + x_m)

    def _points(self, readings: Readings) -> Points:
        late_s = np.append(self.habits.late_s, 0)[readings.sensor]
        return Points(self._along_m(readings), readings.time_s + readings.duration_s / 2 + late_s, readings.sensor)

    def _noise(self, by_detector: Array) -> Array:
        speeds = self.speeds
        usual = np.append(by_detector, self.settings.probe_sd_kmh**2)[speeds.sensor]
        return np.asarray(_or(speeds.sd**2, usual) + speeds.doubt * (speeds.value + SPEED_OFFSET_KMH) ** 2)

    def _drift(self, readings: Readings, points: Points, quantity: str) -> Array:
        """The filter's field at the readings."""
        table = np.array([getattr(field, quantity) for field in self.fields])
        left, right, share = self.cells.around(readings.link, readings.offset_m)
        position = np.clip((points.time_s - self.fields[0].time_s) / self.interval_s - 0.5, 0, len(table) - 1)
        earlier = position.astype(np.int64)
        rows = np.array([earlier, np.minimum(earlier + 1, len(table) - 1)])
        before, after = (1 - share) * table[rows, left] + share * table[rows, right]
        return np.asarray(before + (position - earlier) * (after - before))


def _blocks(cells: Cells) -> Array:
    """The first cell, and the one past the last, of each block of the main roads."""
    blocks = [np.empty((0, 2), np.int64)]
    for corridor in np.flatnonzero(~cells.corridors.is_ramp):
        count = cells.counts[corridor]
        parts = int(np.clip(round(cells.corridors.length_m[corridor] / BLOCK_M), 1, count))
        edges = cells.first[corridor] + np.arange(parts + 1) * count // parts
        blocks.append(np.c_[edges[:-1], edges[1:]])
    return np.concatenate(blocks)


def _or(values: Array, otherwise: Array) -> Array:
    return np.where(np.isnan(values), otherwise, values)


def _mixed(jammed: Array, free: Array, jam: Array) -> Array:
    return np.asarray(jam * _or(jammed, free) + (1 - jam) * _or(free, jammed))
