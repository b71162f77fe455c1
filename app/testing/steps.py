"""Checks of the plugins that the loop calls once an interval, on steady traffic seen by healthy sensors."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from roadfuse.core import checkpoint
from roadfuse.core.loop import Loop
from roadfuse.core.results import Result
from roadfuse.testing.subject import DEGREES_PER_M, LINK_M, SENSORS, START_S, Subject, require

MINUTES, SILENT_MINUTE = 12, 3
SPEED_KMH, VEHICLES_PER_MIN, DEVICES_PER_MIN = 85.0, 40, 6
TOLERANCE = 0.1  # of the speed and of the trips
Tables = dict[str, pd.DataFrame]


def _feeds(first_device: int, device_step: int) -> Tables:
    """By sensor plugin. Nobody takes the ramp, and for one minute no row arrives."""
    random, ids = np.random.default_rng(0), SENSORS.sensor_id.to_numpy(object)
    minute, sensor = np.divmod(np.arange(MINUTES * len(ids)), len(ids))
    loops = {
        "sensor_id": ids[sensor],
        "time": START_S + 60.0 * minute,
        "duration_s": 60.0,
        "count": random.normal(VEHICLES_PER_MIN, 2, len(minute)).round(),
        "speed_kmh": random.normal(SPEED_KMH, 1.5, len(minute)),
        "occupancy": np.nan,
    }
    entered_s = START_S + np.sort(random.uniform(0, 60 * MINUTES, MINUTES * DEVICES_PER_MIN))
    device, sensor = np.divmod(np.arange(len(entered_s) * len(ids)), len(ids))
    x_m = (SENSORS.offset_m + LINK_M * (SENSORS.link_id == "second")).to_numpy()[sensor]
    speed_kmh = random.normal(SPEED_KMH, 3, len(entered_s))[device]
    seen = {"time": entered_s[device] + 3.6 * x_m / speed_kmh, "device_id": first_device + device_step * device}
    fixes = {"lon": x_m * DEGREES_PER_M, "lat": 0.0, "link_id": "", "offset_m": np.nan, "speed_kmh": speed_kmh}
    feeds = {"loop": loops, "bluetooth": seen | {"sensor_id": ids[sensor]}, "gps": seen | fixes}
    tables = {name: pd.DataFrame(columns) for name, columns in feeds.items()}
    return {name: table[(table.time - START_S) // 60 != SILENT_MINUTE] for name, table in tables.items()}


def _deployment(subject: Subject) -> dict[str, Any]:
    """The plugin among as few others as it can run with."""
    kind, name = subject.kind, subject.name
    if kind == "od":
        return {"state": None, "od": {"estimator": name, "interval_s": 60, "lag_s": 180}}
    state: dict[str, Any] = {key: [] for key in ("matchers", "alarms", "screens", "refiners")}
    if kind != "refiner":
        state["estimator"] = "interpolation"
    return {"state": state | ({"estimator": name} if kind == "estimator" else {f"{kind}s": [name]})}


def _played(subject: Subject, restarts: tuple[int, ...] = (), devices: tuple[int, int] = (1, 1)) -> Tables:
    feeds = _feeds(*devices)
    site = subject.site(sources=[{"name": name, "sensor": name} for name in feeds], **_deployment(subject))
    loop, results = Loop(site), list[Result]()
    for name, table in feeds.items():
        loop.add(name, table)
    for minute in restarts:
        results += loop.advance(START_S + 60 * minute)
        saved, loop = checkpoint.save(loop), Loop(site)
        checkpoint.restore(loop, saved)
    results += loop.finish(START_S + 60 * MINUTES)
    names = {result.table.name for result in results}
    return {name: pd.concat(each.frame() for each in results if each.table.name == name) for name in names}


def _same(first: Tables, second: Tables) -> bool:
    return first.keys() == second.keys() and all(first[name].equals(second[name]) for name in first)


def follows_steady_traffic(subject: Subject) -> None:
    state = _played(subject)["state"]
    speed_kmh = state.speed_kmh[(state.link_id != "ramp") & (state.time >= START_S + 30 * MINUTES)].mean()
    close = abs(speed_kmh / SPEED_KMH - 1) < TOLERANCE
    require(close, f"every sensor reads about {SPEED_KMH:.0f} km/h, and the estimate is {speed_kmh:.0f} km/h")


def is_quiet_in_steady_traffic(subject: Subject) -> None:
    alarms = _played(subject).get("alarms")
    require(alarms is None, "steady traffic and healthy sensors set off an alarm")


def finds_the_trips_that_were_counted(subject: Subject) -> None:
    od = _played(subject)["od"]
    trips = od.trips[od.time >= START_S + 30 * MINUTES].sum() / (MINUTES / 2)
    close = abs(trips / VEHICLES_PER_MIN - 1) < TOLERANCE
    require(close, f"{VEHICLES_PER_MIN} vehicles enter each minute, and it has {trips:.0f} trips")


def resumes_from_its_memory(subject: Subject) -> None:
    same = _same(_played(subject), _played(subject, restarts=(2, MINUTES // 2 + 1)))
    require(same, "a restart changes its results: name all that changes in `memory`, and seed its random draws")


def ignores_what_devices_are_called(subject: Subject) -> None:
    same = _same(_played(subject), _played(subject, devices=(2**62, -7)))
    require(same, "its results depend on the values of the pseudonyms, and so on the key")


CHECKS = {
    **dict.fromkeys(("estimator", "screen", "refiner"), (follows_steady_traffic, resumes_from_its_memory)),
    "matcher": (follows_steady_traffic, resumes_from_its_memory, ignores_what_devices_are_called),
    "alarm": (is_quiet_in_steady_traffic, resumes_from_its_memory),
    "od": (finds_the_trips_that_were_counted, resumes_from_its_memory, ignores_what_devices_are_called),
}
