"""Write the clean form."""

from __future__ import annotations

from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from roadfuse.core.inputs.spreadsheet import protected
from roadfuse.networks.arrays import Array
from roadfuse.networks.network import Network


def iso_times(seconds: Array, zone: str | None) -> Array:
    """With the zone's offset, or with none where the zone is unknown. A missing time is empty."""
    codes, unique = pd.factorize(np.round(seconds, 6))
    times = pd.to_datetime(np.round(unique * 1e6).astype(np.int64), unit="us", utc=zone is not None)
    texts = [time.isoformat() for time in (times.tz_convert(zone) if zone else times).to_pydatetime()]
    return np.asarray(np.array([*texts, ""], object)[codes])


def write_csv(table: pd.DataFrame, target: Path | IO[str], *, header: bool = True) -> None:
    protected(table).to_csv(target, index=False, header=header, float_format="%.12g", lineterminator="\n")


def write_gmns(network: Network, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    config = {"dataset_name": [name], "long_length": "km", "speed": "kph", "crs": "EPSG:4326"}
    nodes = [(node.id, node.lon, node.lat, node.zone or "") for node in network.nodes.values()]
    links = [
        {
            "link_id": link.id,
            "from_node_id": link.from_node,
            "to_node_id": link.to_node,
            "directed": "true",
            "length": link.length_m / 1000,
            "lanes": link.lanes,
            "free_speed": link.free_speed_kmh,
            "facility_type": link.facility,
            "capacity": link.capacity_vphpl,
            "geometry": f"LINESTRING ({', '.join(f'{x:.7f} {y:.7f}' for x, y in link.geometry)})"
            if link.geometry
            else "",
        }
        for link in network.links
    ]
    turns = [(n, network.links[network.index[a]].to_node, a, b) for n, (a, b) in enumerate(network.movements, 1)]
    write_csv(pd.DataFrame(config), folder / "config.csv")
    write_csv(pd.DataFrame(nodes, columns=["node_id", "x_coord", "y_coord", "zone_id"]), folder / "node.csv")
    write_csv(pd.DataFrame(links), folder / "link.csv")
    write_csv(pd.DataFrame(turns, columns=["mvmt_id", "node_id", "ib_link_id", "ob_link_id"]), folder / "movement.csv")
