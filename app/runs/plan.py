"""A run's inputs as the store holds them, and the loop driven over them. Nothing here writes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg  # noqa: F401 (loaded now, so that the limit on threads reaches its BLAS)
import sqlalchemy as sa
from threadpoolctl import threadpool_limits

from roadfuse.core.config import Deployment
from roadfuse.core.files import FileConfig
from roadfuse.core.inputs.deployment import check_plugins, with_overrides
from roadfuse.core.ledger import COLUMNS, Ledger
from roadfuse.core.loop import Loop
from roadfuse.core.registry import Registry
from roadfuse.core.results import Result
from roadfuse.core.settings import validated
from roadfuse.core.site import Site
from roadfuse.db import feeds, runs, schema
from roadfuse.db.feeds import HOUR_S, Feed
from roadfuse.db.results import ResultBuffer, joined, revised
from roadfuse.db.store import Store
from roadfuse.networks.errors import InputError, suggestion
from roadfuse.runs.priors import gather_priors
from roadfuse.runs.span import span_of
from roadfuse.runs.stored_rows import Conditions, read_rows

Progress = Callable[[str, float | None], None]


def no_progress(stage: str, fraction: float | None) -> None:
    """Show nothing."""


@dataclass(frozen=True)
class Plan:
    """All that decides a run's numbers."""

    site: Site
    end_s: float
    feed: Feed


@contextmanager
def blaming(origin: object) -> Iterator[None]:
    """Name the deployment's file, or the stored run, in errors about its keys."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(f"{origin}:") else f"{origin}: {error}") from None


def check_without(deployment: Deployment, sensors: pd.DataFrame) -> None:
    names = {source.name for source in deployment.sources} | set(sensors.sensor_id)
    for name in deployment.without:
        if name not in names:
            raise InputError(f"without: no source or sensor is named {name!r}{suggestion(name, names)}")


def stored_span(store: Store, deployment: Deployment, feed: Feed) -> tuple[float, float]:
    with store.reading() as connection:
        batches, sources = feeds.batches_of(connection, feed.condition), feeds.stored_sources(connection)
    paths = {source.name: source.path for source in deployment.sources}
    origins = {key: f"source {each.name!r} ({paths.get(each.name) or 'live'})" for key, each in sources.items()}
    return span_of(deployment, batches, origins)


def stored_plan(
    store: Store,
    run_id: str,
    overrides: Mapping[str, Any] | None = None,
    without: Sequence[str] = (),
    registry: Registry | None = None,
) -> Plan:
    """A stored run's plan, with some settings changed."""
    record, registry = runs.get_run(store, run_id), registry or Registry()
    with blaming(f"run {run_id}"):
        if record.start_s is None:
            raise InputError("it has nothing to run again, since it ended before its measurements were stored")
        stored = validated(Deployment, record.configuration)
        deployment = with_overrides(stored, overrides or {}, without)
        _check_same_files(stored, deployment)
        check_plugins(deployment, registry)
        sensors, feed = runs.sensors_of(store, run_id), _as_of_now(store, record.feed)
        check_without(deployment, sensors)
        start_s, end_s = record.start_s, record.end_s or record.start_s
        if record.status == "live" or _span_settings(stored) != _span_settings(deployment):
            start_s, end_s = _new_span(store, record, stored, deployment, feed)
        site = Site(deployment, runs.network_of(store, run_id), sensors, registry, start_s)
        earlier = replace(site, deployment=stored, start_s=record.start_s, priors=runs.priors_of(store, run_id))
        return Plan(replace(site, priors=gather_priors(store, site, feed, earlier=earlier)), end_s, feed)


