"""From the arithmetic mean speed that detectors report to the space mean that flow and density obey."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pydantic import Field

from roadfuse.core import settings
from roadfuse.core.contracts.observation import SPEED_OFFSET_KMH, jam_share
from roadfuse.core.contracts.state import Scene, Screen
from roadfuse.core.measurements import NO_SENSOR, Measurements, Readings
from roadfuse.core.site import Site
from roadfuse.core.state.driving import drive
from roadfuse.core.state.stations import SPEEDS, Stations
from roadfuse.core.state.trips import paths
from roadfuse.networks.arrays import Array

STOP_AND_GO_KMH = 35.0  # the mean speed at which vehicles' speeds differ most
FREE_EXCESS = 0.007  # relative: variance over squared speed, for drivers who differ by 8 or 9 %
FREE_EXCESS_SD = 0.01
MEMORY_S = 3 * 3600.0
NEAR_M = 400.0  # within about this distance of a detector, the estimate carries that detector's excess
BESIDE_M = 150.0  # a probe this near to a detector is in the same traffic
PROBE_SD_KMH = 8.0  # between its speed and the detector's mean
TRIP_SD_KMH = 4.0  # between a trip's mean speed and the estimate's along it
OCCUPANCY_SD_KMH = 8.0  # of the excess that one reading's occupancy implies
OCCUPANCY_BIAS_KMH = 3.0  # of the mean of many: in queues some detectors stay on between vehicles


def unevenness(speed_kmh: Array, limit_kmh: Array) -> Array:
    """The excess is variance over speed: nothing at a standstill or in free flow, and most (1) in stop and go."""
    pace = speed_kmh / STOP_AND_GO_KMH
    return np.asarray(pace * np.exp((1 - pace**2) / 2) * jam_share(speed_kmh, limit_kmh))


class SpaceMean(Screen):
    """Takes the excess off arithmetic speeds in slow traffic, learning its size from occupancy, probes and trips.

    Occupancy that comes with a count and a speed is used for this alone, as it says nothing else that they do not.
    """

    class Settings(settings.Settings):
        excess_kmh: float = Field(6.0, ge=0)
        """How much too high an arithmetic mean reads in stop-and-go traffic, before anything is learnt."""
        excess_sd_kmh: float = Field(5.0, ge=0)
        """How far that may be off; 0 keeps it as it is."""

    memory = ("lengths", "by_occupancy", "by_vehicles", "in_free_flow", "heard")

    def __init__(self, settings: Any, site: Site) -> None:
        super().__init__(settings, site)
        self.stations = Stations(site)
        corridors = len(site.corridors.links)
        # Each is a weighted sum and its weight: of vehicle lengths by sensor, and of the excess by corridor.
        self.lengths: Array = np.zeros((2, len(self.stations)))
        self.by_occupancy: Array = np.zeros((2, corridors))
        self.by_vehicles: Array = np.zeros((2, corridors))
        self.in_free_flow: Array = np.zeros((2, corridors))
        self.heard: Array = np.zeros(len(self.stations), bool)

    def screen(self, batch: Measurements, scene: Scene) -> Measurements:
        readings = dict(batch.readings)
        for sums in (self.lengths, self.by_occupancy, self.by_vehicles, self.in_free_flow):
            sums *= math.exp(-self.interval_s / MEMORY_S)
        if "occupancy" in readings:
            self._learn_from_occupancy(batch)
            complete = np.isfinite(self.stations.values(batch, "flow") + self.stations.values(batch, *SPEEDS))
            readings["occupancy"] = readings["occupancy"][~complete[readings["occupancy"].sensor]]
        if scene.past and self.heard.any() and len(batch.traversals):
            self._learn_from_trips(batch, scene)
        if "spot-speed" in readings and "speed" in readings:
            self._learn_from_probes(readings["spot-speed"], readings["speed"])
        if "spot-speed" in readings:
            spot = readings.pop("spot-speed")
            self.heard[spot.sensor] = True
            mean_kmh, sd_kmh = (each[self.stations.corridor[spot.sensor]] for each in self.excess_kmh())
            share = unevenness(spot.value, self.stations.free_speed_kmh[spot.sensor])
            total, weight = self.in_free_flow[:, self.stations.corridor[spot.sensor]]
            free_excess = np.maximum((total + FREE_EXCESS / FREE_EXCESS_SD**2) / (weight + FREE_EXCESS_SD**-2), 0)
            value = np.maximum(spot.value * (1 - (1 - share) * free_excess) - share * mean_kmh, spot.value / 2)
            doubt = spot.doubt + (share * sd_kmh / (value + SPEED_OFFSET_KMH)) ** 2
            readings["speed"] = Readings.join([batch.of("speed"), spot.but(value=value, doubt=doubt)])
        return batch.but(readings={quantity: each for quantity, each in readings.items() if len(each)})

    def excess_kmh(self) -> tuple[Array, Array]:
        """The belief by corridor: its mean and its standard deviation."""
        prior_weight = 1 / max(self.settings.excess_sd_kmh**2, 1e-12)
        occupancy = self.by_occupancy / (1 + self.by_occupancy[1] * OCCUPANCY_BIAS_KMH**2)
        total, weight = occupancy + self.by_vehicles + [[self.settings.excess_kmh * prior_weight], [prior_weight]]
        return np.maximum(total / weight, 0), weight**-0.5

    def _learn_from_occupancy(self, batch: Measurements) -> None:
        """Flow over occupancy is proportional to the space mean. In free flow both means agree: hence the factor."""
        stations = self.stations
        flow_vph, spot_kmh, occupancy = (stations.values(batch, name) for name in ("flow", "spot-speed", "occupancy"))
        valid = (flow_vph > 0) & (spot_kmh > 0) & (occupancy > 0)
        share = np.where(valid, unevenness(spot_kmh, stations.free_speed_kmh), 0)
        free = valid & (spot_kmh > 0.8 * stations.free_speed_kmh)
        self.lengths += np.where(free, [occupancy * spot_kmh, flow_vph], 0)
        slow = np.flatnonzero(valid & ~free & (self.lengths[1] > 5 * flow_vph))
        space_kmh = self.lengths[0, slow] / self.lengths[1, slow] * flow_vph[slow] / occupancy[slow]
        self._add(self.by_occupancy, stations.corridor[slow], share[slow], spot_kmh[slow] - space_kmh, OCCUPANCY_SD_KMH)

    def _learn_from_probes(self, spot: Readings, speeds: Readings) -> None:
        """A probe that passes a detector is a sample of the space mean there."""
        stations, probes = self.stations, speeds[speeds.sensor == NO_SENSOR]
        corridor, x_m = self.site.corridors.locate(probes.link, probes.offset_m)
        beside = (stations.corridor[spot.sensor, None] == corridor) & (
            abs(stations.x_m[spot.sensor, None] - x_m) < BESIDE_M
        )
        reading, probe = np.nonzero(
            beside & (spot.time_s[:, None] <= probes.time_s) & (probes.time_s < spot.known_s[:, None])
        )
        share = unevenness(spot.value, stations.free_speed_kmh[spot.sensor])[reading]
        spot_kmh, gap_kmh = spot.value[reading], spot.value[reading] - probes.value[probe]
        self._add(self.by_vehicles, corridor[probe], share, gap_kmh, PROBE_SD_KMH)
        self._add(self.in_free_flow, corridor[probe], spot_kmh * (share < 0.05), gap_kmh, PROBE_SD_KMH)

    def _learn_from_trips(self, batch: Measurements, scene: Scene) -> None:
        """Where the estimate near a detector is faster than the vehicles there, too little was taken off."""
        cells, latest = scene.cells, scene.past[-1]
        excess_kmh = self.excess_kmh()[0][cells.corridor]
        nearness = np.zeros(len(cells))
        for corridor in np.unique(self.stations.corridor[self.heard]):
            on, x_m = (
                cells.corridor == corridor,
                np.sort(self.stations.x_m[self.heard & (self.stations.corridor == corridor)]),
            )
            after = np.searchsorted(x_m, cells.x_m[on])
            gaps_m = abs(x_m[np.clip([after - 1, after], 0, len(x_m) - 1)] - cells.x_m[on])
            nearness[on] = np.exp(-((gaps_m.min(axis=0) / NEAR_M) ** 2))
        spot_kmh = latest.speed_kmh + excess_kmh * unevenness(latest.speed_kmh, cells.free_speed_kmh)
        carried = nearness * unevenness(spot_kmh, cells.free_speed_kmh)

        trips = batch.traversals
        newest_first = np.array([field.speed_kmh for field in reversed(scene.past)])
        for (path, metres), arrival_s, duration_s in zip(
            paths(trips, cells), trips.known_s, trips.duration_s, strict=True
        ):
            slowness = metres / latest.speed_kmh[path]
            if (share := carried[path] @ slowness / slowness.sum()) > 0.01:
                ago_s = max(scene.end_s - self.interval_s - arrival_s, -self.interval_s)
                seconds = drive(newest_first[:, path[::-1]].copy(), metres[::-1].copy(), self.interval_s, ago_s)
                gap_kmh = 3.6 * metres.sum() * (1 / seconds - 1 / duration_s) + share * excess_kmh[path[:1]]
                self._add(self.by_vehicles, cells.corridor[path[:1]], np.array([share]), gap_kmh, TRIP_SD_KMH)

    @staticmethod
    def _add(sums: Array, corridor: Array, share: Array, gap_kmh: Array, sd_kmh: float) -> None:
        """Evidence that `gap_kmh` is `share` times the excess."""
        np.add.at(sums[0], corridor, share * np.clip(gap_kmh, -3 * sd_kmh, 3 * sd_kmh) / sd_kmh**2)
        np.add.at(sums[1], corridor, share**2 / sd_kmh**2)
