"""Plan a deployment's readers, and say what the layout can and cannot tell."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from roadfuse.core.loop import sensors_of
from roadfuse.core.od.historic import Day
from roadfuse.core.od.path_sets import path_set
from roadfuse.core.od_config import ODConfig
from roadfuse.core.site import Site
from roadfuse.networks import placement
from roadfuse.networks.arrays import Array
from roadfuse.networks.errors import InputError
from roadfuse.networks.paths import ZonePath
from roadfuse.od.drawing import layout_svg
from roadfuse.od.priors import od_priors
from roadfuse.runs.files import csv_bytes, prepare_folder, write_file
from roadfuse.runs.plan import blaming
from roadfuse.runs.setup import Setup


@dataclass(frozen=True)
class Plan:
    """`existing` are the ids of the readers kept, by link. `flows` are the paths' historic trips, or else shares."""

    site: Site
    paths: list[ZonePath]
    flows: Array
    existing: dict[int, list[str]]
    new: placement.Placement

    @property
    def readers(self) -> set[int]:
        return set(self.existing) | set(self.new.links)

    def sensors(self) -> pd.DataFrame:
        """In the form of `sensors.csv`. A new reader stands in the middle of its link."""
        site, links = self.site, self.site.network.links
        kept = site.sensors[site.sensors.sensor_id.isin([each for ids in self.existing.values() for each in ids])]
        rows = [(*row, "existing") for row in kept[["sensor_id", "link_id", "offset_m"]].itertuples(index=False)]
        rows += [
            (f"new-{links[at].id}", links[at].id, round(links[at].length_m / 2, 1), "new") for at in self.new.links
        ]
        return pd.DataFrame(rows, columns=["sensor_id", "link_id", "offset_m", "status"])

    def inseparable(self) -> pd.DataFrame:
        """Groups of pairs with paths that pass the same readers, so that only history or counts can split them."""
        readers, groups = self.readers, {}
        for group in placement.confused([path.links for path in self.paths], readers):
            if len(pairs := sorted({self.paths[index].pair for index in group})) > 1:
                passed = [link for link in self.paths[group[0]].links if link in readers]
                groups[" ".join(self.site.link_ids[passed])] = pairs
        rows = [(number, *pair, links) for number, (links, pairs) in enumerate(groups.items(), 1) for pair in pairs]
        return pd.DataFrame(rows, columns=["group", "origin", "destination", "reader_links"])

    def summary(self) -> list[str]:
        readers, pairs = sorted(self.readers), {path.pair for path in self.paths}
        passes = np.array([np.isin(readers, path.links) for path in self.paths], float)
        seen, confused = passes.sum(axis=1) > 0, self.inseparable()
        share, rank = self.flows[seen].sum() / self.flows.sum(), np.linalg.matrix_rank(passes) if readers else 0
        proof = "" if self.new.optimal else " (the best found in the time allowed)"
        lines = [
            f"{len(self.new.links)} new readers{proof}, beside existing ones on {len(self.existing)} links.",
            f"They see {seen.sum()} of {len(seen)} paths, with {share:.1%} of the flow.",
            f"Their counts alone settle {rank} combinations of the path flows.",
            f"{len(confused.drop_duplicates(['origin', 'destination']))} of {len(pairs)} pairs cannot always be told"
            " from another by the readers that a device passes.",
        ]
        for _, group in list(confused.groupby("group"))[:5]:
            names = [
                f"{origin} > {destination}" for origin, destination in zip(group.origin, group.destination, strict=True)
            ]
            lines.append(f"  {', '.join(names[:6])}{', ...' * (len(names) > 6)}")
        return lines

    def write(self, folder: Path) -> None:
        prepare_folder(folder)
        for name, table in (("readers.csv", self.sensors()), ("inseparable.csv", self.inseparable())):
            parts = [pa.Table.from_pandas(table)] if len(table) else []
            write_file(folder / name, csv_bytes(list(table), parts, self.site.deployment.timezone))
        write_file(folder / "layout.svg", [layout_svg(self.site.network, self.sensors()).encode()])


def place_sensors(
    deployment: Path,
    goal: str,
    budget: int | None,
    afresh: bool,
    interior: bool,
    limit_s: float,
    overrides: Mapping[str, Any],
) -> Plan:
    """`goal` is `cover`, `pairs` or `paths`. With `interior`, the first and last link of a path do not count."""
    if budget is not None and goal != "cover":
        raise InputError(f"--budget buys the most flow covered; it cannot be combined with --goal {goal}")
    setup = Setup.read(deployment, overrides)
    config, given = setup.deployment.od or ODConfig(), setup.deployment
    start_s = given.seconds(given.start) if given.start else time.time()
    site = setup.site(start_s, od_priors(None, setup.site(start_s), setup.inputs) if given.od else {})
    with blaming(deployment):
        paths, _ = path_set(site, config, merge=False)
    ways = [path.links[1:-1] if interior else path.links for path in paths]
    allowed, existing, flows = (
        {link for way in ways for link in way},
        {} if afresh else _readers(setup, site),
        _flows(site, paths),
    )
    if budget is not None:
        new = placement.best_for_budget(ways, flows, budget, existing, allowed, limit_s)
    elif goal == "cover":
        new = placement.cover(ways, existing, allowed, limit_s)
    else:
        labels = [path.pair if goal == "pairs" else path for path in paths]
        new = placement.tell_apart([path.links for path in paths], labels, existing, allowed, limit_s)
    return Plan(site, paths, flows, existing, new)


def _flows(site: Site, paths: list[ZonePath]) -> Array:
    shares = np.array([path.share for path in paths])
    if (periods := site.priors.get("historic_od")) is None:
        return shares
    pairs = sorted({path.pair for path in paths})
    day = Day(periods, pairs)
    trips = dict(zip(pairs, np.diff(day.edges_s) @ day.rates + 1e-9, strict=True))
    return np.asarray(shares * [trips[path.pair] for path in paths])


def _readers(setup: Setup, site: Site) -> dict[int, list[str]]:
    """The listed sensors but for those that only report counts or speeds in the deployment's feeds."""
    named: dict[bool, set[str]] = {True: set(), False: set()}
    for source, sensor in zip(site.deployment.sources, sensors_of(site).values(), strict=True):
        columns = [column.name for column in sensor.columns if column.type == "sensor"]
        reads = len(columns) > 1 or any(column.type == "device" for column in sensor.columns)
        for chunk in setup.inputs.feed(source) if columns else ():
            named[reads].update(*(chunk.table[column].unique() for column in columns))
    found: dict[int, list[str]] = {}
    for sensor_id, link in zip(site.sensor_ids, site.sensor_link.tolist(), strict=True):
        if sensor_id not in (named[False] - named[True]) | set(site.deployment.without):
            found.setdefault(link, []).append(sensor_id)
    return found
