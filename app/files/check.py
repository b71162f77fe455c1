"""Read all of a deployment's input and say what was understood, without storing or estimating anything."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from roadfuse.core.config import SourceConfig
from roadfuse.core.loop import rows_known_s
from roadfuse.files.account import Account, counted
from roadfuse.od.matrices import read_matrix
from roadfuse.runs.setup import Setup


def check(path: Path, overrides: Mapping[str, Any] | None = None) -> Iterator[str]:
    """The account, line by line."""
    setup = Setup.read(path, overrides)
    deployment, network = setup.deployment, setup.network
    yield f"{deployment.name}: times without an offset are in {deployment.timezone}"
    speeds, zones = [link.free_speed_kmh for link in network.links], {node.zone for node in network.nodes.values()}
    yield (
        f"network: {counted(len(network.links), 'link')}, {network.length_m.sum() / 1000:,.2f} km, "
        f"{counted(len(zones - {None}), 'zone')}, free speeds {min(speeds):.0f} to {max(speeds):.0f} km/h"
    )
    yield from _indented(network.notes)
    yield f"sensors: {len(setup.sensors):,} placed"
    yield from _indented(note for notes in setup.inputs.notes.values() for note in notes)
    for name, links in setup.site(0).routes.items():
        yield f"route {name}: {counted(len(links), 'link')}, {network.length_m[list(links)].sum() / 1000:,.2f} km"
    for source in deployment.sources:
        yield from _source(setup, source)
    if deployment.od and deployment.od.historic:
        setup.inputs.notes.clear()
        matrix = read_matrix(setup.inputs, deployment.od.historic, network)
        yield f"historic matrix: {counted(len(matrix), 'row')}, {matrix.trips.sum():,.0f} trips"
        yield from _indented(note for notes in setup.inputs.notes.values() for note in notes)


def _indented(lines: Iterable[str]) -> Iterator[str]:
    return (f"  {line}" for line in lines)


def _source(setup: Setup, source: SourceConfig) -> Iterator[str]:
    deployment, columns = setup.deployment, setup.registry.get("sensor", source.sensor).columns
    start_s = deployment.seconds(deployment.start) if deployment.start else -np.inf
    end_s = deployment.seconds(deployment.end) if deployment.end else np.inf
    account, sensors, outside = Account(), Counter[str](), 0
    ranges: dict[str, tuple[float, float, int]] = {}
    for chunk in setup.inputs.feed(source):
        account.add(chunk)
        known_s = rows_known_s(chunk.table)
        outside += int(((known_s <= start_s) | (known_s > end_s)).sum())
        for column in columns:
            values = chunk.table[column.name].dropna()
            if column.type == "sensor":
                sensors.update(values.value_counts().to_dict())
            elif column.type in ("number", "time") and len(values):
                low, high, given = ranges.get(column.name, (np.inf, -np.inf, 0))
                ranges[column.name] = min(low, values.min()), max(high, values.max()), given + len(values)
    title = f"source {source.name} ({source.sensor}): {counted(account.rows, 'row')}"
    title += f" of {counted(len(sensors), 'sensor')}" if sensors else ""
    if "time" in ranges:
        first, last = (datetime.fromtimestamp(each, ZoneInfo(deployment.timezone)) for each in ranges.pop("time")[:2])
        title += f", {first.isoformat(' ', 'seconds')} to {last.isoformat(' ', 'seconds')}"
    yield title
    for name, (low, high, given) in ranges.items():
        yield f"  {name}: {low:g} to {high:g}" + (
            f", missing in {counted(account.rows - given, 'row')}" if given < account.rows else ""
        )
    yield from _indented(account.remarks())
    if unknown := sorted(sensors.keys() - set(setup.sensors.sensor_id)):
        names = ", ".join(unknown[:8]) + ", ..." * (len(unknown) > 8)
        rows = sum(sensors[name] for name in unknown)
        yield f"  {counted(rows, 'row')} will be left out, of sensors that are not placed: {names}"
    if outside:
        yield f"  {counted(outside, 'row')} will be left out, being before the start or after the end"
