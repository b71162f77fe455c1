"""What the model-free estimators share: cells, and a window of recent readings laid along corridors."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from roadfuse.core.contracts.observation import CRAWL_KMH
from roadfuse.core.contracts.state import Field, StateEstimator
from roadfuse.core.measurements import Measurements, Readings
from roadfuse.core.site import Site
from roadfuse.core.state.stations import SPEEDS
from roadfuse.networks.arrays import Array
from roadfuse.networks.cells import Cells

CELL_M = 100.0
WINDOW_S = 1800.0


class DirectEstimator(StateEstimator):
    """A corridor with no readings is given the map's speed and no flow. These methods have no error bars."""

    memory = ("end_s", "speeds", "flows")

    def __init__(self, settings: Any, site: Site) -> None:
        super().__init__(settings, site)
        self.cells = Cells(site.network, site.corridors, self.config.cell_m or CELL_M)
        self.end_s, self.speeds, self.flows = site.start_s, Readings.empty(), Readings.empty()

    @abstractmethod
    def estimate(self, speeds: Readings, flows: Readings, x_m: Array, time_s: float) -> tuple[Array, Array]:
        """Speed and flow along one corridor, from its readings, whose `offset_m` is here along the corridor."""

    def step(self, batch: Measurements, end_s: float) -> None:
        self.end_s, since_s = end_s, end_s - max(WINDOW_S, 3 * self.interval_s)
        self.speeds = Readings.join([self.speeds[self.speeds.known_s > since_s], *map(batch.of, SPEEDS)])
        self.flows = Readings.join([self.flows[self.flows.known_s > since_s], batch.of("flow")])

    def field(self, age: int) -> Field:
        cells, start_s = self.cells, self.end_s - (age + 1) * self.interval_s
        speed_kmh, flow_vph = np.full((2, len(cells)), np.nan)
        located = [(each, *self.site.corridors.locate(each.link, each.offset_m)) for each in (self.speeds, self.flows)]
        for road in np.unique(np.concatenate([corridor for _, corridor, _ in located])):
            speeds, flows = (each.but(offset_m=x_m)[corridor == road] for each, corridor, x_m in located)
            on = cells.corridor == road
            speed_kmh[on], flow_vph[on] = self.estimate(speeds, flows, cells.x_m[on], start_s + self.interval_s / 2)
        speed_kmh, flow_vph = np.where(np.isnan(speed_kmh), cells.free_speed_kmh, speed_kmh), np.nan_to_num(flow_vph)
        density_vpkm = flow_vph / np.maximum(speed_kmh, CRAWL_KMH)
        return Field(start_s, speed_kmh, np.full(len(cells), np.nan), flow_vph, density_vpkm, cells.free_speed_kmh)
