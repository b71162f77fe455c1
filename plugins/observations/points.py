"""Observation models for readings at a point."""

from __future__ import annotations

import math

import numpy as np
from pydantic import Field

from roadfuse.core import settings
from roadfuse.core.contracts.observation import (
    FLOW_OFFSET_VPH,
    SPEED_OFFSET_KMH,
    Observation,
    ObservationModel,
    Traffic,
    jam_share,
)
from roadfuse.core.measurements import NO_SENSOR, Readings
from roadfuse.networks.arrays import Array, kernel

DENSITY_OFFSET_VPKM = 10.0
USUAL_VEHICLES = 20.0  # behind a speed that comes without a count

_jam_share = kernel(jam_share)


class Speed(ObservationModel):
    """The speed at a detector, or a probe's own."""

    class Settings(settings.Settings):
        free_error: float = Field(0.02, gt=0)
        """A detector's relative error in free flow."""
        jam_error: float = Field(0.14, gt=0)
        """Its relative error in a queue, where a point stands less well for its cell."""
        driver_error: float = Field(0.06, gt=0)
        """How one vehicle differs from the mean, relatively."""
        probe_sd_kmh: float = Field(4.0, gt=0)
        """The error of a probe's reported speed."""

    def observe(self, measured: Readings, traffic: Traffic) -> Observation:
        own, cell = self.settings, traffic.cells.at(measured.link, measured.offset_m)
        errors = (own.free_error, own.jam_error, own.driver_error, own.probe_sd_kmh)
        sd, given = np.empty(len(cell)), (measured.value, measured.sd, measured.doubt, measured.samples)
        _speed_errors(sd, *given, measured.sensor, traffic.free_speed_kmh[cell], *errors)
        return Observation(measured.value, sd, lambda each: each.at(each.speed_kmh, measured), cell, SPEED_OFFSET_KMH)


class Flow(ObservationModel):
    """The flow past a counter."""

    class Settings(settings.Settings):
        free_error: float = Field(0.04, gt=0)
        """The relative error in free flow."""
        jam_error: float = Field(0.15, gt=0)
        """The relative error in a queue."""
        count_variance: float = Field(0.15, ge=0)
        """Further variance for each vehicle counted; 1 would be Poisson's."""

    def observe(self, measured: Readings, traffic: Traffic) -> Observation:
        own, cell = self.settings, traffic.cells.at(measured.link, measured.offset_m)
        errors = (own.free_error, own.jam_error, own.count_variance)
        speeds_kmh = (traffic.at(traffic.speed_kmh, measured), traffic.free_speed_kmh[cell])
        sd = np.empty(len(cell))
        _flow_errors(sd, measured.value, measured.sd, measured.doubt, measured.duration_s, *speeds_kmh, *errors)
        return Observation(measured.value, sd, lambda each: each.at(each.flow_vph, measured), cell, FLOW_OFFSET_VPH)


class Density(ObservationModel):
    """The density at a point."""

    class Settings(settings.Settings):
        error: float = Field(0.1, gt=0)
        """The relative error."""

    def observe(self, measured: Readings, traffic: Traffic) -> Observation:
        cell = traffic.cells.at(measured.link, measured.offset_m)
        sd = _density_errors(measured.value, measured.sd, measured.doubt, self.settings.error)
        return Observation(
            measured.value, sd, lambda each: each.at(each.density_vpkm, measured), cell, DENSITY_OFFSET_VPKM
        )


class Occupancy(Density):
    """The share of time that a loop is covered: density per lane times the effective vehicle length."""

    class Settings(Density.Settings):
        effective_length_m: float = Field(6.5, gt=0)
        """The length of a vehicle and the loop together."""

    def observe(self, measured: Readings, traffic: Traffic) -> Observation:
        lanes = traffic.cells.lanes[traffic.cells.at(measured.link, measured.offset_m)]
        full_vpkm = 1000 * lanes / self.settings.effective_length_m
        return super().observe(measured.but(value=measured.value * full_vpkm, sd=measured.sd * full_vpkm), traffic)


@kernel
def _error(scale: float, relative_variance: float, own_sd: float, doubt: float) -> float:
    """A sensor's own error replaces the default; screening's doubt adds to either."""
    return scale * math.sqrt((relative_variance if np.isnan(own_sd) else (own_sd / scale) ** 2) + doubt)


@kernel
def _speed_errors(
    errors: Array,
    kmh: Array,
    sd: Array,
    doubt: Array,
    samples: Array,
    sensor: Array,
    free_kmh: Array,
    free: float,
    jam: float,
    driver: float,
    probe_kmh: float,
) -> None:
    for i in range(len(kmh)):
        scale, vehicles = kmh[i] + SPEED_OFFSET_KMH, USUAL_VEHICLES if np.isnan(samples[i]) else max(samples[i], 1.0)
        variance = (free + (jam - free) * _jam_share(kmh[i], free_kmh[i])) ** 2 + driver**2 / vehicles
        errors[i] = _error(scale, variance + (sensor[i] == NO_SENSOR) * (probe_kmh / scale) ** 2, sd[i], doubt[i])


@kernel
def _flow_errors(
    errors: Array,
    vph: Array,
    sd: Array,
    doubt: Array,
    duration_s: Array,
    kmh: Array,
    free_kmh: Array,
    free: float,
    jam: float,
    per_vehicle: float,
) -> None:
    for i in range(len(vph)):
        scale = vph[i] + FLOW_OFFSET_VPH
        vehicles = scale * max(duration_s[i], 1.0) / 3600
        variance = (free + (jam - free) * _jam_share(kmh[i, 0], free_kmh[i])) ** 2 + per_vehicle / vehicles
        errors[i] = _error(scale, variance, sd[i], doubt[i])


@kernel
def _density_errors(vpkm: Array, sd: Array, doubt: Array, relative_error: float) -> Array:
    errors = np.empty(len(vpkm))
    for i in range(len(vpkm)):
        errors[i] = _error(vpkm[i] + DENSITY_OFFSET_VPKM, relative_error**2, sd[i], doubt[i])
    return errors
