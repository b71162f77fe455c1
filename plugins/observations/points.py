"""Observation models for readings at a point."""

from __future__ import annotations

from collections.abc import Callable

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
from roadfuse.networks.arrays import Array

DENSITY_OFFSET_VPKM = 10.0


def _observation(
    readings: Readings, traffic: Traffic, relative_variance: Array, offset: float, expect: Callable[[Traffic], Array]
) -> Observation:
    """A sensor's own error replaces the default; screening's doubt adds to either."""
    scale = readings.value + offset
    variance = np.where(np.isnan(readings.sd), relative_variance, (readings.sd / scale) ** 2) + readings.doubt
    cell = traffic.cells.at(readings.link, readings.offset_m)
    return Observation(readings.value, scale * np.sqrt(variance), expect, cell, offset)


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
        jam = jam_share(measured.value, traffic.free_speed_kmh[cell])
        variance = (own.free_error + (own.jam_error - own.free_error) * jam) ** 2
        variance += own.driver_error**2 / np.fmax(measured.samples, np.where(np.isnan(measured.samples), 20, 1))
        variance += (measured.sensor == NO_SENSOR) * (own.probe_sd_kmh / (measured.value + SPEED_OFFSET_KMH)) ** 2
        return _observation(
            measured, traffic, variance, SPEED_OFFSET_KMH, lambda each: each.at(each.speed_kmh, measured)
        )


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
        jam = jam_share(traffic.at(traffic.speed_kmh, measured)[:, 0], traffic.free_speed_kmh[cell])
        vehicles = (measured.value + FLOW_OFFSET_VPH) * np.maximum(measured.duration_s, 1) / 3600
        variance = (own.free_error + (own.jam_error - own.free_error) * jam) ** 2 + own.count_variance / vehicles
        return _observation(measured, traffic, variance, FLOW_OFFSET_VPH, lambda each: each.at(each.flow_vph, measured))


class Density(ObservationModel):
    """The density at a point."""

    class Settings(settings.Settings):
        error: float = Field(0.1, gt=0)
        """The relative error."""

    def observe(self, measured: Readings, traffic: Traffic) -> Observation:
        variance = np.full(len(measured), self.settings.error**2)
        return _observation(
            measured, traffic, variance, DENSITY_OFFSET_VPKM, lambda each: each.at(each.density_vpkm, measured)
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
