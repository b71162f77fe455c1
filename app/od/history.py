"""Import, blend, list and export a deployment's historic matrices."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from roadfuse.core.files import FileConfig
from roadfuse.core.inputs.deployment import load_deployment
from roadfuse.core.inputs.reader import Inputs
from roadfuse.core.od.historic import DAY_S, DAY_TYPES, Day, local_s
from roadfuse.core.od.tables import OD
from roadfuse.core.settings import validated
from roadfuse.db import od_history, results, runs
from roadfuse.db.od_history import Layer
from roadfuse.db.store import Store
from roadfuse.networks.errors import InputError
from roadfuse.od.matrices import by_date, by_day_type, read_matrix
from roadfuse.od.writers import write_matrix
from roadfuse.runs.setup import Setup

PERIOD_S = 900  # an estimate is kept in periods of this: what is finer is that day's chance
EXPORT_DATES = dict(zip(DAY_TYPES, ("2024-01-08", "2024-01-13", "2024-01-14"), strict=True))  # history has no date


def import_matrix(
    db: str | None, deployment: Path, file: Path, day_type: str | None, keys: Mapping[str, Any]
) -> list[str]:
    """The file replaces the history at the times of day that it covers. Gives the types of day that it went to."""
    setup, options = Setup.read(deployment), dict[str, Any](path=str(file))
    for key, value in keys.items():
        table, _, inner = key.partition(".")
        options[table] = options.get(table, {}) | {inner: value} if inner else value
    inputs = Inputs(setup.deployment, Path(), setup.registry)
    matrix = read_matrix(inputs, validated(FileConfig, options), setup.network)
    days = by_day_type(matrix, setup.deployment.timezone, day_type)
    with Store(db, create=True) as store:
        od_history.add_layers(store, setup.deployment.name, [Layer(kind, file.name, 1.0, days[kind]) for kind in days])
    return list(days)


def blend_run(db: str | None, run_id: str, weight: float, day_type: str | None = None) -> list[str]:
    """Move the history by `weight` towards a finished run's estimate. Gives the types of day that it went to."""
    if not 0 < weight <= 1:
        raise InputError(f"--weight: must be above 0 and at most 1 (got {weight:g})")
    with Store(db) as store:
        record, estimate = _estimate(store, run_id)
        name, timezone, layers = record.configuration["name"], record.configuration["timezone"], []
        for kind, first_s, periods in by_date(_coarse(estimate, timezone), timezone):
            layers.append(Layer(day_type or kind, f"run {run_id}", weight, periods, first_s))
        # The matrix that the run started from is the history so far, if the store has none.
        given, stored = runs.priors_of(store, run_id).get("historic_od"), od_history.layers_of(store, name)
        if given is not None and not stored:
            days = given.groupby("day_type")
            layers[:0] = [
                Layer(kind, f"prior of run {run_id}", 1.0, rows.drop(columns="day_type")) for kind, rows in days
            ]
        od_history.add_layers(store, name, layers)
    return sorted({layer.day_type for layer in layers if layer.estimated_from_s})


def list_history(db: str | None) -> pd.DataFrame:
    """The layers of every deployment's history, in the order in which they are blended."""
    with Store(db) as store:
        rows = [
            (name, layer.day_type, _hours(layer.periods), round(layer.periods.trips.sum()), layer.weight, layer.source)
            for name, layer in od_history.layers_of(store)
        ]
    return pd.DataFrame(rows, columns=["deployment", "day_type", "times", "trips", "weight", "source"])


def export_history(db: str | None, deployment: Path, day_type: str, out: Path) -> None:
    """Dated on a day of that type. In tazRelation, second 0 is midnight."""
    given = load_deployment(deployment)
    with Store(db) as store:
        days = od_history.history(store, given.name)
    if day_type not in days:
        has = f"; it has one for {' and '.join(days)}" if days else ""
        raise InputError(f"the store has no {day_type} history of {given.name!r}{has}")
    midnight_s = pd.Timestamp(EXPORT_DATES[day_type], tz=given.timezone).timestamp()
    write_matrix(days[day_type].assign(time=midnight_s + days[day_type].second_of_day), out, given.timezone, midnight_s)


def export_run(db: str | None, run_id: str, out: Path) -> None:
    """A run's estimate. In tazRelation, second 0 is the run's start."""
    with Store(db) as store:
        record, estimate = _estimate(store, run_id)
    write_matrix(estimate, out, record.configuration["timezone"], estimate.time.min())


def _estimate(store: Store, run_id: str) -> tuple[runs.RunRecord, pd.DataFrame]:
    record = runs.get_run(store, run_id)
    if record.status not in ("finished", "live"):
        raise InputError(f"run {run_id} did not finish")
    if (estimate := results.read_table(store, run_id, OD).to_pandas()).empty:
        raise InputError(f"run {run_id} estimated no OD flows")
    return record, estimate


def _coarse(estimate: pd.DataFrame, timezone: str) -> pd.DataFrame:
    """Summed over the intervals that start in each period of the clock."""
    period = (estimate.time - local_s(estimate.time.to_numpy(), timezone) % PERIOD_S).rename("period")
    groups = estimate.assign(end=estimate.time + estimate.duration_s).groupby([period, "origin", "destination"])
    sums = groups.agg(time=("time", "min"), end=("end", "max"), trips=("trips", "sum")).reset_index()
    return sums.assign(duration_s=sums.end - sums.time)


def _hours(periods: pd.DataFrame) -> str:
    day = Day(periods, [])
    edges_s = day.edges_s[np.flatnonzero(np.diff(day.covered, prepend=False, append=False))]
    clock = [f"{second // 3600:02.0f}:{second % 3600 // 60:02.0f}" for second in np.minimum(edges_s, DAY_S)]
    return ", ".join(f"{first}-{last}" for first, last in zip(clock[::2], clock[1::2], strict=True))
