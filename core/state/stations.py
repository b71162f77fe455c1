"""Fixed sensors as stations along corridors, with one value for each interval."""

from __future__ import annotations

from typing import Any

import numpy as np

from roadfuse.core.measurements import NO_SENSOR, Measurements, Readings
from roadfuse.core.site import Site
from roadfuse.networks.arrays import Array

SPEEDS = ("speed", "spot-speed")


def merged(batch: Measurements, end_s: float, interval_s: float) -> Measurements:
    """The batch with each sensor's readings of a quantity within one interval combined into one."""
    readings = {
        name: _merged(each, name in SPEEDS, end_s, interval_s)
        for name, each in batch.readings.items()
        if len(set(each.sensor.tolist())) < len(each.sensor)
    }
    return batch.but(readings=batch.readings | readings) if readings else batch


def _merged(readings: Readings, harmonic: bool, end_s: float, interval_s: float) -> Readings:
    age = ((end_s - readings.known_s) // interval_s).astype(np.int64)
    owner = np.where(readings.sensor == NO_SENSOR, -1 - np.arange(len(readings)), readings.sensor)
    keys = (owner * (readings.source.max() + 1) + readings.source) * (age.max() + 1) + age
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) == len(readings):
        return readings
    # Speeds combine as flow over density; the rest as means over time.
    weight = np.maximum(readings.duration_s, 1e-3)
    weight = np.where(readings.samples > 0, readings.samples, weight) if harmonic else weight
    weight = weight / np.bincount(group, weight)[group]
    value = 1 / np.bincount(group, weight / np.maximum(readings.value, 1)) if harmonic else None
    start_s, stop_s = np.full(len(first), np.inf), np.full(len(first), -np.inf)
    np.minimum.at(start_s, group, readings.time_s)
    np.maximum.at(stop_s, group, readings.time_s + readings.duration_s)
    return readings[first].but(
        time_s=start_s,
        duration_s=stop_s - start_s,
        value=np.bincount(group, weight * readings.value) if value is None else value,
        sd=np.sqrt(np.bincount(group, (weight * readings.sd) ** 2)),
        samples=np.bincount(group, readings.samples),
        doubt=np.bincount(group, weight * readings.doubt),
    )


class Stations:
    """Arrays by sensor: `corridor`, `x_m` along it, `lanes` and the map's `free_speed_kmh`."""

    def __init__(self, site: Site) -> None:
        self.corridor, self.x_m = site.corridors.locate(site.sensor_link, site.sensor_offset_m)
        links = [site.network.links[link] for link in site.sensor_link]
        self.lanes: Array = np.array([link.lanes for link in links], float)
        self.free_speed_kmh: Array = np.array([link.free_speed_kmh for link in links], float)
        self.order: Array = np.lexsort([self.x_m, self.corridor])
        self._rank = np.argsort(self.order)

    def __len__(self) -> int:
        return len(self.x_m)

    def values(self, batch: Measurements, *quantities: str, column: str = "value") -> Array:
        """Each sensor's latest reading of any of the quantities; NaN where it has none."""
        values = np.full(len(self), np.nan)
        for readings in (batch.readings[quantity] for quantity in quantities if quantity in batch.readings):
            latest = np.argsort(readings.time_s, kind="stable")
            latest = latest[readings.sensor[latest] != NO_SENSOR]
            values[readings.sensor[latest]] = getattr(readings, column)[latest]
        return values

    def neighbour(self, among: Array, steps: Any) -> Array:
        """For each sensor, the one so many places downstream (negative: upstream) `among` some; -1 where none is.

        Several `steps` give a row each.
        """
        steps, chosen = np.asarray(steps)[..., None], among[self.order]
        line = np.append(self.order[chosen], -1)
        position = (np.cumsum(chosen) + steps - np.where(steps > 0, 1, chosen))[..., self._rank]
        found = line[np.minimum(np.maximum(position, -1), len(line) - 1)]
        return np.where(self.corridor[found] == self.corridor, found, -1)


def pick(values: Array, sensors: Array) -> Array:
    """Values by sensor (the last axis) at some sensors, such as neighbours; NaN for the sensor -1."""
    return np.where(sensors >= 0, values[..., sensors], np.nan)
