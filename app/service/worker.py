"""The thread that follows the journal, and stores results and checkpoints.

After any failure it drops what it holds and resumes from the store, just as after a kill.
"""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from threadpoolctl import threadpool_limits

from roadfuse.core import checkpoint
from roadfuse.core.checkpoint import CheckpointError
from roadfuse.core.ledger import Fate
from roadfuse.core.loop import sensors_of
from roadfuse.core.results import Table
from roadfuse.db import feeds, live, runs
from roadfuse.db.live import LeaseTakenError
from roadfuse.db.results import ResultBuffer, compact, write_parts
from roadfuse.db.schema import deliveries
from roadfuse.db.store import StoreUnavailableError
from roadfuse.runs.stored_rows import read_rows
from roadfuse.service.estimator import LiveEstimator
from roadfuse.service.intake import Intake
from roadfuse.service.live_run import LiveRun

log = logging.getLogger(__name__)

POLL_S = 0.5
PUBLISH_S = 0.25  # results wait at most this long for company, so that a fast replay writes few, large parts
RETRY_S, RETRY_AFTER_FAULT_S = 1.0, 30.0
DELIVERIES_AT_ONCE = 50

Listener = Callable[[float, Mapping[Table, pa.Table]], None]


@dataclass(frozen=True)
class Status:
    """As of the latest commit."""

    delivery_id: int = 0
    clock_s: float | None = None  # the end of the latest interval whose results are stored
    newest_s: float | None = None
    resumed_s: float | None = None
    source_newest_s: Mapping[str, float] = field(default_factory=dict)
    rows: Mapping[tuple[str, str], int] = field(default_factory=dict)  # by source and fate


