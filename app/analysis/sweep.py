"""Replay stored data over deployments, days and a grid of settings, into one table."""

from __future__ import annotations

import json
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, time, timedelta
from itertools import product
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd

from roadfuse.analysis.base import Base
from roadfuse.analysis.findings import Findings, Sheet
from roadfuse.analysis.pool import Pool
from roadfuse.analysis.scores import figures
from roadfuse.analysis.trials import Trial, registry, run_groups
from roadfuse.core.inputs.deployment import check_plugins, parse_overrides, with_overrides
from roadfuse.networks.errors import InputError
from roadfuse.runs.plan import Progress, blaming, no_progress


def parse_grid(assignments: Sequence[str]) -> dict[str, list[Any]]:
    """Keys and their values from `KEY=A,B` texts. A value is TOML, or else plain text."""
    grid: dict[str, list[Any]] = {}
    for assignment in assignments:
        key, _, text = (part.strip() for part in assignment.partition("="))
        try:
            values = tomllib.loads(f"values = [{text}]")["values"]
        except (ValueError, RecursionError):
            if "[" in text:
                raise InputError(f'--vary {assignment}: write lists in TOML, as in [],["kriging"]') from None
            values = [parse_overrides([f"value={each}"])["value"] for each in text.split(",") if each.strip()]
        if not (key and values):
            raise InputError(f"--vary {assignment}: write KEY=A,B as in state.filter=enkf,ekf")
        grid.setdefault(key, []).extend(values)
    return grid


def sweep(
    bases: Sequence[Base],
    grid: Mapping[str, Sequence[Any]],
    pool: Pool,
    fold_count: int,
    *,
    each_day: bool = False,
    progress: Progress = no_progress,
) -> Findings:
    choices = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    lines, groups = [], []
    for base in bases:
        folds = base.scored_folds(fold_count)
        with blaming("--vary"):
            for choice in choices:
                check_plugins(with_overrides(base.deployment, choice), registry())
        for (day, span), choice in product(_spans(base, each_day), choices):
            shown = {
                key: each if isinstance(each, str) else json.dumps(each, default=str) for key, each in choice.items()
            }
            lines.append({"deployment": base.deployment.name, "run_id": base.run_id, "day": day, **shown})
            groups.append([Trial(base, fold, span | choice) for fold in folds])
    outcomes = run_groups(pool, groups, progress, "Sweeping")
    rows = pd.DataFrame([line | figures(outcome.sums) for line, outcome in zip(lines, outcomes, strict=True)])
    rows = rows.drop(columns=["trips", "trip_mape"])
    rows["over_best"] = rows.speed_rmse_kmh / rows.groupby(["run_id", "day"]).speed_rmse_kmh.transform("min")
    if any(outcome.error for outcome in outcomes):
        rows["failure"] = [outcome.error for outcome in outcomes]
    notes = [note for base in bases for note in base.notes()]
    return Findings({"sweep": Sheet(rows, "Against withheld detectors")}, notes)


def _spans(base: Base, each_day: bool) -> Iterator[tuple[str, dict[str, Any]]]:
    """The whole run, or each local day with readings: its date, and the settings that cut it out."""
    zone = ZoneInfo(base.deployment.timezone)
    assert base.record.start_s is not None
    start = datetime.fromtimestamp(base.record.start_s, zone)
    end = datetime.fromtimestamp(base.record.end_s or base.readings.time.max(), zone)
    times = pd.to_datetime(base.readings.time.clip(lower=base.record.start_s).unique(), unit="s", utc=True)
    days = sorted(set(times.tz_convert(base.deployment.timezone).date))
    if not each_day or len(days) == 1:
        yield str(days[0]) if len(days) == 1 else f"{days[0]} to {days[-1]}", {}
        return
    for day in days:
        midnight = datetime.combine(day, time(), zone)
        yield str(day), {"start": max(midnight, start), "end": min(midnight + timedelta(days=1), end)}
