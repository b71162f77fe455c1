"""A run shared among workers, each with some unconnected parts of the network.

A job writes drafts of its results to the store, under a name that no other attempt uses. The drafts of the attempts
that finished are then merged into the order in which one loop would have given them, and all drafts are dropped.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd
import pyarrow as pa

from roadfuse.analysis.pool import Pool
from roadfuse.core.config import Deployment
from roadfuse.core.registry import Registry
from roadfuse.core.results import STATE, Result, Table
from roadfuse.core.site import Site
from roadfuse.core.state.parts import split
from roadfuse.db import results
from roadfuse.db.feeds import Feed
from roadfuse.db.store import Store, StoreUnavailableError
from roadfuse.networks.network import Network
from roadfuse.runs.own_rows import own_rows
from roadfuse.runs.plan import Plan, Playback, Progress
from roadfuse.runs.threads import mapped
from roadfuse.runs.verdicts import Journal, Verdicts, merged_ledger

log = logging.getLogger(__name__)

DRAFT = "draft/"
TURN = "draft turn"  # the column by which drafts are merged
MOST_THREADS = 4  # one thread reads and writes for all, and cannot keep more busy


@dataclass(frozen=True)
class Crew:
    """The workers, and the `plugins` that they need beside those installed."""

    pool: Pool = field(default_factory=lambda: Pool(1))
    plugins: tuple[object, ...] = ()

    @property
    def threads(self) -> int:
        """How many cores the command itself may use, once its workers are idle."""
        return min(self.pool.workers, MOST_THREADS)

    def prepare(self, site: Site) -> None:
        """Let local workers start now, so that they are ready when the jobs are."""
        if self.pool.workers > 1 and site.deployment.state:
            self.pool.prepare(len(split(site.network)), __name__)

    def shares(self, site: Site) -> list[list[int]]:
        """Each job's parts: neighbours in number, of about equal length in all. No jobs: stay in this process."""
        if self.pool.size == 1 and not self.pool.scheduler:
            return []
        parts = split(site.network) if site.deployment.state else [np.arange(len(site.link_ids))]
        if len(parts) == 1 and not self.pool.scheduler:
            log.warning("working in one process, since this network does not fall into large unconnected parts")
            return []
        length_m = np.array([site.network.length_m[links].sum() for links in parts])
        job = ((length_m.cumsum() - length_m / 2) / length_m.sum() * self.pool.size).astype(int)
        job = np.arange(len(parts)) if len(parts) <= self.pool.size else job
        return [np.flatnonzero(job == number).tolist() for number in np.unique(job)]


@dataclass(frozen=True)
class Job:
    """A plan as plain values, and the parts of it to do."""

    url: str = field(repr=False)
    run_id: str
    parts: list[int]
    plugins: tuple[object, ...]
    deployment: Deployment
    network: dict[str, Any]
    sensors: pd.DataFrame
    priors: Mapping[str, pd.DataFrame]
    start_s: float
    end_s: float
    feed: Feed


@dataclass(frozen=True)
class Done:
    drafts: dict[Table, Table]
    verdicts: Verdicts
    notes: list[str]


def estimate_shared(
    store: Store, run_id: str, plan: Plan, crew: Crew, shares: Sequence[list[int]], progress: Progress
) -> tuple[list[Table], pd.DataFrame, list[str]]:
    """Store the results. Gives the tables, the loop's ledger and its notes."""
    site, url = plan.site, store.url.render_as_string(hide_password=False)
    inputs = (site.deployment, site.network.to_dict(), site.sensors, site.priors, site.start_s, plan.end_s, plan.feed)
    jobs = [Job(url, run_id, parts, crew.plugins, *inputs) for parts in shares]
    try:
        progress("Estimating", None)
        done = crew.pool.map(do_job, jobs)
        crew.pool.dismiss()
        progress("Merging", None)
        tables = list({table: None for each in done for table in each.drafts})
        for table in tables:
            drafts = [results.read_parts(store, run_id, each.drafts[table]) for each in done if table in each.drafts]
            for part in mapped(partial(_final, table), in_turn(drafts), crew.threads):
                results.write_packed(store, run_id, [part])
    finally:
        with suppress(StoreUnavailableError), store.writing() as connection:
            results.drop(connection, run_id, DRAFT)
    return tables, merged_ledger([each.verdicts for each in done]), [note for each in done for note in each.notes]


def do_job(job: Job) -> Done:
    """Safe to repeat."""
    network, attempt = Network.from_dict(job.network), uuid4().hex
    site = Site(job.deployment, network, job.sensors, Registry(job.plugins), job.start_s, job.priors)
    with Store(job.url) as store:
        journal: Journal = Journal(lambda: playback.loop.closing_s)
        playback = Playback(store, Plan(site, job.end_s, job.feed), job.parts, journal)
        loop, own = playback.loop, own_rows(site, job.parts)
        drafts = {table: Table(f"{DRAFT}{attempt}/{table.name}", (*table.columns, TURN)) for table in loop.tables}

        def drafted(result: Result) -> Result:
            turn = result.columns["time"] if result.table == STATE else loop.closing_s
            return Result(drafts[result.table], result.columns | {TURN: turn})

        results.write_results(store, job.run_id, map(drafted, playback.results(only=own)))
    return Done(drafts, journal.closed(own), loop.notes)


def in_turn(drafts: Sequence[Iterator[pa.Table]]) -> Iterator[pa.Table]:
    """The rows of all drafts by turn, and within a turn by draft. About one stored part of each is held at a time."""
    held: list[list[pa.Table]] = [[] for _ in drafts]
    reached = dict.fromkeys(range(len(drafts)), -np.inf)  # by the drafts that have more to give
    while reached:
        behind = min(reached, key=reached.__getitem__)
        if (part := next(drafts[behind], None)) is None:
            del reached[behind]
        else:
            held[behind].append(part)
            reached[behind] = part[TURN][-1].as_py()
        ready = []
        for number, parts in enumerate(held):
            turns = (part[TURN].to_numpy() for part in parts)
            cuts = [int(np.searchsorted(turn, min(reached.values()))) if reached else len(turn) for turn in turns]
            ready += [part[:cut] for part, cut in zip(parts, cuts, strict=True) if cut]
            held[number] = [part[cut:] for part, cut in zip(parts, cuts, strict=True) if cut < len(part)]
        if ready:
            rows = results.joined(ready)
            yield rows.take(np.argsort(rows[TURN].to_numpy(), kind="stable")).drop_columns(TURN)


def _final(table: Table, part: pa.Table) -> dict[str, Any]:
    return results.packed_part(table, results.revised(table, part))
