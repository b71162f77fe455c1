"""Simulated freeways of any size, as deployments on disk."""

from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

from roadfuse.core.contracts.model import Conditions
from roadfuse.core.registry import Registry
from roadfuse.networks.cells import Cells
from roadfuse.networks.corridors import Corridors
from roadfuse.networks.network import Link, Network, Node

INTERVAL_S, SECTION_KM, START = 30, 5, pd.Timestamp("2024-03-12T00:00:00Z")


def road(km, name="A", latitude=48.0):
    """Three lanes at 120 km/h, with an exit and an entry in turn every 5 km."""
    count = km // SECTION_KM
    nodes = [Node(f"{name}{n}", 11 + n * SECTION_KM / 74, latitude) for n in range(count + 1)]
    links = [
        Link(f"{name}m{n:03}", f"{name}{n}", f"{name}{n + 1}", 1000.0 * SECTION_KM, 3, 120.0) for n in range(count)
    ]
    for n in range(1, count):
        side, ends = f"{name}s{n}", (f"{name}{n}", f"{name}s{n}")
        nodes.append(Node(side, nodes[n].lon + (0.004 if n % 2 else -0.004), latitude - 0.001))
        links.append(Link(f"{name}r{n:03}", *(ends if n % 2 else ends[::-1]), 300.0, 1, 60.0, "ramp"))
    return Network(nodes, links)


def detectors(network, count):
    """Evenly spaced along the main line."""
    main = [link for link in network.links if link.facility == "freeway"]
    x_m = (np.arange(count) + 0.5) * len(main) * 1000 * SECTION_KM / count
    link_ids = [main[int(x // (1000 * SECTION_KM))].id for x in x_m]
    ids = [f"{main[0].id[:-4]}d{n:03}" for n in range(count)]
    return pd.DataFrame({"sensor_id": ids, "link_id": link_ids, "offset_m": x_m % (1000 * SECTION_KM)})


def traffic(network, sensors, hours, first_hour=0, seed=0):
    """Counts and speeds from CTM-v with two daily peaks, in which queues form at some of the merges."""
    random, cells = np.random.default_rng(seed), Cells(network, Corridors(network), 250)
    model, ways = Registry().create("model", "ctm-v", cells), cells.connections
    capacity = cells.lanes * 2100 * np.where(np.diff(ways.in_start) > 1, random.uniform(0.82, 1, len(cells)), 1)
    forks = np.diff(ways.out_start)[ways.source] > 1
    split = np.where(forks, np.where(cells.is_ramp[ways.target], 0.15, 0.85), 1)
    fixed = [cells.free_speed_kmh, capacity / 0.8 / cells.free_speed_kmh, capacity, np.zeros(len(cells))]
    at = cells.at(sensors.link_id.map(network.index).to_numpy(), sensors.offset_m.to_numpy())
    state, flows, speeds = np.full((1, len(cells), 1), 10.0) * cells.lanes[:, None] / 3, [], []
    times_s = 3600 * first_hour + INTERVAL_S * np.arange(round(hours * 3600 / INTERVAL_S))
    for hour in times_s / 3600 % 24:
        level = (
            0.12
            + 0.45 * np.exp(-(((hour - 13) / 6) ** 4))
            + 0.55 * np.exp(-((min(abs(hour - 8), abs(hour - 17.5)) / 1.3) ** 2))
        )
        demand = random.poisson(level * np.where(cells.is_ramp[ways.entries], 850, 5500) / 120) * 120.0
        given = Conditions(*(each[:, None] for each in (*fixed, demand, split, np.ones(len(ways.exits)))))
        state, flow, density = model.advance(state, given, 5, 6)
        flows.append(flow[at, 0])
        speeds.append(flow[at, 0] / np.maximum(density[at, 0], 1e-6))
    count = np.maximum(
        np.round(np.ravel(flows) / 120 + random.normal(0, 0.4, np.size(flows)) * np.sqrt(np.ravel(flows) / 120)), 0
    )
    speed = np.where(count > 0, np.maximum(np.ravel(speeds) + random.normal(0, 2, count.size), 1).round(1), np.nan)
    stamps = (START + pd.to_timedelta(times_s, unit="s")).strftime("%Y-%m-%dT%H:%M:%SZ")
    ids, stamps = np.tile(sensors.sensor_id, len(times_s)), np.repeat(stamps, len(sensors))
    return pd.DataFrame(
        {"sensor_id": ids, "time": stamps, "duration_s": INTERVAL_S, "count": count.astype(int), "speed_kmh": speed}
    )


def deployment(folder, km=100, sensors=80, hours=24, first_hour=0, roads=1):
    """Write it, and give its file's path. Several roads are not connected to each other."""
    folder = Path(folder)
    (folder / "network").mkdir(parents=True)
    networks = [road(km, chr(ord("A") + number), 48 + number / 10) for number in range(roads)]
    places = [detectors(network, sensors) for network in networks]
    feeds = [traffic(*pair, hours, first_hour, seed) for seed, pair in enumerate(zip(networks, places, strict=True))]
    pd.concat(places).to_csv(folder / "sensors.csv", index=False)
    pd.concat(feeds).sort_values("time", kind="stable").to_csv(folder / "loops.csv", index=False)
    nodes = [(node.id, node.lon, node.lat) for network in networks for node in network.nodes.values()]
    links = [
        (
            link.id,
            link.from_node,
            link.to_node,
            True,
            link.length_m / 1000,
            link.lanes,
            link.free_speed_kmh,
            link.facility,
        )
        for network in networks
        for link in network.links
    ]
    for name, columns, rows in (
        ("config", "long_length speed crs", [("km", "kph", "EPSG:4326")]),
        ("node", "node_id x_coord y_coord", nodes),
        ("link", "link_id from_node_id to_node_id directed length lanes free_speed facility_type", links),
    ):
        pd.DataFrame(rows, columns=columns.split()).to_csv(folder / "network" / f"{name}.csv", index=False)
    settings = {
        "name": "freeway",
        "network": {"path": "network"},
        "sensors": {"path": "sensors.csv"},
        "sources": [{"name": "loops", "sensor": "loop", "path": "loops.csv"}],
        "state": {"interval_s": INTERVAL_S},
    }
    (folder / "deployment.toml").write_text(tomli_w.dumps(settings))
    return folder / "deployment.toml"
