"""A simulated town for OD estimation: a grid of streets with zones around it, and every vehicle's trip known."""

from dataclasses import dataclass
from datetime import datetime
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

from roadfuse.core.config import Deployment
from roadfuse.core.loop import Loop
from roadfuse.core.registry import Registry
from roadfuse.core.site import Site
from roadfuse.networks.network import Link, Network, Node
from roadfuse.networks.paths import Zones, shortest_paths

START = "2024-03-12T07:00"  # a Tuesday, in UTC
KEY = ["time", "origin", "destination"]


def grid(size=3, zones=("007", "7", "NA", "east"), movements=()):
    """Two-way blocks of 400 m at 40 km/h. Zones hang on the rim by links `in-ZONE` and `out-ZONE`."""
    nodes = [Node(f"n{x}_{y}", 0.0036 * x, 0.0036 * y) for x, y in product(range(size), repeat=2)]
    ends = [((x, y), (x + dx, y + dy)) for x, y in product(range(size), repeat=2) for dx, dy in ((1, 0), (0, 1))]
    ends = [("n{}_{}".format(*a), "n{}_{}".format(*b)) for a, b in ends if max(b) < size]
    links = [Link(f"{a}-{b}", a, b, 400, 1, 40, "local") for pair in ends for a, b in (pair, pair[::-1])]
    side = range(size - 1)
    rim = [(i, 0) for i in side] + [(size - 1, i) for i in side]
    rim += [(size - 1 - x, size - 1 - y) for x, y in rim]
    for number, zone in enumerate(zones):
        x, y = rim[number * len(rim) // len(zones)]
        outward = [0.0036 * (at + 0.5 * ((at == size - 1) - (at == 0))) for at in (x, y)]
        nodes.append(Node(f"z{zone}", *outward, zone))
        links.append(Link(f"in-{zone}", f"z{zone}", f"n{x}_{y}", 200, 1, 40, "local"))
        links.append(Link(f"out-{zone}", f"n{x}_{y}", f"z{zone}", 200, 1, 40, "local"))
    return Network(nodes, links, movements)


@dataclass
class Day:
    """`feeds` are clean rows. `rates` are the true mean trips an hour by pair, and `truth` the trips by 90 s."""

    network: Network
    sensors: pd.DataFrame
    feeds: dict
    rates: pd.Series
    truth: pd.DataFrame
    start_s: float
    end_s: float

    def settings(self, **od):
        kinds = {"entries": "counter", "loops": "counter", "readers": "bluetooth", "exits": "bluetooth"}
        return {
            "name": "town",
            "start": datetime.fromisoformat(_iso(self.start_s)),
            "end": datetime.fromisoformat(_iso(self.end_s)),
            "network": {"path": "network"},
            "sensors": {"path": "sensors.csv"},
            "sources": [{"name": name, "sensor": kinds[name], "path": f"{name}.csv"} for name in self.feeds],
            "od": od,
        }

    def loop(self, priors=None, without=(), plugins=None, extra=(), **od):
        deployment = Deployment(**self.settings(**od), without=list(without), plugins=plugins or {})
        return Loop(Site(deployment, self.network, self.sensors, Registry(extra), self.start_s, priors or {}))

    def run(self, **options):
        """The result tables by name, and the ledger."""
        loop = self.loop(**options)
        for name, rows in self.feeds.items():
            loop.add(name, rows)
        return tables_of(loop.finish(self.end_s)) | {"ledger": loop.ledger.table()}

    def history(self, error=0.35, seed=0):
        """The priors for a historic matrix that is wrong in each pair by about `error`."""
        trips = self.rates * np.random.default_rng(seed).lognormal(0, error, len(self.rates))
        periods = trips.rename("trips").reset_index()
        return {"historic_od": periods.assign(second_of_day=self.start_s % 86400, duration_s=3600, day_type="weekday")}

    def errors(self, od, column="trips"):
        """By interval and pair, leaving out the last ten minutes, whose trips are unfinished."""
        rows = od[od.time < self.end_s - 600].set_index(KEY)
        return rows[column] - self.truth.set_index(KEY).trips.reindex(rows.index, fill_value=0)

    def rmse(self, od, column="trips"):
        return float(np.sqrt((self.errors(od, column) ** 2).mean()))

    def save(self, folder, **od):
        """As a deployment on disk. Gives its file."""
        folder = Path(folder)
        (folder / "network").mkdir(parents=True)
        nodes = [(node.id, node.lon, node.lat, node.zone) for node in self.network.nodes.values()]
        links = [(k.id, k.from_node, k.to_node, True, k.length_m / 1000, 1, 40, "local") for k in self.network.links]
        link_columns = "link_id from_node_id to_node_id directed length lanes free_speed facility_type"
        files = {
            "network/config": pd.DataFrame([{"long_length": "km", "speed": "kph", "crs": "EPSG:4326"}]),
            "network/node": pd.DataFrame(nodes, columns=["node_id", "x_coord", "y_coord", "zone_id"]),
            "network/link": pd.DataFrame(links, columns=link_columns.split()),
            "sensors": self.sensors,
        }
        files |= {name: rows.assign(time=_iso(rows.time.to_numpy())) for name, rows in self.feeds.items()}
        for name, table in files.items():
            table.to_csv(folder / f"{name}.csv", index=False)
        (folder / "deployment.toml").write_text(tomli_w.dumps(self.settings(**od)))
        return folder / "deployment.toml"


def tables_of(results):
    frames = {}
    for result in results:
        frames.setdefault(result.table.name, []).append(result.frame())
    return {name: pd.concat(each, ignore_index=True) for name, each in frames.items()}


def simulate(network=None, *, seed=1, minutes=45, start=START, vph=150.0, equipped=0.3, miss=0.05, paths=None, every=2):
    """A day of Poisson demand, which starts in running traffic. All days of a network have the same mean rates.

    `equipped` may differ by origin. Entries have a counter and a reader, exits a reader, and `every` inner link a
    counter or a reader.
    """
    network, random = network or grid(), np.random.default_rng(seed)
    paths = paths or shortest_paths(Zones(network), 4)
    pairs = pd.MultiIndex.from_tuples(sorted({path.pair for path in paths}), names=KEY[1:])
    rates = pd.Series(vph * np.random.default_rng(0).lognormal(-0.3, 0.8, len(pairs)), pairs)
    start_s, span_s, watch = pd.Timestamp(start, tz="UTC").timestamp(), 60.0 * minutes, _sensors(network, every)
    passes, trips, devices = [], [], 0
    for path in paths:
        many = random.poisson(rates[path.pair] * path.share * (span_s + 900) / 3600)
        clock_s, pace = random.uniform(-900, span_s, many), random.lognormal(0.1, 0.08, many)
        share = equipped[path.origin] if isinstance(equipped, dict) else equipped
        device = np.where(random.random(many) < share, devices + np.arange(many), -1)
        devices += many
        trips += [(start_s + left_s // 90 * 90, *path.pair) for left_s in clock_s[clock_s >= 0]]
        for link in path.links:
            took_s = network.links[link].free_time_s * pace * random.lognormal(0, 0.08, many)
            for feed, sensor_id, part in watch.get(link, ()):
                passes.append((feed, sensor_id, clock_s + part * took_s, device))
            clock_s = clock_s + took_s
    truth = pd.DataFrame(trips, columns=KEY).value_counts().rename("trips").reset_index()
    places = [(name, network.links[k].id, part * network.length_m[k]) for k in watch for _, name, part in watch[k]]
    sensors = pd.DataFrame(places, columns=["sensor_id", "link_id", "offset_m"])
    return Day(network, sensors, _feeds(passes, start_s, span_s, miss, random), rates, truth, start_s, start_s + span_s)


def _sensors(network, every):
    """By link: each sensor's feed, id, and part of the way along."""
    watch = {}
    for index, link in enumerate(network.links):
        if link.id.startswith("in-"):
            watch[index] = [("entries", f"count-{link.id}", 0.0), ("readers", f"read-{link.id}", 0.1)]
        elif link.id.startswith("out-"):
            watch[index] = [("exits", f"read-{link.id}", 0.7)]
        elif index % every == 0:
            counts = index // every % 3 != 2
            watch[index] = [("loops", f"count-{link.id}", 0.5) if counts else ("readers", f"read-{link.id}", 0.5)]
    return watch


def _feeds(passes, start_s, span_s, miss, random):
    slots_s, counts, sightings = np.arange(0, span_s + 1, 30), {}, {}
    for feed, sensor_id, time_s, device in passes:
        if feed in ("entries", "loops"):
            counts[feed, sensor_id] = counts.get((feed, sensor_id), 0) + np.histogram(time_s, slots_s)[0]
        else:
            sighted = (device >= 0) * (random.random(len(device)) > miss) * random.integers(1, 4, len(device))
            seen_s = np.round(np.repeat(time_s, sighted) + random.uniform(-2, 2, sighted.sum()))
            rows = zip(seen_s + start_s, np.repeat(device, sighted), strict=True)
            sightings.setdefault(feed, []).extend((sensor_id, *row) for row in rows if 0 <= row[0] - start_s < span_s)
    feeds = {}
    for (feed, sensor_id), count in counts.items():
        rows = {"sensor_id": sensor_id, "time": start_s + slots_s[:-1], "duration_s": 30.0, "count": count * 1.0}
        feeds.setdefault(feed, []).append(pd.DataFrame(rows))
    feeds = {feed: pd.concat(each, ignore_index=True) for feed, each in feeds.items()}
    return feeds | {
        feed: pd.DataFrame(rows, columns=["sensor_id", "time", "device_id"]) for feed, rows in sightings.items()
    }


def _iso(time_s):
    return np.datetime_as_string(np.asarray(time_s).astype(np.int64).astype("datetime64[s]"))
