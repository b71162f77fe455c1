"""Drive the alarm rules alone, on readings held as one array by minute, channel (flow, speed, occupancy) and sensor."""

import numpy as np
import pandas as pd

from roadfuse.core.contracts.state import Scene
from roadfuse.core.ledger import Ledger
from roadfuse.core.measurements import Measurements, Readings
from roadfuse.core.state.alarms import AlarmBook

QUANTITIES = ("flow", "spot-speed", "occupancy")
FAULTS = {
    "silent": lambda rows, random: rows * np.nan,
    "stuck": lambda rows, random: rows * 0 + rows[np.isfinite(rows[:, 0])][0],
    "zero": lambda rows, random: rows * [0, np.nan, 0],
    "impossible": lambda rows, random: rows * [1, 0, 1] + [0, 250, 0],
    "counts x 0.5": lambda rows, random: rows * [0.5, 1, 1],
    "counts x 0.7": lambda rows, random: rows * [0.7, 1, 1],
    "counts x 1.4": lambda rows, random: rows * [1.4, 1, 1],
    "a lane lost": lambda rows, random: rows * [0.5, 1, 0.5],
    "speeds x 0.7": lambda rows, random: rows * [1, 0.7, 1],
    "speeds x 1.3": lambda rows, random: rows * [1, 1.3, 1],
    "both x 0.5": lambda rows, random: rows * [0.5, 0.5, 1],
    "noise": lambda rows, random: rows * np.exp(random.normal(0, [0.4, 0.25, 0], rows.shape)),
}


def spoilt(values, fault, sensor, first, last):
    values = values.copy()
    values[first:last, :, sensor] = FAULTS[fault](values[first:last, :, sensor], np.random.default_rng(sensor))
    return values


def batch_of(site, values, time_s, duration_s):
    readings = {}
    for quantity, row in zip(QUANTITIES, values, strict=True):
        if len(sensor := np.flatnonzero(np.isfinite(row))):
            place = {"link": site.sensor_link[sensor], "offset_m": site.sensor_offset_m[sensor]}
            readings[quantity] = Readings.of(
                time_s=time_s, duration_s=duration_s, sensor=sensor, value=row[sensor], **place
            )
    return Measurements(readings)


def watch(site, values, reading_s=60):
    """The alarms, with `time` and `end` in minutes, and the last batch as the estimator would get it."""
    config = site.deployment.state
    book, rows, given = AlarmBook(site, Ledger(), config.alarms), {}, 0
    for elapsed_s in range(config.interval_s, len(values) * reading_s + 1, config.interval_s):
        due = range(given, given := elapsed_s // reading_s)
        batch = Measurements.join([batch_of(site, values[k], site.start_s + k * reading_s, reading_s) for k in due])
        kept = book.watch(batch, Scene(site.start_s + elapsed_s, None, []))
        for row in (result.frame().iloc[0] for result in book.rows if result.table.name == "alarms"):
            rows[row.kind, row.time, row.link_id, row.sensor_id] = row
    alarms = pd.DataFrame(
        rows.values(), columns=["kind", "time", "end", "link_id", "offset_m", "sensor_id", "evidence"]
    )
    alarms[["time", "end"]] = (alarms[["time", "end"]].astype(float) - site.start_s) / 60
    return alarms.reset_index(drop=True), kept