class Playback:
    """The loop, fed from the store an hour at a time."""

    def __init__(
        self, store: Store, plan: Plan, parts: Sequence[int] | None = None, ledger: Ledger | None = None
    ) -> None:
        self.store, self.plan = store, plan
        with threadpool_limits(1):
            self.loop = Loop(plan.site, parts, ledger)

    def results(self, progress: Progress = no_progress, only: Conditions | None = None) -> Iterator[Result]:
        loop, start_s, end_s = self.loop, self.plan.site.start_s, self.plan.end_s
        with self.store.reading() as connection:
            batches = feeds.batches_of(connection, self.plan.feed.condition)
            sources = feeds.stored_sources(connection, self.plan.site.deployment.name)
        # One BLAS thread: the matrices are too small to gain from more, and the sums keep their order.
        with threadpool_limits(1):
            for hour, chosen in batches.groupby("hour"):
                for name, table in read_rows(self.store, chosen, sources, loop.sensors, only):
                    loop.add(name, table)
                for result in loop.advance(min((hour + 1) * HOUR_S, end_s)):
                    progress("Estimating", (loop.clock_s - start_s) / (end_s - start_s))
                    yield result
            yield from loop.finish(end_s)

    def collect(self, *names: str) -> dict[str, pd.DataFrame]:
        """Run, and give the named tables (by default all) as they would be stored, with times in seconds."""
        buffer = ResultBuffer()
        parts: dict[Any, list[Any]] = {table: [] for table in self.loop.tables if not names or table.name in names}

        def empty_buffer() -> None:
            for table, part in buffer.take().items():
                parts[table].append(part)

        for result in self.results():
            if result.table in parts:
                buffer.add(result)
            if buffer.is_full:
                empty_buffer()
        empty_buffer()
        return {
            table.name: revised(table, joined(held)).to_pandas() if held else pd.DataFrame(columns=list(table.columns))
            for table, held in parts.items()
        }

    def ledger(self) -> pd.DataFrame:
        return whole_ledger(self.store, self.plan.feed, self.loop.ledger.table())


def whole_ledger(store: Store, feed: Feed, of_loop: pd.DataFrame) -> pd.DataFrame:
    """With the rows that never reached the loop."""
    with store.reading() as connection:
        return summed_ledger(of_loop, feeds.unstored_rows(connection, feed))


def summed_ledger(*parts: pd.DataFrame) -> pd.DataFrame:
    lines = pd.concat([part for part in parts if len(part)] or parts)
    return lines.groupby(COLUMNS[:-1], as_index=False)["rows"].sum().astype({"rows": np.int64})


def _as_of_now(store: Store, feed: Feed) -> Feed:
    """A live feed goes on growing."""
    with store.reading() as connection:
        last = connection.scalar(sa.select(sa.func.max(schema.deliveries.c.id)).where(feed.condition))
    return Feed(feed.run_id, last or 0)


def _span_settings(deployment: Deployment) -> tuple[Any, ...]:
    intervals = (getattr(task, "interval_s", None) for task in (deployment.state, deployment.od))
    return deployment.start, deployment.end, *intervals


def _new_span(
    store: Store, record: runs.RunRecord, stored: Deployment, deployment: Deployment, feed: Feed
) -> tuple[float, float]:
    """A live run may hold stray dates. Its span is that which its clock went through, and what followed closely."""
    if record.feed.run_id in {each.id for each in runs.all_runs(store, stored.name, "live")}:
        assert record.start_s is not None
        end_s = record.end_s or record.start_s
        if record.status == "live":
            with store.reading() as connection:
                close = (schema.batches.c.last_s > end_s, schema.batches.c.last_s <= end_s + stored.serve.reach_s)
                end_s = max([end_s, *feeds.batches_of(connection, feed.condition, *close).last_s])
        start_s = (
            deployment.seconds(deployment.start)
            if deployment.start and deployment.start != stored.start
            else record.start_s
        )
        end_s = deployment.seconds(deployment.end) if deployment.end else end_s
        if end_s <= start_s:
            raise InputError("no interval has closed between its start and its end")
        return start_s, end_s
    return stored_span(store, deployment, feed)


def _check_same_files(stored: Deployment, deployment: Deployment) -> None:
    def reading(each: Deployment) -> dict[str, Any]:
        files = {"network": each.network, "sensors": each.sensors} | {f"sources.{s.name}": s for s in each.sources}
        keys = {
            f"{name}.{key}": getattr(file, key, None) for name, file in files.items() for key in FileConfig.model_fields
        }
        return {"name": each.name} | keys

    before, after = reading(stored), reading(deployment)
    for key in before | after:
        if key not in before or key not in after or before[key] != after[key]:
            raise InputError(f"{key}: a rerun reads no files, so this cannot change; use `roadfuse run`")
