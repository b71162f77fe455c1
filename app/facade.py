"""roadfuse from Python: run a deployment, and get its results as pandas or xarray objects."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow as pa

from roadfuse.analysis.pool import Pool
from roadfuse.core.ledger import COLUMNS
from roadfuse.core.registry import Registry
from roadfuse.core.results import TIME_COLUMNS, Table
from roadfuse.db import feeds, results, runs
from roadfuse.db.store import Store
from roadfuse.networks.errors import InputError, suggestion
from roadfuse.networks.network import Network
from roadfuse.runs import execute
from roadfuse.runs.files import csv_bytes, prepare_folder, write_file
from roadfuse.runs.plan import Progress, no_progress
from roadfuse.runs.setup import Setup
from roadfuse.runs.shares import Crew
from roadfuse.runs.span import local_time
from roadfuse.runs.threads import meanwhile

if TYPE_CHECKING:
    import xarray as xr

PathLike = str | os.PathLike[str]


class Run:
    """A stored run. Its tables are read from the store when asked for."""

    def __init__(self, store: Store, run_id: str) -> None:
        self.id = run_id
        self._store, self._record = store, runs.get_run(store, run_id)
        self.timezone: str = self._record.configuration["timezone"]
        if self._record.status not in ("finished", "live"):
            raise InputError(f"run {run_id} did not finish, so it has no results")

    def __repr__(self) -> str:
        return f"<Run {self.id} of {self._record.configuration['name']!r}: {', '.join(self.tables)}>"

    @property
    def tables(self) -> list[str]:
        """The names that `table` takes."""
        return list(self._record.tables)

    def table(self, name: str, start: str | datetime | None = None, end: str | datetime | None = None) -> pd.DataFrame:
        """The rows of `NAME.csv` whose `time` is from `start` up to `end`, with times in the deployment's zone."""
        frame = results.read_table(
            self._store, self.id, self._table(name), *map(self._seconds, (start, end))
        ).to_pandas()
        for column in set(TIME_COLUMNS) & set(frame.columns):
            milliseconds = (frame[column].astype(float) * 1000).round()
            frame[column] = pd.to_datetime(milliseconds, unit="ms", utc=True).dt.tz_convert(self.timezone)
        empty = [column for column in frame if frame[column].dtype == object and frame[column].isna().all()]
        return frame.astype(dict.fromkeys(empty, float))

    @property
    def state(self) -> pd.DataFrame:
        return self.table("state")

    @property
    def travel_times(self) -> pd.DataFrame:
        return self.table("travel_times")

    @property
    def od(self) -> pd.DataFrame:
        return self.table("od")

    @property
    def alarms(self) -> pd.DataFrame:
        return self.table("alarms")

    @property
    def ledger(self) -> pd.DataFrame:
        """The number of input rows by source, sensor, fate and reason."""
        return runs.ledger_of(self._store, self.id)

    @cached_property
    def network(self) -> Network:
        return runs.network_of(self._store, self.id)

    @property
    def provenance(self) -> dict[str, Any]:
        """What `run.json` holds."""
        record = self._record
        with self._store.reading() as connection:
            batches = feeds.batches_of(connection, record.feed.condition)
            names = {key: source.name for key, source in feeds.stored_sources(connection).items()}
        read = self.ledger.groupby("source").rows.sum()
        stored = batches.groupby(batches.source_id.map(names)).rows.sum()
        return {
            "run_id": record.id,
            "status": record.status,
            "rerun_of": record.rerun_of,
            "store": self._store.name,
            "created_at": record.created_at.isoformat(),
            "finished_at": record.finished_at and record.finished_at.isoformat(),
            "start": record.start_s and local_time(record.start_s, self.timezone),
            "end": record.end_s and local_time(record.end_s, self.timezone),
            "seed": record.configuration["seed"],
            "versions": record.versions,
            "sources": {
                name: {"rows_read": int(read[name]), "rows_stored": int(stored.get(name, 0))} for name in read.index
            },
            "priors": sorted(runs.priors_of(self._store, self.id)),
            "tables": self.tables,
            "notes": record.notes,
            "configuration": record.configuration,
        }

    def to_xarray(self) -> xr.Dataset:
        """The state by `time` (UTC) and `cell`, with each cell's `link_id`, `start_m` and `end_m`."""
        import xarray as xr

        place = ["link_id", "start_m", "end_m"]
        state = self.state
        state["time"] = state.time.dt.tz_convert(None)
        state["cell"] = state.groupby(place, sort=False).ngroup()
        fields = state.drop(columns=[*place, "duration_s"]).set_index(["time", "cell"])
        cells = state.drop_duplicates("cell")
        dataset = xr.Dataset.from_dataframe(fields).assign_coords(
            {name: ("cell", cells[name].to_numpy()) for name in place}
        )
        return dataset.assign_attrs(run_id=self.id, timezone=self.timezone)

    def write(self, folder: PathLike, progress: Progress = no_progress) -> None:
        """Write every table as CSV, `report.html`, and last of all `run.json`."""
        self._write(Path(folder), progress, threads=1)

    def export(
        self, exporter: str, folder: PathLike, settings: Mapping[str, Any] | None = None, plugins: Iterable[object] = ()
    ) -> list[Path]:
        """Write the results through an exporter plugin, such as `parquet`, `netcdf` or `geojson`. Gives the files."""
        stored = self._record.configuration.get("plugins", {}).get("exporter", {}).get(exporter, {})
        plugin = Registry(plugins).create("exporter", exporter, settings={**stored, **(settings or {})}, key=exporter)
        prepare_folder(Path(folder))
        paths = []
        for name, content in plugin.files(self):
            paths.append(Path(folder, name))
            write_file(paths[-1], [content])
        return paths

    def _write(self, folder: Path, progress: Progress, threads: int) -> None:
        from roadfuse.report import render

        prepare_folder(folder)
        _clear_earlier_results(folder)
        with meanwhile(lambda: render(self._store, self.id), threads) as page:
            for table in self._record.tables.values():
                progress(f"Writing {table.name}.csv", None)
                parts = results.read_parts(self._store, self.id, table)
                write_file(folder / f"{table.name}.csv", csv_bytes(table.columns, parts, self.timezone, threads))
            write_file(folder / "ledger.csv", csv_bytes(COLUMNS, [pa.Table.from_pandas(self.ledger)], self.timezone))
            progress("Drawing the report", None)
            write_file(folder / "report.html", [page().encode()])
        write_file(folder / "run.json", [json.dumps(self.provenance, indent=2).encode(), b"\n"])

    def _table(self, name: str) -> Table:
        if name not in self._record.tables:
            raise InputError(f"run {self.id} has no table {name!r}{suggestion(name, self.tables)}")
        return self._record.tables[name]

    def _seconds(self, time: str | datetime | None) -> float | None:
        if time is None:
            return None
        moment = pd.Timestamp(time)
        return float((moment if moment.tzinfo else moment.tz_localize(self.timezone)).timestamp())


