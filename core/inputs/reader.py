"""Everything that a deployment reads from disk, in the clean form."""

from __future__ import annotations

import io
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from roadfuse.core.config import Deployment, SourceConfig
from roadfuse.core.files import FileConfig
from roadfuse.core.registry import Registry
from roadfuse.networks.errors import InputError
from roadfuse.networks.network import Link, Network, Node

ASIDE = ["file", "line", "sensor_id", "fate", "reason"]


@dataclass(frozen=True)
class Chunk:
    """Clean rows, the rows set aside (`file`, `line`, `sensor_id`, `fate`, `reason`), and what was assumed."""

    table: pd.DataFrame
    set_aside: pd.DataFrame
    notes: tuple[str, ...] = ()


class Inputs:
    """A deployment's files. `folder` is where its paths start."""

    def __init__(self, deployment: Deployment, folder: str | Path, registry: Registry) -> None:
        self.deployment, self.folder, self.registry = deployment, Path(folder), registry

    def network(self) -> Network:
        folder = self.folder / str(self.deployment.network.path)
        config = self._text(folder / "config.csv").iloc[0]
        metres, kmh = {"km": 1000, "mile": 1609.344}[config.long_length], {"kph": 1, "mph": 1.609344}[config.speed]
        nodes = [
            Node(row["node_id"], float(row["x_coord"]), float(row["y_coord"]), row.get("zone_id") or None)
            for row in self._text(folder / "node.csv").to_dict("records")
        ]
        links = [
            Link(
                row["link_id"],
                row["from_node_id"],
                row["to_node_id"],
                float(row["length"]) * metres,
                int(float(row["lanes"] or 1)),
                float(row["free_speed"]) * kmh,
                row["facility_type"],
                float(row["capacity"]) if row.get("capacity") else None,
                tuple(shapely.from_wkt(row["geometry"]).coords) if row.get("geometry") else (),
            )
            for row in self._text(folder / "link.csv").to_dict("records")
        ]
        turns = self._text(folder / "movement.csv") if (folder / "movement.csv").exists() else None
        return Network(nodes, links, [] if turns is None else zip(turns.ib_link_id, turns.ob_link_id, strict=True))

    def sensors(self, network: Network) -> pd.DataFrame:
        columns = ["sensor_id", "link_id", "offset_m"]
        if self.deployment.sensors is None:
            return pd.DataFrame(columns=columns).astype({"offset_m": float})
        return self._text(self.folder / str(self.deployment.sensors.path))[columns].astype({"offset_m": float})

    def feed(self, source: SourceConfig) -> Iterator[Chunk]:
        if source.path:
            yield self._clean(source, self._text(self.folder / source.path))

    def batch(self, source: SourceConfig, data: bytes, name: str) -> Chunk:
        return self._clean(source, self._text(io.BytesIO(data)))

    def matrix(self, config: FileConfig) -> pd.DataFrame:
        table = self._text(self.folder / str(config.path))[["origin", "destination", "time", "duration_s", "trips"]]
        return table.assign(time=self._seconds(table.time)).astype({"duration_s": float, "trips": float})

    def _text(self, file: Path | io.BytesIO) -> pd.DataFrame:
        try:
            return pd.read_csv(file, dtype=object, na_filter=False)
        except (OSError, ValueError) as error:
            raise InputError(f"{file}: {error}") from None

    def _seconds(self, texts: pd.Series) -> pd.Series:
        times = pd.to_datetime(texts, format="ISO8601")
        times = times if times.dt.tz else times.dt.tz_localize(self.deployment.timezone)
        return (times - pd.Timestamp(0, tz="UTC")).dt.total_seconds()

    def _clean(self, source: SourceConfig, raw: pd.DataFrame) -> Chunk:
        table = {}
        for column in self.registry.get("sensor", source.sensor).columns:
            texts = raw[column.name] if column.name in raw else pd.Series(np.full(len(raw), ""), dtype=object)
            if column.type == "number":
                texts = pd.to_numeric(texts, errors="coerce").astype(float)
            table[column.name] = self._seconds(texts) if column.type == "time" else texts
        return Chunk(pd.DataFrame(table), pd.DataFrame(columns=ASIDE))
