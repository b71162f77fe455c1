"""Adaptive smoothing (Treiber and Helbing), with weights by source (van Lint and Hoogendoorn's EGTF)."""

from __future__ import annotations

import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from roadfuse.core import settings
from roadfuse.core.measurements import NO_SENSOR, Measurements, Readings
from roadfuse.core.site import Site
from roadfuse.core.state.trips import Trips
from roadfuse.networks.arrays import Array, kernel
from roadfuse.networks.errors import InputError, suggestion
from roadfuse.plugins.estimators.direct import DirectEstimator

SMOOTHING_LAG_S = 300.0
TRIP_POINTS = 5  # a trip enters as its mean speed at this many points
PROBE_WIDTH_M = 300.0  # the kernel's greatest width where probes fill the gaps between detectors
NEGLIGIBLE = 20.0  # in e-folds of weight below a target's nearest datum

Spread = Annotated[float, Field(gt=0)]


class AdaptiveSmoothing(DirectEstimator):
    """Smooths the readings along the waves of free flow and of queues, and mixes the two by the speed found."""

    class Settings(settings.Settings):
        free_wave_kmh: float = Field(80.0, gt=0)
        """How fast disturbances run downstream in free flow."""
        jam_wave_kmh: float = Field(18.0, gt=0)
        """How fast they run upstream in a queue."""
        crossover_kmh: float = Field(60.0, gt=0)
        """The speed at which both count equally."""
        crossover_width_kmh: float = Field(20.0, gt=0)
        """How gradually one gives way to the other."""
        width_m: float | None = Field(None, gt=0)
        """The kernel's width. By default half the detectors' spacing, or less where there are probes."""
        width_s: float | None = Field(None, gt=0)
        """The kernel's duration. By default half the interval."""
        source_errors: dict[str, tuple[Spread, Spread]] = Field(default_factory=dict)
        """Each source's error in free flow and in a queue, relative to the others; by default (1, 1)."""

    def __init__(self, settings: Any, site: Site) -> None:
        super().__init__(settings, site)
        self.lag = math.ceil(SMOOTHING_LAG_S / self.interval_s)
        names = [source.name for source in site.deployment.sources]
        for name in settings.source_errors.keys() - names:
            raise InputError(
                f"plugins.estimator.adaptive-smoothing.source_errors: no source {name!r}{suggestion(name, names)}"
            )
        self._errors = [settings.source_errors.get(name, (1.0, 1.0)) for name in names]

    def step(self, batch: Measurements, end_s: float) -> None:
        super().step(batch, end_s)
        if len(batch.traversals):
            self.speeds = Readings.join([self.speeds, self._along(Trips(batch.traversals, self.cells))])

    def estimate(self, speeds: Readings, flows: Readings, x_m: Array, time_s: float) -> tuple[Array, Array]:
        own, width_m = self.settings, self.settings.width_m or _usual_width_m(speeds)
        widths = (width_m, own.width_s or self.interval_s / 2)

        def smoothed(readings: Readings) -> Array:
            """By regime, free and then jammed: the mean, and the logarithm of its weight."""
            age_s = readings.time_s + readings.duration_s / 2 - time_s
            waves_ms = (own.free_wave_kmh / 3.6, -own.jam_wave_kmh / 3.6)
            return np.array(
                [_smooth(readings.offset_m, age_s, readings.value, x_m, wave, *widths) for wave in waves_ms]
            )

        def jam_weight(means: Array) -> Array:
            return np.asarray(
                (1 + np.tanh((own.crossover_kmh - means[:, 0].min(axis=0)) / own.crossover_width_kmh)) / 2
            )

        by_source = {source: smoothed(speeds[speeds.source == source]) for source in np.unique(speeds.source)}
        jams = {source: jam_weight(means) for source, means in by_source.items()}
        speed_kmh = self._fused(by_source, jams, len(x_m))
        borrowed = np.nan_to_num((1 + np.tanh((own.crossover_kmh - speed_kmh) / own.crossover_width_kmh)) / 2)
        by_source = {source: smoothed(flows[flows.source == source]) for source in np.unique(flows.source)}
        return speed_kmh, self._fused(by_source, dict.fromkeys(by_source, borrowed) | jams, len(x_m))

    def _fused(self, by_source: dict[int, Array], jams: dict[int, Array], count: int) -> Array:
        if not by_source:
            return np.full(count, np.nan)
        means, log_weights = [], []
        for source, ((free, log_free), (jammed, log_jammed)) in by_source.items():
            jam, (free_error, jam_error) = np.clip(jams[source], 1e-12, 1 - 1e-12), self._errors[source]
            means.append(jam * jammed + (1 - jam) * free)
            nearness = np.logaddexp(np.log(jam) + log_jammed, np.log1p(-jam) + log_free)
            log_weights.append(nearness + np.log(jam / jam_error + (1 - jam) / free_error))
        return np.asarray(np.average(means, axis=0, weights=np.exp(log_weights - np.max(log_weights, axis=0))))

    def _along(self, trips: Trips) -> Readings:
        measured, share = trips.measured, (np.arange(TRIP_POINTS) + 0.5) / TRIP_POINTS
        driven_m = (np.cumsum(trips.length_m) - trips.length_m)[:, None] + share * trips.length_m[:, None]
        cell = trips.cells[np.searchsorted(np.cumsum(trips.metres), driven_m.ravel())]
        return Readings.of(
            source=np.repeat(measured.source, TRIP_POINTS),
            time_s=(measured.time_s[:, None] + share * measured.duration_s[:, None]).ravel(),
            link=self.cells.link[cell],
            offset_m=self.cells.offset_m[cell],
            value=np.repeat(trips.speed_kmh, TRIP_POINTS),
        )


def _usual_width_m(speeds: Readings) -> float:
    fixed_m = np.unique(speeds.offset_m[speeds.sensor != NO_SENSOR])
    spacing_m = float(np.ptp(fixed_m)) / (len(fixed_m) - 1) if len(fixed_m) > 1 else 1000.0
    return min(spacing_m / 4, PROBE_WIDTH_M) if (speeds.sensor == NO_SENSOR).any() else spacing_m / 2


@kernel
def _smooth(
    data_m: Array, data_s: Array, values: Array, x_m: Array, wave_ms: float, width_m: float, width_s: float
) -> Array:
    """Weighted means and the logarithms of their weights, which would underflow far from the data."""
    smoothed, distance = np.empty((2, len(x_m))), np.empty(len(values))
    for i in range(len(x_m)):
        for n in range(len(values)):
            distance[n] = abs(data_m[n] - x_m[i]) / width_m + abs(data_s[n] - (data_m[n] - x_m[i]) / wave_ms) / width_s
        nearest, total, weights = distance.min(), 0.0, 0.0
        for n in range(len(values)):
            if distance[n] < nearest + NEGLIGIBLE:
                weight = np.exp(nearest - distance[n])
                total += weight * values[n]
                weights += weight
        smoothed[0, i], smoothed[1, i] = total / weights, np.log(weights) - nearest
    return smoothed
