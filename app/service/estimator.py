"""The loop under the data's clock. The same deliveries in the same order give the same results."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from roadfuse.core.config import Deployment
from roadfuse.core.ledger import COLUMNS, Fate
from roadfuse.core.loop import Loop, rows_known_s
from roadfuse.core.memory import Stateful
from roadfuse.core.results import Result
from roadfuse.db.feeds import Source
from roadfuse.runs.plan import summed_ledger
from roadfuse.runs.span import floored_to_interval
from roadfuse.service.clock import LONGEST_PAUSE_S, Clock

_AHEAD = (Fate.OUTSIDE.value, "dated ahead of the clock")


class LiveEstimator(Stateful):
    """Rows that the clock has not reached are held back. `newest_s` is each source's newest stamp that it has."""

    memory = ("clock", "loop", "delivery_id", "newest_s", "_resumed_s", "_held", "_senders", "_settled")

    def __init__(self, deployment: Deployment, make_loop: Callable[[float], Loop]) -> None:
        self.deployment, self._make_loop = deployment, make_loop
        self.clock = Clock(deployment.serve, deployment.seconds(deployment.start) if deployment.start else None)
        self.loop: Loop | None = None
        self.delivery_id = 0
        self.newest_s: dict[str, float] = {}
        self._resumed_s: float | None = None
        self._held: dict[str, pd.DataFrame] = {}
        self._senders: dict[str, str | None] = {}  # each source's column of sensor ids
        self._settled: Counter[tuple[str, str, str, str]] = Counter()  # ledger lines that the loop does not keep

    def take(self, source: Source, table: pd.DataFrame, wall_s: float) -> None:
        name = source.name
        self._senders[name] = next(iter(source.rows.named("sensor")), None)
        codes, ids = pd.factorize(source.sensor_ids(table))
        senders = np.array([f"{name}/{each}" for each in ids], object)[codes]
        if self.clock.see(senders, table["time"].to_numpy(), rows_known_s(table), wall_s):
            self._give_up_on_far_rows()
        self._held[name] = pd.concat([self._held[name], table], ignore_index=True) if name in self._held else table

    def count(self, source: str, sensor_id: str, fate: str, reason: str, rows: int) -> None:
        """Enter rows that were not stored in the ledger."""
        self._settled[source, sensor_id, fate, reason] += rows

    def advance(self, published_s: float) -> Iterator[Result | None]:
        """Close what the clock allows. What had been yielded when the loop stood at `published_s` is not repeated.

        None is yielded wherever all results up to `loop.clock_s` are out, at least once for each hour of data.
        """
        newest_s, resumed_s = self.clock.newest_s, self.clock.resumed_s
        if newest_s is None or resumed_s is None or (self.loop is None and newest_s == resumed_s):
            return
        if self.loop is None or resumed_s != self._resumed_s:
            yield from self._start_loop(resumed_s, published_s)
        assert self.loop is not None
        self._release(self.loop, newest_s)
        until_s = newest_s - self.deployment.serve.delay_s
        if published_s > self.loop.clock_s:
            for _ in self.loop.advance(min(published_s, until_s)):
                pass
        for stride_s in [*np.arange(self.loop.clock_s + 3600, until_s, 3600).tolist(), until_s]:
            yield from self.loop.advance(stride_s)
            yield None

    def ledger(self) -> pd.DataFrame:
        counts = self._settled.copy()
        for name, table in self._held.items():
            counts.update(self._lines_ahead(name, table))
        settled = pd.DataFrame([(*line, rows) for line, rows in counts.items()], columns=COLUMNS)
        return summed_ledger(settled, self.loop.ledger.table()) if self.loop else summed_ledger(settled)

    def _start_loop(self, resumed_s: float, published_s: float) -> Iterator[Result]:
        stated_s = self.deployment.start and self.deployment.seconds(self.deployment.start)
        start_s = resumed_s if resumed_s == stated_s else floored_to_interval(self.deployment, resumed_s)
        if self.loop is not None:
            end_s = self._release(self.loop, start_s - LONGEST_PAUSE_S)
            for _ in self.loop.advance(min(published_s, end_s)):
                pass
            yield from (result for result in self.loop.finish(end_s) if published_s < start_s)
            for line in self.loop.ledger.table().itertuples(index=False):
                self.count(*line)
        self.loop, self._resumed_s = self._make_loop(start_s), resumed_s

    def _release(self, loop: Loop, until_s: float) -> float:
        """Hand the loop the rows known by a time. Gives the newest stamp that it has been given."""
        for name, table in list(self._held.items()):
            known = rows_known_s(table)
            if (due := known <= until_s).any():
                loop.add(name, table[due])
                self.newest_s[name] = max(self.newest_s.get(name, -np.inf), float(known[due].max()))
                self._hold(name, table[~due])
        return max(self.newest_s.values(), default=loop.clock_s)

    def _give_up_on_far_rows(self) -> None:
        """A sensor that is a year out must not fill the memory. Its rows stay in the store."""
        for name, table in list(self._held.items()):
            if (far := rows_known_s(table) > (self.clock.newest_s or np.inf) + LONGEST_PAUSE_S).any():
                self._settled.update(self._lines_ahead(name, table[far]))
                self._hold(name, table[~far])

    def _hold(self, name: str, table: pd.DataFrame) -> None:
        self._held[name] = table
        if table.empty:
            del self._held[name]

    def _lines_ahead(self, name: str, table: pd.DataFrame) -> Counter[tuple[str, str, str, str]]:
        column = self._senders[name]
        return Counter((name, sensor_id, *_AHEAD) for sensor_id in (table[column] if column else [""] * len(table)))
