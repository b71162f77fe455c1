"""Two stored runs side by side."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from roadfuse.analysis.base import Base
from roadfuse.analysis.findings import Findings, Sheet
from roadfuse.analysis.grid import Grid
from roadfuse.db import runs
from roadfuse.db.store import Store
from roadfuse.runs.span import local_time

SHOWN_LINKS = 5


def compare(first: Base, second: Base) -> Findings:
    pair = (first, second)
    grids = [Grid(state) if len(state := _table(base, "state")) else None for base in pair]
    one, other = (dict(_flat(base.record.configuration | {"versions": base.record.versions})) for base in pair)
    changed = [(key, one.get(key, ""), other.get(key, "")) for key in one | other if one.get(key) != other.get(key)]
    figures = pd.DataFrame({"first": dict(_figures(first, grids[0])), "second": dict(_figures(second, grids[1]))})
    counts = figures.index.str.startswith(("alarms", "rows"))
    figures.loc[counts] = figures.loc[counts].fillna(0)
    figures = figures.assign(change=figures["second"] - figures["first"]).rename_axis("figure").reset_index()
    sheets = {
        "settings": Sheet(pd.DataFrame(changed, columns=["setting", "first", "second"]), "Settings that differ"),
        "figures": Sheet(figures, "Figures, each over its own run"),
    }
    notes = [f"{name}: {_about(base)}." for name, base in zip(("First", "Second"), pair, strict=True)]
    if not changed:
        notes.append("Their settings are the same.")
    if grids[0] and grids[1] and len(links := _by_link(grids[0], grids[1])):
        sheets["links"] = Sheet(links)
        sheets["differences"] = Sheet(_overview(links), "Second less first, on the road and time that both cover")
    else:
        notes.append("They have no state for the same road and time, so it is not compared place by place.")
    return Findings(sheets, notes)


def _table(base: Base, name: str) -> pd.DataFrame:
    return base.table(name) if name in base.record.tables else pd.DataFrame()


def _about(base: Base) -> str:
    record, zone = base.record, base.deployment.timezone
    span = " to ".join(local_time(int(each), zone) for each in (record.start_s, record.end_s) if each is not None)
    return f"run {base.run_id} of {base.deployment.name!r}, {span}"


def _flat(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Dotted keys, as `--set` takes them."""
    if value and isinstance(value, list) and all(isinstance(each, dict) and "name" in each for each in value):
        value = {each["name"]: each for each in value}
    if isinstance(value, dict):
        for name, each in value.items():
            yield from _flat(each, f"{key}.{name}" if key else name)
    elif value is not None:
        yield key, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _figures(base: Base, grid: Grid | None) -> Iterator[tuple[str, float]]:
    if grid:
        km = (grid.pieces.end_m - grid.pieces.start_m).to_numpy(float) / 1000
        for name, values in grid.values.items():
            if np.isfinite(values).any():
                yield f"mean {name}", np.nanmean(values, axis=0) @ km / km.sum()
        for name, column in (("vehicle km", "flow_vph"), ("vehicle hours", "density_vpkm")):
            yield name, np.nansum(grid.values[column], axis=0) @ km * grid.interval_s / 3600
    if len(times := _table(base, "travel_times")):
        yield from (
            (f"mean experienced_s on {name}", rows.experienced_s.astype(float).mean())
            for name, rows in times.groupby("route")
        )
    if len(od := _table(base, "od")):
        yield "OD trips", od.trips.sum()
    if len(alarms := _table(base, "alarms")):
        yield from ((f"alarms: {kind}", len(rows)) for kind, rows in alarms.groupby("kind"))
    with Store(base.url) as store:
        ledger = runs.ledger_of(store, base.run_id)
    yield from ((f"rows: {fate}", rows) for fate, rows in ledger.groupby("fate").rows.sum().items())


def _by_link(first: Grid, second: Grid) -> pd.DataFrame:
    """On the first's pieces and the longer interval."""
    step_s, pieces = max(first.interval_s, second.interval_s), first.pieces
    start_s, end_s = max(first.start_s, second.start_s), min(first.end_s, second.end_s)
    times = (start_s + step_s * np.arange((end_s - start_s) // step_s))[:, None]
    theirs = second.piece_at(pieces.link_id, ((pieces.start_m + pieces.end_m) / 2).to_numpy(float))
    ours = np.flatnonzero(theirs >= 0)
    if not (len(times) and len(ours)):
        return pd.DataFrame()
    rows = pd.DataFrame({"link_id": pieces.link_id, "length_m": pieces.end_m - pieces.start_m}).iloc[ours]
    for quantity, unit in (("speed", "kmh"), ("flow", "vph")):
        name = f"{quantity}_{unit}"
        change = second.mean(name, theirs[ours], times, step_s) - first.mean(name, ours, times, step_s)
        rows[f"{quantity}_mean_{unit}"] = np.nanmean(change, axis=0)
        rows[f"{quantity}_rms_{unit}"] = np.sqrt(np.nanmean(change**2, axis=0))
    return _pooled(rows).sort_values("speed_rms_kmh", ascending=False, kind="stable")


def _overview(links: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([_pooled(links.assign(link_id="(all links)")), links.head(SHOWN_LINKS)], ignore_index=True)


def _pooled(rows: pd.DataFrame) -> pd.DataFrame:
    """Rows of one `link_id` as one, weighted by length."""
    powers = pd.Series({name: 2 if "_rms_" in name else 1 for name in rows.columns[2:]})
    length_m = rows.length_m.groupby(rows.link_id).sum()
    sums = (rows[powers.index] ** powers).mul(rows.length_m, axis=0).groupby(rows.link_id).sum()
    return pd.concat([length_m, sums.div(length_m, axis=0) ** (1 / powers)], axis=1).reset_index()
