"""Do a run and keep it in the store. It counts as finished only once all of its results are there."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import Any

import pandas as pd

from roadfuse.core.ledger import Fate
from roadfuse.core.registry import Registry
from roadfuse.core.results import Table
from roadfuse.db import runs
from roadfuse.db.feeds import Feed
from roadfuse.db.results import write_results
from roadfuse.db.store import Store
from roadfuse.networks.errors import InputError
from roadfuse.runs.loading import load_feed, open_sources
from roadfuse.runs.plan import Plan, Playback, Progress, blaming, no_progress, stored_plan, stored_span, whole_ledger
from roadfuse.runs.priors import gather_priors
from roadfuse.runs.setup import Setup, versions
from roadfuse.runs.shares import Crew, estimate_shared

log = logging.getLogger(__name__)


def run_files(store: Store, setup: Setup, progress: Progress = no_progress, crew: Crew | None = None) -> str:
    """Load the deployment's feeds and estimate. Gives the run's id."""
    deployment = setup.deployment
    run_id = runs.create_run(store, deployment, setup.network, setup.sensors, versions(setup.registry))
    with _marking_failure(store, run_id):
        sources, notes = open_sources(store, deployment, setup.registry), list(setup.network.notes)
        understood: list[str] = []
        for config in deployment.sources:
            progress(f"Reading {config.name}", None)
            receipt = load_feed(store, run_id, sources[config.name], str(config.path or ""), setup.inputs.feed(config))
            notes += receipt.notes if receipt.rows_read else [*receipt.notes, f"source {config.name!r} has no rows"]
            understood += receipt.understood
        feed = Feed(run_id)
        with blaming(setup.path):
            start_s, end_s = stored_span(store, deployment, feed)
            site = setup.site(start_s, gather_priors(store, setup.site(start_s), feed, setup.inputs))
            understood += [f"{file}: {note}" for file, its in setup.inputs.notes.items() for note in its]
            _estimate(store, run_id, Plan(site, end_s, feed), crew or Crew(), notes, progress, understood)
    return run_id


def run_again(
    store: Store,
    earlier_id: str,
    overrides: Mapping[str, Any] | None = None,
    without: Sequence[str] = (),
    registry: Registry | None = None,
    progress: Progress = no_progress,
    crew: Crew | None = None,
) -> str:
    """Estimate from what a stored run saw. Gives the new run's id."""
    plan, earlier = stored_plan(store, earlier_id, overrides, without, registry), runs.get_run(store, earlier_id)
    site, now = plan.site, versions(plan.site.registry)
    run_id = runs.create_run(
        store, site.deployment, site.network, site.sensors, now, rerun_of=earlier_id, feed=plan.feed
    )
    changed = [f"{name} {earlier.versions.get(name)}" for name in now if earlier.versions.get(name) != now[name]]
    notes = [f"run {earlier_id} used {', '.join(changed)}, so the numbers may differ"] if changed else []
    with _marking_failure(store, run_id), blaming(f"run {earlier_id}"):
        _estimate(store, run_id, plan, crew or Crew(), [*site.network.notes, *notes], progress)
    return run_id


def _estimate(
    store: Store,
    run_id: str,
    plan: Plan,
    crew: Crew,
    notes: list[str],
    progress: Progress,
    understood: Sequence[str] = (),
) -> None:
    """`notes` are warnings. How files were `understood` is only recorded."""

    def begin(tables: list[Table]) -> None:
        with store.writing() as connection:
            runs.save_priors(connection, run_id, plan.site.priors)
            runs.update_run(connection, run_id, start_s=plan.site.start_s, end_s=plan.end_s, tables=tables)
        for note in notes:
            log.warning(note)

    progress("Preparing", None)
    if shares := crew.shares(plan.site):
        begin([])
        tables, ledger, assumed = estimate_shared(store, run_id, plan, crew, shares, progress)
    else:
        playback = Playback(store, plan)
        begin(tables := playback.loop.tables)
        write_results(store, run_id, playback.results(progress))
        ledger, assumed = playback.loop.ledger.table(), playback.loop.notes
    ledger = whole_ledger(store, plan.feed, ledger)
    for note in (later := [*assumed, *ledger_notes(ledger)]):
        log.warning(note)
    with store.writing() as connection:
        runs.save_ledger(connection, run_id, ledger)
        notes = [*notes, *later, *understood]
        runs.update_run(
            connection, run_id, status="finished", finished_at=datetime.now(UTC), tables=tables, notes=notes
        )


def ledger_notes(ledger: pd.DataFrame) -> Iterator[str]:
    """What in the ledger a user would not expect."""
    for source, lines in ledger.groupby("source"):
        rows = lines.groupby("fate").rows.sum()
        if Fate.UNKNOWN_SENSOR in rows:
            ids = lines.sensor_id[lines.fate == Fate.UNKNOWN_SENSOR].tolist()
            named = ", ".join(map(repr, ids[:5])) + (f" and {len(ids) - 5} more" if len(ids) > 5 else "")
            yield f"source {source!r}: {rows[Fate.UNKNOWN_SENSOR]} rows name a sensor that is not listed: {named}"
        if Fate.UNMATCHED in rows and Fate.USED not in rows:
            reason = lines[lines.fate == Fate.UNMATCHED].groupby("reason").rows.sum().idxmax()
            yield f"source {source!r}: none of its rows was used: {reason}"
        if Fate.PURGED in rows:
            yield f"source {source!r}: {rows[Fate.PURGED]} rows have been purged, so the numbers differ from before"
        if Fate.OUTSIDE in rows and set(rows.index) <= {
            Fate.OUTSIDE,
            Fate.DUPLICATE,
            Fate.UNREADABLE,
            Fate.UNKNOWN_SENSOR,
        }:
            yield f"source {source!r}: none of its rows lies between start and end; check the dates and the time zone"


@contextmanager
def _marking_failure(store: Store, run_id: str) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        cause = str(error) if isinstance(error, InputError) else type(error).__name__
        with suppress(Exception), store.writing() as connection:  # else it stays unfinished
            runs.update_run(connection, run_id, status="failed", error=cause.replace("\0", ""))
        raise
