"""Doubt a station that disagrees with those around it."""

from __future__ import annotations

from typing import Any

import numpy as np

from roadfuse.core.contracts.observation import CRAWL_KMH
from roadfuse.core.contracts.state import Scene, Screen
from roadfuse.core.measurements import NO_SENSOR, Measurements
from roadfuse.core.site import Site
from roadfuse.core.state.stations import SPEEDS, Stations, pick
from roadfuse.networks.arrays import Array

FLOW_MEMORY_S = 600.0
FLOW_FLOOR_VPH = 200.0  # keeps ratios calm at night
FLOW_TOLERANCE = 0.3  # ramps explain a difference up to this, in logarithms
HALF_BLIND = 0.6  # a station that misses more than this does not see the traffic whose speed it should give
DIP_MEMORY_S = 1800.0  # for neighbours `USUAL_GAP_M` apart; between further ones a real queue can hide far longer
USUAL_GAP_M = 1500.0
FIRST_LOOK_S = 600.0
DIP_TOLERANCE = 0.1
EMPTY_DIP = 0.25  # this much slower than both neighbours is a queue, which cannot be...
EMPTY_VPKMPL = 14.0  # ...thinner than this
EMPTY_OCCUPANCY = 0.12
EMPTY_MEMORY_S = 120.0


class Neighbours(Screen):
    """Adds doubt to a station that counts unlike its neighbours, stays slower than both, or is slow but empty.

    Doubt only weakens a reading and grows with time, so a real, sudden queue gets through.
    """

    memory = ("seen", "flow_ratio", "usual_dip", "emptiness")

    def __init__(self, settings: Any, site: Site) -> None:
        super().__init__(settings, site)
        self.stations = Stations(site)
        self.seen, self.flow_ratio, self.usual_dip, self.emptiness = (np.zeros(len(self.stations)) for _ in range(4))

    def screen(self, batch: Measurements, scene: Scene) -> Measurements:
        stations = self.stations
        flow_vph, speed_kmh = stations.values(batch, "flow"), stations.values(batch, *SPEEDS)
        step_s = np.fmax(stations.values(batch, "flow", *SPEEDS, column="duration_s"), self.interval_s)
        self.seen += np.isfinite(flow_vph) | np.isfinite(speed_kmh)
        self._compare_flows(flow_vph, step_s)
        flow_doubt = (3 * np.maximum(abs(self.flow_ratio) - FLOW_TOLERANCE, 0)) ** 2
        speed_doubt = (2 * np.maximum(-self.flow_ratio - HALF_BLIND, 0)) ** 2

        before, after = stations.neighbour(np.isfinite(speed_kmh), (-1, 1))
        around_kmh = np.minimum(pick(speed_kmh, before), pick(speed_kmh, after))
        dip = np.log(np.maximum(around_kmh, CRAWL_KMH) / np.maximum(speed_kmh, CRAWL_KMH))
        gap_m = pick(stations.x_m, after) - pick(stations.x_m, before)
        memory_s = np.maximum(DIP_MEMORY_S * (gap_m / USUAL_GAP_M) ** 3, DIP_MEMORY_S / 2)
        # A station that is slow from its very first readings has no good record to be given time on.
        rate = np.maximum(
            step_s / memory_s, np.minimum(step_s / FIRST_LOOK_S, 0.5) * (self.seen * step_s <= FIRST_LOOK_S)
        )
        self.usual_dip += np.nan_to_num(rate * (np.clip(dip, 0, 0.4) - self.usual_dip))
        speed_doubt += np.where(dip > DIP_TOLERANCE, 8 * dip * np.maximum(self.usual_dip - DIP_TOLERANCE, 0), 0) ** 2

        thin = flow_vph / np.maximum(speed_kmh, CRAWL_KMH) / stations.lanes < EMPTY_VPKMPL
        empty = (dip > EMPTY_DIP) & thin & ~(stations.values(batch, "occupancy") > EMPTY_OCCUPANCY)
        memory_s = np.where(empty | (abs(self.flow_ratio) <= FLOW_TOLERANCE), EMPTY_MEMORY_S, DIP_MEMORY_S)
        self.emptiness += np.isfinite(dip) * -np.expm1(-step_s / memory_s) * (empty - self.emptiness)
        doubts = {"flow": flow_doubt, "occupancy": speed_doubt} | dict.fromkeys(SPEEDS, speed_doubt)
        readings = dict(batch.readings)
        for quantity in readings.keys() & doubts.keys() if len(stations) else ():
            each, doubt = readings[quantity], doubts[quantity] + 4 * self.emptiness**2
            readings[quantity] = each.but(doubt=each.doubt + np.where(each.sensor == NO_SENSOR, 0, doubt[each.sensor]))
        return batch.but(readings=readings)

    def _compare_flows(self, flow_vph: Array, step_s: Array) -> None:
        """Follow each station's flow over the median of its four nearest, where it has at least three."""
        stations, counting = self.stations, np.isfinite(flow_vph)
        others = stations.neighbour(counting, (-4, -3, -2, -1, 1, 2, 3, 4))
        nearest = np.argsort(abs(pick(stations.x_m, others) - stations.x_m), axis=0, kind="stable")[:4]
        flows = np.sort(pick(flow_vph, np.take_along_axis(others, nearest, axis=0)), axis=0)
        median_vph = np.where(np.isnan(flows[3]), flows[1] + 0 * flows[2], (flows[1] + flows[2]) / 2)
        ratio = np.log((flow_vph + FLOW_FLOOR_VPH) / (median_vph + FLOW_FLOOR_VPH))
        rate = np.maximum(1 / np.maximum(self.seen, 1), np.minimum(step_s / FLOW_MEMORY_S, 1))
        self.flow_ratio += np.nan_to_num(rate * (ratio - self.flow_ratio))
