"""Observation models for travel times: the Stockholm paper's three, and one that follows the trip through time."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from pydantic import Field

from roadfuse.core import settings
from roadfuse.core.contracts.observation import (
    CRAWL_KMH,
    SPEED_OFFSET_KMH,
    Observation,
    ObservationModel,
    Traffic,
    jam_share,
)
from roadfuse.core.measurements import Traversals
from roadfuse.core.state.driving import drive
from roadfuse.core.state.trips import Trips
from roadfuse.networks.arrays import Array, kernel


class TravelTime(ObservationModel):
    """What the forms share: a trip's mean speed, and its error."""

    of_trips = True

    class Settings(settings.Settings):
        driver_error: float = Field(0.045, gt=0)
        """How one vehicle's mean speed differs from the traffic's in free flow, relatively; twice this in a queue."""
        shared_variance: float = Field(0.2, ge=0)
        """The part of one vehicle's variance that remains however many are timed."""

    def observe(self, measured: Traversals, traffic: Traffic) -> Observation:
        trips = Trips(measured, traffic.cells)
        jam = jam_share(trips.speed_kmh, traffic.free_speed_kmh[trips.middle])
        error = self.settings.driver_error * (1 + jam) * np.sqrt(self.settings.shared_variance + 1 / measured.samples)
        given_kmh = measured.sd * trips.speed_kmh / measured.duration_s
        sd_kmh = np.where(np.isnan(given_kmh), error * (trips.speed_kmh + SPEED_OFFSET_KMH), given_kmh)
        return self.explain(trips, sd_kmh, traffic)

    @abstractmethod
    def explain(self, trips: Trips, sd_kmh: Array, traffic: Traffic) -> Observation: ...


def _present_kmh(trips: Trips, traffic: Traffic) -> Array:
    return np.maximum(traffic.speed_kmh(np.zeros_like(trips.cells), trips.cells), CRAWL_KMH)


def _as_mean_speed(trips: Trips, sd_kmh: Array, seconds: Callable[[Traffic], Array]) -> Observation:
    """A trip's mean speed is far closer to linear in the cells' speeds than its time is."""

    def expect(traffic: Traffic) -> Array:
        return np.asarray(3.6 * trips.length_m[:, None] / seconds(traffic))

    return Observation(trips.speed_kmh, sd_kmh, expect, trips.middle, SPEED_OFFSET_KMH, trips.length_m)


class Naive(TravelTime):
    """A trip's mean speed as a point speed in each cell crossed. It flattens queues."""

    def explain(self, trips: Trips, sd_kmh: Array, traffic: Traffic) -> Observation:
        value, sd = trips.speed_kmh[trips.trip], sd_kmh[trips.trip]
        return Observation(value, sd, lambda each: _present_kmh(trips, each), trips.cells, SPEED_OFFSET_KMH)


class Linearised(TravelTime):
    """The sum of distance over present speed, linearised at the latest estimate."""

    def explain(self, trips: Trips, sd_kmh: Array, traffic: Traffic) -> Observation:
        latest_kmh = _present_kmh(trips, traffic)
        seconds = 3.6 * trips.metres[:, None] / latest_kmh
        duration_s = trips.measured.duration_s

        def expect(each: Traffic) -> Array:
            return trips.total(-seconds / latest_kmh * each.speed_kmh(np.zeros_like(trips.cells), trips.cells))

        modified_s = duration_s - 2 * trips.total(seconds)[:, 0]
        return Observation(
            modified_s, sd_kmh * duration_s / trips.speed_kmh, expect, trips.middle, None, trips.length_m
        )


class Ensemble(TravelTime):
    """The sum of distance over present speed, for each member."""

    def explain(self, trips: Trips, sd_kmh: Array, traffic: Traffic) -> Observation:
        def seconds(each: Traffic) -> Array:
            return trips.total(3.6 * trips.metres[:, None] / _present_kmh(trips, each))

        return _as_mean_speed(trips, sd_kmh, seconds)


class Trajectory(TravelTime):
    """The trip driven backwards from its arrival, through each member's past speeds."""

    def explain(self, trips: Trips, sd_kmh: Array, traffic: Traffic) -> Observation:
        depth = min(int(traffic.age(trips.measured.time_s).max()) + 2, traffic.window)
        cells, position = np.unique(trips.cells, return_inverse=True)
        ago_s = traffic.end_s - trips.measured.known_s

        def seconds(each: Traffic) -> Array:
            speeds = each.speed_kmh(np.repeat(np.arange(depth), len(cells)), np.tile(cells, depth))
            by_member = np.ascontiguousarray(speeds.T, float).reshape(-1, depth, len(cells))
            return _drive_back(by_member, position, trips.metres, trips.starts, each.interval_s, ago_s)

        return _as_mean_speed(trips, sd_kmh, seconds)


@kernel
def _drive_back(
    speeds_kmh: Array, cells: Array, metres: Array, starts: Array, interval_s: float, ago_s: Array
) -> Array:
    seconds = np.empty((len(ago_s), len(speeds_kmh)))
    for trip in range(len(ago_s)):
        path, lengths = cells[starts[trip] : starts[trip + 1]][::-1], metres[starts[trip] : starts[trip + 1]][::-1]
        for member in range(len(speeds_kmh)):
            seconds[trip, member] = drive(speeds_kmh[member][:, path], lengths, interval_s, ago_s[trip])
    return seconds
