"""A small deployment on disk, with traffic that can be worked out by hand.

A straight road of three lanes runs east in links `m1`, `m2`, ... of 1 km, from zone `west` to zone `east`. An exit
ramp to zone `town` leaves after `m2` and takes a fifth of the traffic. Vehicles drive at 100 km/h, except in a queue
at 30 km/h on the last two kilometres during the middle third of the run. Each link has a loop (`L1`, ...) halfway;
Bluetooth readers stand at the start (`B-west`), the end (`B-east`) and on the ramp (`B-town`).
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

ZONE = "Europe/Madrid"
FREE_KMH, QUEUE_KMH, FLOW_VPH, EXIT_SHARE = 100.0, 30.0, 3000.0, 0.2
DEGREES_PER_KM = 1 / 83.6  # of longitude, at this latitude


@dataclass
class Case:
    """`feeds` holds each source's rows, with `time` as timestamps. Change them and `save`."""

    folder: Path
    start: pd.Timestamp
    end: pd.Timestamp
    settings: dict
    feeds: dict

    @property
    def path(self):
        return self.folder / "deployment.toml"

    def save(self):
        self.path.write_text(tomli_w.dumps(self.settings))
        for name, rows in self.feeds.items():
            (self.folder / f"{name}.csv").write_bytes(as_csv(rows))
        return self

    def known(self, name):
        """When each of a feed's rows became known."""
        rows = self.feeds[name]
        return rows.time + pd.to_timedelta(rows.get("duration_s", 0.001), unit="s")


def as_csv(rows):
    codes, times = pd.factorize(rows.time)
    return rows.assign(time=np.array([time.isoformat() for time in times], object)[codes]).to_csv(index=False).encode()


def build(folder, *, minutes=30, km=4, start="2024-03-12T07:00", od=False, seed=1, devices_per_min=4, **settings):
    """Write the deployment. Further keywords become keys of its file, such as `state={"filter": "ekf"}`."""
    folder, first = Path(folder), pd.Timestamp(start, tz=ZONE)
    _write_road(folder, km)
    random = np.random.default_rng(seed)
    feeds = {"loops": _loops(random, minutes, km), "bluetooth": _sightings(random, minutes, km, devices_per_min)}
    for rows in feeds.values():
        rows["time"] = first + pd.to_timedelta(rows["time"], unit="s")
    defaults = {
        "name": "synthetic",
        "timezone": ZONE,
        "network": {"format": "gmns", "path": "network"},
        "sensors": {"path": "sensors.csv"},
        "sources": [
            {"name": "loops", "sensor": "loop", "path": "loops.csv"},
            {"name": "bluetooth", "sensor": "bluetooth", "path": "bluetooth.csv"},
        ],
        "routes": [{"name": "main", "links": [f"m{link + 1}" for link in range(km)]}],
        "state": {"interval_s": 60},
    } | ({"od": {"interval_s": 120}} if od else {})
    chosen = {key: value for key, value in (defaults | settings).items() if value is not None}
    return Case(folder, first, first + pd.Timedelta(minutes=minutes), chosen, feeds).save()


def speed_kmh(position_km, time_s, minutes, km):
    """The true speed."""
    return np.where((position_km >= km - 2) & (time_s >= 20 * minutes) & (time_s < 40 * minutes), QUEUE_KMH, FREE_KMH)


def _write_road(folder, km):
    (folder / "network").mkdir(parents=True, exist_ok=True)
    zones = {0: "west", km: "east"}
    nodes = [(f"n{n}", 2 + n * DEGREES_PER_KM, 41.4, zones.get(n, "")) for n in range(km + 1)]
    nodes.append(("exit", 2 + 2.35 * DEGREES_PER_KM, 41.3983, "town"))
    links = [(f"m{n + 1}", f"n{n}", f"n{n + 1}", True, 1.0, 3, FREE_KMH, "freeway") for n in range(km)]
    links.append(("off", "n2", "exit", True, 0.4, 1, 60, "ramp"))
    sensors = [(f"L{n + 1}", f"m{n + 1}", 500) for n in range(km)]
    sensors += [("B-west", "m1", 0), ("B-east", f"m{km}", 1000), ("B-town", "off", 200)]
    tables = {
        "network/config": ("dataset_name long_length speed crs", [("synthetic", "km", "kph", "EPSG:4326")]),
        "network/node": ("node_id x_coord y_coord zone_id", nodes),
        "network/link": ("link_id from_node_id to_node_id directed length lanes free_speed facility_type", links),
        "sensors": ("sensor_id link_id offset_m", sensors),
    }
    for name, (columns, rows) in tables.items():
        pd.DataFrame(rows, columns=columns.split()).to_csv(folder / f"{name}.csv", index=False)


def _loops(random, minutes, km):
    time_s, link = (each.ravel() for each in np.meshgrid(np.arange(minutes) * 60, np.arange(km), indexing="ij"))
    speed = speed_kmh(link + 0.5, time_s, minutes, km) + random.normal(0, 2, len(link))
    count = random.poisson(FLOW_VPH / 60 * np.where(link < 2, 1, 1 - EXIT_SHARE))
    ids = np.array([f"L{each + 1}" for each in range(km)])[link]
    return pd.DataFrame(
        {"sensor_id": ids, "time": time_s, "duration_s": 60, "count": count, "speed_kmh": speed.round(1)}
    )


def _sightings(random, minutes, km, devices_per_min):
    entered_s = np.sort(random.uniform(0, minutes * 60, minutes * devices_per_min))
    exits, left_s = random.random(len(entered_s)) < EXIT_SHARE, entered_s.copy()
    for position_km in np.arange(0.05, km, 0.1):
        left_s += 360 / speed_kmh(position_km, left_s, minutes, km)
    left_s = np.where(exits, entered_s + 2.2 * 3600 / FREE_KMH, left_s) + random.normal(0, 3, len(exits))
    devices = [
        f"AA:BB:CC:{number >> 16:02X}:{number >> 8 & 255:02X}:{number & 255:02X}" for number in range(len(exits))
    ]
    rows = pd.DataFrame(
        {
            "sensor_id": ["B-west"] * len(exits) + list(np.where(exits, "B-town", "B-east")),
            "time": np.concatenate([entered_s, left_s]).astype(int),
            "device_id": devices * 2,
        }
    )
    return rows[rows.time < minutes * 60].sort_values("time", kind="stable", ignore_index=True)
