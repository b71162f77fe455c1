"""The stored run that an analysis starts from, and what its sensors measured."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from roadfuse.core.config import Deployment
from roadfuse.core.settings import validated
from roadfuse.core.state.stations import SPEEDS
from roadfuse.db import results, runs
from roadfuse.db.store import Store
from roadfuse.networks.corridors import Corridors
from roadfuse.networks.errors import InputError
from roadfuse.runs import execute
from roadfuse.runs.plan import Progress, no_progress
from roadfuse.runs.setup import Setup

SAME_PLACE_M = 50.0  # detectors this near would give each other away, so they are withheld together
_TEXTS = ("source", "sensor_id", "link_id", "to_link_id", "quantity", "kind", "route", "origin", "destination")


@dataclass(frozen=True)
class Base:
    """A finished or live run. `url` holds the store's password."""

    url: str
    run_id: str

    def __repr__(self) -> str:
        return f"Base({self.run_id})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Base, (self.url, self.run_id)  # a worker reads the tables for itself

    @cached_property
    def record(self) -> runs.RunRecord:
        with Store(self.url) as store:
            return runs.get_run(store, self.run_id)

    @cached_property
    def deployment(self) -> Deployment:
        return validated(Deployment, self.record.configuration)

    def table(self, name: str) -> pd.DataFrame:
        """With times in seconds."""
        if name not in self.record.tables:
            raise InputError(f"run {self.run_id} has no table {name!r}: its deployment needs a [state] table")
        with Store(self.url) as store:
            rows = results.read_table(store, self.run_id, self.record.tables[name]).to_pandas()
        return rows.assign(**{text: rows[text].astype(object).fillna("") for text in _TEXTS if text in rows})

    @cached_property
    def faulty(self) -> list[str]:
        alarms = self.table("alarms")
        return sorted(set(alarms.sensor_id[alarms.kind == "detector_fault"]) - {""})

    @cached_property
    def readings(self) -> pd.DataFrame:
        """Speeds and flows, but none of a faulty detector. A probe's `sensor_id` is empty."""
        rows = self.table("readings")
        rows["quantity"] = rows.quantity.mask(rows.quantity.isin(SPEEDS), "speed")
        return rows[rows.quantity.isin(["speed", "flow"]) & ~rows.sensor_id.isin(self.faulty)]

    @cached_property
    def trips(self) -> pd.DataFrame:
        return self.table("traversals")

    def folds(self, count: int) -> list[tuple[str, ...]]:
        """The detectors that measure speed, dealt out in driving order, so that neighbours fall in different folds."""
        rows = self.readings
        stations = rows[(rows.sensor_id != "") & (rows.quantity == "speed")].drop_duplicates("sensor_id")
        if stations.empty:
            return []
        with Store(self.url) as store:
            network = runs.network_of(store, self.run_id)
        links = stations.link_id.map(network.index).to_numpy(np.int64)
        corridor, x_m = Corridors(network).locate(links, stations.offset_m.to_numpy(float))
        order = np.lexsort([x_m, corridor])
        place = np.r_[0, np.cumsum((np.diff(corridor[order]) != 0) | (np.diff(x_m[order]) > SAME_PLACE_M))]
        ids = stations.sensor_id.to_numpy()[order]
        return [tuple(ids[place % count == fold]) for fold in range(min(count, place[-1] + 1))]

    def scored_folds(self, count: int) -> list[tuple[str, ...]]:
        if not (folds := self.folds(count)):
            raise InputError(f"run {self.run_id}: no sound detector measures speed, so there is none to score against")
        return folds

    def notes(self, faulty_are: str = "not scored against") -> list[str]:
        notes = [f"Run {self.run_id} of {self.deployment.name!r}."]
        if self.faulty:
            notes.append(f"Its alarms call these detectors faulty, so they are {faulty_are}: {', '.join(self.faulty)}.")
        return notes


def base_run(
    subject: str,
    db: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    without: Sequence[str] = (),
    progress: Progress = no_progress,
) -> Base:
    """`subject` is a deployment's file, which is run and stored, or a run's id, which is run again only if changed."""
    path = Path(subject)
    is_file = bool(path.suffix) or path.name != subject or path.is_file()
    setup = Setup.read(path, overrides, without) if is_file else None
    with Store(db, create=is_file) as store:
        if setup:
            run_id = execute.run_files(store, setup, progress)
        elif overrides or without:
            run_id = execute.run_again(store, subject, overrides, without, progress=progress)
        else:
            run_id = subject
        base = Base(store.url.render_as_string(hide_password=False), run_id)
    if base.record.status not in ("finished", "live"):
        raise InputError(f"run {run_id} did not finish, so it has no results")
    return base