def run(
    deployment: PathLike,
    *,
    out: PathLike | None = None,
    db: PathLike | None = None,
    overrides: Mapping[str, Any] | None = None,
    without: Sequence[str] = (),
    plugins: Iterable[object] = (),
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = no_progress,
) -> Run:
    """Load a deployment's files into the store and estimate. With `out`, also write the results there.

    `overrides` sets dotted keys, `without` withholds sources or sensors, and `plugins` are modules or objects with
    hook implementations, beside those installed. A large network's unconnected parts can be shared among local
    `workers`, or those of a dask `scheduler`; the results are the same.
    """
    crew = _crew(workers, scheduler, plugins)
    setup = Setup.read(Path(deployment), overrides, _names(without), Registry(crew.plugins))
    if out is not None:
        prepare_folder(Path(out))
    with Store(db, create=True) as store:
        with crew.pool:
            crew.prepare(setup.site(0))
            run_id = execute.run_files(store, setup, progress, crew)
        return _written(Run(store, run_id), out, progress, crew)


def rerun(
    run_id: str,
    *,
    out: PathLike | None = None,
    db: PathLike | None = None,
    overrides: Mapping[str, Any] | None = None,
    without: Sequence[str] = (),
    plugins: Iterable[object] = (),
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = no_progress,
) -> Run:
    """Estimate again from exactly what a stored run saw. The arguments are those of `run`."""
    crew = _crew(workers, scheduler, plugins)
    with Store(db) as store:
        if out is not None:
            prepare_folder(Path(out))
        with crew.pool:
            registry = Registry(crew.plugins)
            new_id = execute.run_again(store, run_id, overrides, _names(without), registry, progress, crew)
        return _written(Run(store, new_id), out, progress, crew)


def open_run(run_id: str, *, db: PathLike | None = None) -> Run:
    """A finished or live run's results."""
    with Store(db) as store:
        return Run(store, run_id)


def list_runs(*, db: PathLike | None = None) -> pd.DataFrame:
    """The stored runs, oldest first."""

    def line(record: runs.RunRecord) -> list[str]:
        name, zone = record.configuration["name"], record.configuration["timezone"]
        times = (record.start_s, record.end_s, record.created_at.timestamp())
        texts = ("" if each is None else local_time(int(each), zone) for each in times)
        return [record.id, name, record.status, *texts, record.rerun_of or ""]

    with Store(db) as store:
        lines = [line(record) for record in runs.all_runs(store)]
    return pd.DataFrame(lines, columns=["run_id", "deployment", "status", "start", "end", "created", "rerun_of"])


def _crew(workers: int | None, scheduler: str | None, plugins: Iterable[object]) -> Crew:
    if workers is not None and workers < 1:
        raise InputError(f"workers: must be at least 1, not {workers}")
    return Crew(Pool(workers if scheduler else workers or 1, scheduler), tuple(plugins))


def _names(without: Sequence[str]) -> Sequence[str]:
    return [without] if isinstance(without, str) else without


def _written(done: Run, out: PathLike | None, progress: Progress, crew: Crew) -> Run:
    if out is not None:
        done._write(Path(out), progress, crew.threads)
    return done


def _clear_earlier_results(folder: Path) -> None:
    """A table that only an earlier run in this folder had must not pass for this run's."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        stale = {f"{name}.csv" for name in json.loads((folder / "run.json").read_text())["tables"]}
        for path in folder.iterdir():
            if path.name in stale | {"run.json"}:
                path.unlink()
