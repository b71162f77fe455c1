"""Sensors that watch one cross-section."""

from __future__ import annotations

from typing import Literal

import numpy as np

from roadfuse.core.contracts.sensor import DURATION, SENSOR_ID, TIME, Column, Rows, Sensor
from roadfuse.core.measurements import Measurements
from roadfuse.core.settings import Settings as BaseSettings


def _flows(rows: Rows) -> Measurements:
    return rows.readings("flow", 3600 * rows["count"] / rows["duration_s"], samples=rows["count"])


class PointSensor(Sensor):
    """Any of count, speed and occupancy over an interval. Values that cannot be true are left to fault detection."""

    columns = (
        SENSOR_ID,
        TIME,
        DURATION,
        Column("count", low=0),
        Column("speed_kmh", low=0),
        Column("occupancy", low=0, high=1),
    )
    needs = (("count",), ("speed_kmh",), ("occupancy",))

    class Settings(BaseSettings):
        speed_mean: Literal["arithmetic", "harmonic"] = "arithmetic"
        """How the sensor averages the speeds of passing vehicles. A harmonic mean is already a space-mean speed."""

    def measure(self, rows: Rows) -> Measurements:
        count = rows["count"]
        quantity = "speed" if self.settings.speed_mean == "harmonic" else "spot-speed"
        speeds = rows.readings(quantity, np.where(count == 0, np.nan, rows["speed_kmh"]), samples=count)
        return Measurements.join([_flows(rows), speeds, rows.readings("occupancy", rows["occupancy"], samples=count)])


class Loop(PointSensor):
    """Inductive loops: any of count, speed and occupancy."""


class Radar(PointSensor):
    """Roadside radars: any of count, speed and occupancy."""


class Camera(PointSensor):
    """Video detectors: any of count, speed and occupancy."""


class Counter(Sensor):
    """Counts alone, as from toll stations and ramps."""

    columns = (SENSOR_ID, TIME, DURATION, Column("count", low=0))
    needs = (("count",),)

    def measure(self, rows: Rows) -> Measurements:
        return _flows(rows)
