"""How far the filter's field deserves trust beside the data, corridor by corridor."""

from __future__ import annotations

import math

import numpy as np

from roadfuse.core.contracts.state import Field
from roadfuse.core.measurements import NO_SENSOR, Measurements
from roadfuse.core.memory import Stateful
from roadfuse.core.site import Site
from roadfuse.core.state.stations import SPEEDS, Stations, pick
from roadfuse.networks.arrays import Array
from roadfuse.networks.cells import Cells

MEMORY_S = 7200.0
VEHICLE_MEMORY_S = 600.0
PRIOR_SQUARES = 500.0  # in (km/h)^2: both forecasts start level, as if after a few dozen readings
LARGEST_MISS_KMH = 30.0
DOUBTED = 0.01
# Where the model describes a road, its squared forecast error is about 0.7 of that of "no change"; where it does
# not, 1 or more. At `EVEN_SKILL` its field is taken to err by `EVEN_SD_KMH`, and trust falls steeply beyond.
EVEN_SKILL = 0.86
EVEN_SD_KMH = 4.5
STEEPNESS = 5.0
TRIP_CREDIT = 1.5  # on the skill, where travel times are the main news between detectors: kriging does not see them
FREE_SHARE = 0.65
LARGEST_OFFSET_KMH = 20.0


class Trust(Stateful):
    memory = ("_squares", "_vehicles", "_offsets", "_previous_kmh", "_counting")

    def __init__(self, site: Site, cells: Cells, interval_s: float) -> None:
        self.site, self.cells, self.interval_s, self.stations = site, cells, interval_s, Stations(site)
        self._around = cells.around(site.sensor_link, site.sensor_offset_m)
        self._squares: Array = np.zeros((2, len(cells.first)))  # of the filter's misses, and those of "no change"
        self._vehicles: Array = np.zeros((2, len(cells.first)))  # trips, and probe speeds
        self._offsets: Array = np.zeros((2, len(self.stations)))  # from the neighbours in free flow: sum and count
        self._previous_kmh: Array = np.full(len(self.stations), np.nan)
        self._counting: Array = np.zeros(len(cells.first), bool)

    def learn(self, batch: Measurements, predicted: Field) -> None:
        stations, (left, right, share) = self.stations, self._around
        trusted = stations.values(batch, *SPEEDS, column="doubt") < DOUBTED
        speed_kmh = stations.values(batch, *SPEEDS)
        foreseen_kmh = (1 - share) * predicted.speed_kmh[left] + share * predicted.speed_kmh[right]
        squares = np.minimum(abs(speed_kmh - [foreseen_kmh, self._previous_kmh]), LARGEST_MISS_KMH) ** 2
        compared = trusted & np.isfinite(squares[1])
        self._squares *= math.exp(-self.interval_s / MEMORY_S)
        np.add.at(self._squares.T, stations.corridor[compared], squares.T[compared])
        self._previous_kmh = np.where(np.isnan(speed_kmh), self._previous_kmh, speed_kmh)

        speeds, of_link = batch.of("speed"), self.site.corridors.of_link
        self._vehicles *= math.exp(-self.interval_s / VEHICLE_MEMORY_S)
        np.add.at(self._vehicles[0], of_link[batch.traversals.link], 1)
        np.add.at(self._vehicles[1], of_link[speeds.link[speeds.sensor == NO_SENSOR]], 1)
        self._counting[of_link[batch.of("flow").link]] = True

        before, after = pick(speed_kmh, stations.neighbour(trusted, (-1, 1)))
        free = trusted & (np.minimum(np.minimum(before, after), speed_kmh) > FREE_SHARE * stations.free_speed_kmh)
        offset_kmh = np.clip(speed_kmh - (before + after) / 2, -LARGEST_OFFSET_KMH, LARGEST_OFFSET_KMH)
        self._offsets = self._offsets * math.exp(-self.interval_s / MEMORY_S) + [np.where(free, offset_kmh, 0), free]

    def in_detail(self, detail_kmh: Array, kriging_variance: Array) -> Array:
        """By cell, from 0 to 1: the weight of what the filter adds to the kriged speeds."""
        skill = (self._squares[0] + PRIOR_SQUARES) / (self._squares[1] + PRIOR_SQUARES)
        by_trips = self._vehicles[0] > 2 * self._vehicles[1] + 0.5
        skill = np.where(by_trips, np.minimum(skill / TRIP_CREDIT, EVEN_SKILL), skill)
        filter_sd_kmh = (EVEN_SD_KMH * (skill / EVEN_SKILL) ** STEEPNESS)[self.cells.corridor]
        # Kriging knows nothing of the trips, so a large detail that they brought is its error, not the filter's.
        variance = kriging_variance + by_trips[self.cells.corridor] * detail_kmh**2
        return np.asarray(variance / (variance + filter_sd_kmh**2))

    def ramps_counted(self) -> Array:
        """By cell: the share of its corridor's ramps that have counters, which only the filter can use."""
        ways, corridor, count = self.cells.connections, self.cells.corridor, len(self._counting)
        ends = corridor[np.array([ways.source, ways.target])]
        ends = ends[:, ends[0] != ends[1]]
        counted = np.bincount(ends.ravel(), self._counting[ends[::-1]].ravel(), count)
        return np.asarray((counted / np.maximum(np.bincount(ends.ravel(), minlength=count), 1))[corridor])

    def place_variance(self) -> Array:
        """By cell: how much one place's speed differs for good from the next, which no method can know."""
        total, count = self._offsets
        corridor, corridors = self.stations.corridor, len(self._counting)
        mean_square = np.bincount(corridor, total**2 / (count + 1), corridors) / (
            np.bincount(corridor, count, corridors) + 1
        )
        return np.asarray(mean_square[self.cells.corridor] / 1.5)  # a difference from two others' mean has 1.5 times it
