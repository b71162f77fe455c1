"""The one loop: clean rows in, in any batches; finished intervals out."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Iterator, Sequence
from operator import attrgetter

import numpy as np
import pandas as pd

from roadfuse.core.contracts.sensor import DURATION, SENSOR_ID, Rows, Sensor
from roadfuse.core.ledger import Fate, Ledger
from roadfuse.core.measurements import BLANK, Columns, Measurements, known_s
from roadfuse.core.memory import Stateful
from roadfuse.core.results import Result, Table
from roadfuse.core.site import Site
from roadfuse.core.tasks import Task
from roadfuse.networks.arrays import Array

LEDGER_OPEN_S = 7200  # longer than any trip, so that a sighting's fate is known by then
_NEXT_END = attrgetter("next_end_s")


def rows_known_s(table: pd.DataFrame) -> Array:
    """When each clean row could first have been known."""
    durations = np.nan_to_num(table["duration_s"].to_numpy(float)) if "duration_s" in table else 0.0
    return known_s(table["time"].to_numpy(float), durations)


def sensors_of(site: Site) -> dict[str, Sensor]:
    """The sensor plugin of each source."""
    return {
        source.name: site.registry.create("sensor", source.sensor, settings=source.model_extra, key=f"sources.{number}")
        for number, source in enumerate(site.deployment.sources)
    }


class Lane(Stateful):
    """A task, its clock, and the measurements that wait for it."""

    memory = ("task", "clock_s", "_waiting", "_arrived")

    def __init__(self, task: Task, start_s: float) -> None:
        self.task, self.clock_s = task, start_s
        self._waiting = Measurements()  # ordered; what the clock has passed is cleared out when more arrives
        self._known_s: dict[int, memoryview] = {}  # by the id of its columns
        self._arrived: list[Measurements] = []

    @property
    def next_end_s(self) -> float:
        return self.clock_s + self.task.interval_s

    def add(self, batch: Measurements) -> None:
        self._arrived.append(batch.apply(lambda each: each[each.known_s > self.clock_s - self.task.patience_s]))

    def step(self) -> list[Result]:
        since_s, until_s = self.clock_s, self.next_end_s
        if self._arrived:
            rest = self._waiting.apply(lambda each: each[each.known_s > self.clock_s])
            self._waiting = Measurements.join([rest, *self._arrived]).apply(Columns.ordered)
            self._arrived, self._known_s, since_s = [], {}, -np.inf  # what came late is due now
        self.clock_s = until_s

        def due(columns: Columns) -> Columns:
            if (known := self._known_s.get(id(columns))) is None:
                known = self._known_s[id(columns)] = columns.known_s.data
            return columns[bisect(known, since_s) : bisect(known, until_s)]

        return list(self.task.step(self._waiting.apply(due), self.clock_s))


class Loop(Stateful):
    """`add` rows that hold no repeats, then `advance` to a time up to which they are complete.

    The numbers do not depend on how the rows are ordered or cut into batches, as long as none is late.
    A large network is estimated in unconnected parts. Given the numbers of some `parts`, the loop gives only their
    results; OD goes with the last part.
    """

    memory = ("ledger", "lanes")

    def __init__(self, site: Site, parts: Sequence[int] | None = None, ledger: Ledger | None = None) -> None:
        self.site, self.ledger = site, ledger or Ledger()
        self.closing_s = (
            site.start_s
        )  # the end of the interval whose results are being yielded; infinite after the last
        self.sensors, self._listed = sensors_of(site), set(site.sensor_ids)
        self.lanes = [Lane(task, site.start_s) for task in self._tasks(parts)]

    @property
    def tables(self) -> list[Table]:
        return [table for lane in self.lanes for table in lane.task.tables]

    @property
    def notes(self) -> list[str]:
        return [note for lane in self.lanes for note in lane.task.notes]

    @property
    def clock_s(self) -> float:
        """The end of the latest interval closed."""
        return max(lane.clock_s for lane in self.lanes)

    def add(self, source: str, table: pd.DataFrame) -> None:
        """Take a source's clean rows, with devices as pseudonyms."""
        sensor, known = self.sensors[source], rows_known_s(table)
        ids = [table[column.name].to_numpy(object) for column in sensor.columns if column.type == "sensor"]
        rows = self.ledger.open(source, ids[0] if ids else np.full(len(table), "", object), known)
        keep = np.ones(len(table), bool)
        for unwanted, fate, reason in self._exclusions(source, ids, known):
            self.ledger.set_aside(rows[unwanted], fate, reason)
            keep &= ~unwanted
        if not keep.any():
            return
        kept = Rows(table[keep], rows[keep], list(self.sensors).index(source), self.site, self.ledger)
        batch = sensor.measure(kept)
        measured = np.concatenate([columns.row for columns in batch])
        blank = ~np.isin(kept.row, measured)
        self.ledger.set_aside(kept.row[blank], Fate.MISSING, "the row holds no value")
        if blank.any() and SENSOR_ID in sensor.columns and DURATION in sensor.columns:
            batch += kept.readings(BLANK, np.where(blank, 0.0, np.nan))
        for lane in self.lanes:
            lane.add(batch)

    def advance(self, until_s: float) -> Iterator[Result]:
        """Close every interval that ends by `until_s`."""
        while (lane := min(self.lanes, key=_NEXT_END)).next_end_s <= until_s:
            self.closing_s = lane.next_end_s
            yield from lane.step()
        self.ledger.close(until_s - LEDGER_OPEN_S)

    def finish(self, end_s: float) -> Iterator[Result]:
        """Close every interval that starts before `end_s`, and yield what was waiting for later measurements."""
        yield from self.advance(end_s)
        for lane in self.lanes:
            if lane.clock_s < end_s:
                self.closing_s = lane.next_end_s
                yield from lane.step()
            self.closing_s = np.inf
            yield from lane.task.finish()

    def _exclusions(self, source: str, ids: list[Array], known: Array) -> Iterator[tuple[Array, Fate, str]]:
        deployment = self.site.deployment
        yield np.full(len(known), source in deployment.without), Fate.WITHHELD, "the source is withheld"
        for codes, names in map(pd.factorize, ids):
            listed = np.array([name in self._listed for name in names] + [False])  # the last is for a missing id
            withheld = np.array([name in deployment.without for name in names] + [False])
            yield withheld[codes], Fate.WITHHELD, "the sensor is withheld"
            yield ~listed[codes], Fate.UNKNOWN_SENSOR, "not in the table of sensors"
        yield known <= self.site.start_s, Fate.OUTSIDE, "before the start"
        if deployment.end:
            yield known > deployment.seconds(deployment.end), Fate.OUTSIDE, "after the end"
        oldest_s = min(lane.clock_s - lane.task.patience_s for lane in self.lanes)
        yield known <= oldest_s, Fate.LATE, "its interval had left the filter's window"

    def _tasks(self, chosen: Sequence[int] | None) -> Iterator[Task]:
        has_last = True
        if self.site.deployment.state:
            from roadfuse.core.state.parts import PartsTask, split
            from roadfuse.core.state.task import StateTask

            parts = split(self.site.network)
            chosen = chosen or range(len(parts))
            has_last = len(parts) - 1 in chosen
            if len(parts) == 1:
                yield StateTask(self.site, self.ledger)
            else:
                yield PartsTask(self.site, self.ledger, parts, chosen)
        if self.site.deployment.od and has_last:
            from roadfuse.core.od.task import ODTask

            yield ODTask(self.site, self.ledger)
