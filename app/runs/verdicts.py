"""One ledger from those of jobs that each estimated only some parts of the network."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from roadfuse.core.ledger import COLUMNS, UNDECIDED, USED, Fate, Ledger
from roadfuse.db.parquet import packed, unpacked
from roadfuse.networks.arrays import Array


@dataclass(frozen=True)
class Verdicts:
    """Each page is a packed table of rows, with `account` and `verdict` as positions in the lists, and a `turn`.

    Of the `divided` sources the job saw rows that no other did. Of the rest, all jobs saw all rows.
    """

    accounts: list[tuple[str, str]]
    verdicts: list[tuple[str, str]]
    pages: list[bytes]
    divided: frozenset[str]


class Journal(Ledger):
    """A ledger that keeps each row's verdict, and the `turn` in which it was given. Packed, a row takes a few bits."""

    def __init__(self, turn: Callable[[], float]) -> None:
        super().__init__()
        self._now = turn
        self._turn: Array = np.empty(0)
        self._pages: list[bytes] = []

    def open(self, source: str, sensor_ids: Array, known_s: Array) -> Array:
        self._turn = np.concatenate([self._turn, np.full(len(known_s), np.inf)])
        return super().open(source, sensor_ids, known_s)

    def set_aside(self, rows: Array, fate: Fate, reason: str) -> None:
        found = self._find(rows)
        self._turn[found[self._verdict[found] == UNDECIDED]] = self._now()
        super().set_aside(rows, fate, reason)

    def close(self, before_s: float) -> None:
        self._mark_used()
        old = self._known_s < before_s
        page = {"account": self._account[old], "verdict": self._verdict[old], "turn": self._turn[old]}
        self._pages.append(packed(pa.table(page)))
        self._turn = self._turn[~old]
        super().close(before_s)

    def closed(self, divided: Collection[str] = ()) -> Verdicts:
        self.close(np.inf)
        return Verdicts(list(self._accounts), list(self._verdicts), self._pages, frozenset(divided))


def merged_ledger(jobs: Sequence[Verdicts]) -> pd.DataFrame:
    """As in one ledger, a row is used if any job used it, and otherwise the first reason stands."""
    counts: Counter[tuple[str, ...]] = Counter()
    is_own = [np.array([source in job.divided for source, _ in job.accounts], bool) for job in jobs]

    def count(job: Verdicts, rows: pa.Table) -> None:
        sizes = np.bincount(rows["account"].to_numpy() * len(job.verdicts) + rows["verdict"].to_numpy())
        for code in np.flatnonzero(sizes).tolist():
            account, verdict = divmod(code, len(job.verdicts))
            counts[(*job.accounts[account], *job.verdicts[verdict])] += int(sizes[code])

    for pages in zip(*(job.pages for job in jobs), strict=True):
        common = []
        for job, own, rows in zip(jobs, is_own, map(unpacked, pages), strict=True):
            alone = own[rows["account"].to_numpy()]
            count(job, rows.filter(alone))
            common.append(rows.filter(~alone))
        verdict, turn = (np.array([rows[name].to_numpy() for rows in common]) for name in ("verdict", "turn"))
        first = np.lexsort([verdict == UNDECIDED, np.where(verdict == USED, -np.inf, turn)], axis=0)[0]
        for number, (job, rows) in enumerate(zip(jobs, common, strict=True)):
            count(job, rows.filter(first == number))
    return pd.DataFrame(sorted((*line, count) for line, count in counts.items()), columns=COLUMNS)
