"""Time-of-day profiles of earlier days, as the prior for today."""

from __future__ import annotations

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from roadfuse.core.contracts.observation import FLOW_OFFSET_VPH, SPEED_OFFSET_KMH
from roadfuse.core.measurements import Measurements, Readings
from roadfuse.core.site import Site
from roadfuse.core.state.stations import SPEEDS, Stations
from roadfuse.networks.arrays import Array
from roadfuse.plugins.estimators.assimilation.parameters import Parameters

DAY_S = 86_400
GRID_S = 300  # profiles are interpolated onto this
FARTHEST_BIN_S = 900  # further than this from any earlier day's data, there is no profile
LEAST_SPREAD = 0.1  # relative: a few days understate how much another may differ
REPEAT_S = 600.0  # today differs from the profile for about this long, so a stand-in is new evidence only this often
OFFSETS = {"flow": FLOW_OFFSET_VPH, "speed": SPEED_OFFSET_KMH}


class Profiles:
    """Demand follows its profile's rise and fall, and a sensor's profile stands in while the sensor is silent."""

    def __init__(self, site: Site, parameters: Parameters) -> None:
        self.site, self.parameters, self.stations = site, parameters, Stations(site)
        self.zone = ZoneInfo(site.deployment.timezone)
        self.tables: dict[str, Array] = {}  # by quantity: mean and spread, by time of day and sensor
        if (profiles := site.priors.get("profiles")) is None:
            return
        grid = np.arange(0, DAY_S + 1, GRID_S)
        known = profiles[profiles.sensor_id.isin(site.sensor_ids) & profiles.quantity.isin(["flow", *SPEEDS])]
        for (quantity, sensor_id), bins in known.sort_values("second_of_day").groupby(["quantity", "sensor_id"]):
            blank = np.full((2, len(grid), len(self.stations)), np.nan)
            table = self.tables.setdefault("flow" if quantity == "flow" else "speed", blank)
            covered = abs(grid[:, None] - bins.second_of_day.to_numpy()).min(axis=1) <= FARTHEST_BIN_S
            for row, column in enumerate(("mean", "sd")):
                values = np.interp(grid[covered], bins.second_of_day, bins[column].fillna(0))
                table[row, covered, site.sensor_ids.get_loc(sensor_id)] = values

    def stand_ins(self, batch: Measurements, end_s: float) -> Measurements:
        interval_s, readings = self.parameters.interval_s, {}
        for quantity in self.tables:
            mean, sd = self._at(quantity, end_s - interval_s / 2)
            live = self.stations.values(batch, *(SPEEDS if quantity == "speed" else (quantity,)))
            silent = np.flatnonzero(np.isnan(live) & np.isfinite(mean))
            sd = np.hypot(sd, LEAST_SPREAD * (mean + OFFSETS[quantity])) * np.sqrt(max(REPEAT_S / interval_s, 1))
            if len(silent):
                place = {"link": self.site.sensor_link[silent], "offset_m": self.site.sensor_offset_m[silent]}
                when = {"time_s": end_s - interval_s, "duration_s": interval_s}
                readings[quantity] = Readings.of(value=mean[silent], sd=sd[silent], **place, **when)
        return Measurements(readings)

    def trend(self, end_s: float) -> Array:
        """The change of the parameters into the interval up to `end_s`: each demand follows its first counter's."""
        parameters, stations = self.parameters, self.stations
        trend = np.zeros(parameters.size)
        if "flow" in self.tables:
            before, now = (self._at("flow", end_s - back * parameters.interval_s)[0] for back in (1.5, 0.5))
            change = np.log((now + FLOW_OFFSET_VPH / 10) / (before + FLOW_OFFSET_VPH / 10))
            upstream_last = stations.order[np.isfinite(change[stations.order])][::-1]
            by_corridor = np.zeros(len(parameters.cells.first))
            by_corridor[stations.corridor[upstream_last]] = change[upstream_last]
            inflows = parameters.rows["inflow"]
            trend[inflows] = (
                parameters.unknown_inflows * by_corridor[parameters.cells.corridor[parameters.places[inflows]]]
            )
        return trend

    def _at(self, quantity: str, time_s: float) -> Array:
        local = datetime.fromtimestamp(time_s, self.zone)
        point, rest = divmod(local.hour * 3600 + local.minute * 60 + local.second, GRID_S)
        table = self.tables[quantity]
        return np.asarray(table[:, point] + (table[:, point + 1] - table[:, point]) * rest / GRID_S)