class Worker(threading.Thread):
    """`listeners` hear of each commit of results. `trouble` says why nothing is being estimated."""

    def __init__(self, run: LiveRun, intake: Intake, stopping: threading.Event) -> None:
        super().__init__(name="estimator", daemon=True)
        self.live, self.intake, self.stopping = run, intake, stopping
        self.config = run.deployment.serve
        self.listeners: list[Listener] = []
        self.status = Status(clock_s=runs.get_run(run.store, run.id).end_s)
        self.trouble: str | None = None
        self.fatal: LeaseTakenError | None = None
        self._trusts_checkpoint = True
        self._sensors = sensors_of(run.setup.site(0))
        self._last_heard = max(intake.heard.values(), default=time.monotonic())
        self._coasting: tuple[float, float] | None = None  # since when, and from what stamp

    @property
    def is_coasting(self) -> bool:
        return self._coasting is not None

    def run(self) -> None:
        with threadpool_limits(1):
            while not self.stopping.is_set():
                try:
                    self._resume()
                    self._follow()
                except LeaseTakenError as error:
                    self.fatal = error
                    self.stopping.set()
                except StoreUnavailableError as error:
                    if self.trouble is None:
                        log.warning("waiting for the store: %s", error)
                    self.trouble = "the store is unavailable"
                    self.stopping.wait(RETRY_S)
                except Exception as error:
                    log.exception("the estimator failed; rows are still being stored")
                    self.trouble = f"the estimator failed with {type(error).__name__}; see the log"
                    # A checkpoint may be the cause, as where a plugin's `memory` lacks a name.
                    self.stopping.wait(RETRY_S if self._trusts_checkpoint else RETRY_AFTER_FAULT_S)
                    self._trusts_checkpoint = False

    def _resume(self) -> None:
        run = self.live
        run.lease.check()
        self._published_s = runs.get_run(run.store, run.id).end_s or -np.inf
        self._buffer, self._estimator = ResultBuffer(), LiveEstimator(run.deployment, run.make_loop)
        self._committed_at = self._saved_at = time.monotonic()
        with run.store.reading() as connection:
            saved = live.load_checkpoint(connection, run.id)
            self._sources = feeds.stored_sources(connection, run.deployment.name)
        if saved is not None:
            try:
                if not self._trusts_checkpoint:
                    raise CheckpointError("the estimator failed after it")
                if saved.fingerprint != run.fingerprint:
                    raise CheckpointError("settings or versions have changed")
                self._estimator.loop = run.make_loop(saved.start_s)
                checkpoint.restore(self._estimator, saved.content)
                log.info("resuming from the checkpoint of %s", run.local(saved.clock_s))
            except CheckpointError as error:
                log.warning("replaying the stored rows, since the checkpoint cannot be used: %s", error)
                self._estimator = LiveEstimator(run.deployment, run.make_loop)
        self._saved_id = self._estimator.delivery_id
        self._commit()
        self.trouble = None

    def _follow(self) -> None:
        while not self.stopping.is_set():
            self.intake.arrived.clear()
            found = self._take_deliveries()
            is_unsaid = self._estimator.delivery_id != self.status.delivery_id
            if is_unsaid and time.monotonic() - self._committed_at >= PUBLISH_S:
                self._commit()
            if time.monotonic() - self._saved_at >= self.config.checkpoint_s:
                self._save()
            if not found:
                self.live.lease.check()
                if is_unsaid or not self._coast():
                    self.intake.arrived.wait(PUBLISH_S / 2 if is_unsaid else POLL_S)
        self._save()

    def _take_deliveries(self) -> bool:
        run, estimator = self.live, self._estimator
        with run.store.reading() as connection:
            found = live.deliveries_after(connection, run.id, estimator.delivery_id, DELIVERIES_AT_ONCE)
            if not found:
                return False
            batches = feeds.batches_of(connection, deliveries.c.id.in_([each.id for each in found]))
        began = time.monotonic()
        for delivery in found:
            self._take(delivery, batches[batches.delivery_id == delivery.id])
            for result in () if delivery.more_follow else estimator.advance(self._published_s):
                if result is not None:
                    self._buffer.add(result)
                elif self._buffer.is_full:
                    self._commit()
            estimator.delivery_id = delivery.id
            if time.monotonic() - began > POLL_S:
                break
        return True

    def _take(self, delivery: Any, batches: pd.DataFrame) -> None:
        if delivery.source_id is None:
            self._estimator.clock.tick(delivery.clock_s)
            return
        source = self._sources[delivery.source_id]
        for line in delivery.set_aside:
            self._estimator.count(source.name, *line)
        if purged := int(batches.purged.sum()):
            self._estimator.count(source.name, "", Fate.PURGED.value, feeds.PURGE_REASON, purged)
        for _, table in read_rows(self.live.store, batches, self._sources, self._sensors):
            self._estimator.take(source, table, delivery.received_at.timestamp())

    def _coast(self) -> bool:
        """In a silence, enter the wall clock's progress in the journal whenever it closes an interval."""
        loop, newest_s, now = self._estimator.loop, self._estimator.clock.newest_s, time.monotonic()
        if (heard := max(self.intake.heard.values(), default=0)) > self._last_heard:
            self._last_heard, self._coasting = heard, None
        if loop is None or newest_s is None or now - self._last_heard < self.config.silence_s:
            return False
        since, from_s = self._coasting = self._coasting or (now, newest_s)
        if (clock_s := from_s + now - since) - self.config.delay_s < min(lane.next_end_s for lane in loop.lanes):
            return False
        self.intake.tick(clock_s)
        return True

    def _commit(self) -> None:
        """Store the results so far, with how far they reach, in one transaction."""
        run, estimator = self.live, self._estimator
        parts, ledger = self._buffer.take(), estimator.ledger()
        reached_s = estimator.loop.clock_s if estimator.loop else -np.inf
        moved = reached_s > self._published_s
        if reached_s >= self._published_s:  # else it is still replaying what is stored
            run.lease.check()
            with run.store.writing() as connection:
                write_parts(connection, run.id, parts)
                for table in parts:
                    compact(connection, run.id, table)
                runs.save_ledger(connection, run.id, ledger)
                if moved:
                    runs.update_run(connection, run.id, end_s=reached_s)
            self._published_s = reached_s
        self._committed_at = time.monotonic()
        self.status = Status(
            estimator.delivery_id,
            self._published_s if np.isfinite(self._published_s) else None,
            estimator.clock.newest_s,
            estimator.clock.resumed_s,
            dict(estimator.newest_s),
            ledger.groupby(["source", "fate"]).rows.sum().to_dict(),
        )
        for listener in self.listeners if moved else ():
            listener(reached_s, parts)

    def _save(self) -> None:
        run, estimator = self.live, self._estimator
        self._saved_at = time.monotonic()
        if estimator.loop is None or estimator.delivery_id == self._saved_id:
            return
        self._commit()  # a checkpoint must never be ahead of the results
        self._saved_id = estimator.delivery_id
        try:
            content = checkpoint.save(estimator)
        except CheckpointError as error:
            log.warning("a restart will have to replay the stored rows: %s", error)
            return
        times = {"start_s": estimator.loop.site.start_s, "clock_s": estimator.loop.clock_s}
        with run.store.writing() as connection:
            live.save_checkpoint(connection, run.id, fingerprint=run.fingerprint, content=content, **times)
        self._trusts_checkpoint = True
