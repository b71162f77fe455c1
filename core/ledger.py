"""The fate of every input row."""

from __future__ import annotations

from enum import StrEnum

import numpy as np
import pandas as pd

from roadfuse.core.memory import Stateful
from roadfuse.networks.arrays import Array

COLUMNS = ["source", "sensor_id", "fate", "reason", "rows"]


class Fate(StrEnum):
    USED = "used"
    WITHHELD = "withheld"
    DUPLICATE = "duplicate"
    UNREADABLE = "unreadable"
    MISSING = "missing"
    OUTSIDE = "outside the run"
    LATE = "late"
    UNMATCHED = "unmatched"
    OUTLIER = "outlier"
    FAULTY_SENSOR = "faulty sensor"
    UNKNOWN_SENSOR = "unknown sensor"
    PURGED = "purged"


USED, UNDECIDED = 0, 1


class Ledger(Stateful):
    """Rows stay open for a while, since a sighting's fate is known only when the device is seen again.

    A row is used if any part of it was. Otherwise the first reason given for setting it aside stands.
    """

    memory = ("_accounts", "_verdicts", "_closed", "_next_row", "_row", "_account", "_verdict", "_known_s", "_used")

    def __init__(self) -> None:
        self._accounts: dict[tuple[str, str], int] = {}
        self._verdicts = {(Fate.USED.value, ""): USED, (Fate.UNMATCHED.value, "nothing could use it"): UNDECIDED}
        self._closed: dict[tuple[int, int], int] = {}
        self._next_row = 0
        self._row, self._account, self._verdict = (np.empty(0, np.int64) for _ in range(3))
        self._known_s: Array = np.empty(0)
        self._used: list[Array] = []  # marked only when they are counted, which is quicker than each interval

    def open(self, source: str, sensor_ids: Array, known_s: Array) -> Array:
        """Number new rows."""
        codes, names = pd.factorize(sensor_ids)
        accounts = np.array([self._accounts.setdefault((source, name), len(self._accounts)) for name in names], int)
        rows = np.arange(self._next_row, self._next_row + len(codes))
        self._next_row += len(rows)
        self._row = np.concatenate([self._row, rows])
        self._account = np.concatenate([self._account, accounts[codes]])
        self._verdict = np.concatenate([self._verdict, np.full(len(rows), UNDECIDED)])
        self._known_s = np.concatenate([self._known_s, known_s])
        return rows

    def use(self, rows: Array) -> None:
        self._used.append(np.array(rows))

    def set_aside(self, rows: Array, fate: Fate, reason: str) -> None:
        """Rows are counted by reason, so a reason should not hold a row's own values."""
        found = self._find(rows)
        if len(found := found[self._verdict[found] == UNDECIDED]):
            self._verdict[found] = self._verdicts.setdefault((fate.value, reason), len(self._verdicts))

    def close(self, before_s: float) -> None:
        """Keep only the counts of the rows known before a time."""
        old = self._known_s < before_s
        self._closed = self._counts(old)
        self._row, self._account = self._row[~old], self._account[~old]
        self._verdict, self._known_s = self._verdict[~old], self._known_s[~old]

    def table(self) -> pd.DataFrame:
        """Counts by source, sensor, fate and reason. Open rows count as they stand."""
        accounts, verdicts = list(self._accounts), list(self._verdicts)
        counts = self._counts(slice(None)).items()
        lines = sorted((*accounts[account], *verdicts[verdict], rows) for (account, verdict), rows in counts)
        return pd.DataFrame(lines, columns=COLUMNS)

    def _find(self, rows: Array) -> Array:
        if not len(self._row):
            return np.empty(0, np.int64)
        index = self._row[:-1].searchsorted(rows)
        return np.asarray(index[self._row[index] == rows])

    def _mark_used(self) -> None:
        if self._used:
            self._verdict[self._find(np.concatenate(self._used))], self._used = USED, []

    def _counts(self, chosen: Array | slice) -> dict[tuple[int, int], int]:
        self._mark_used()
        counts, kinds = dict(self._closed), len(self._verdicts)
        codes, rows = np.unique(self._account[chosen] * kinds + self._verdict[chosen], return_counts=True)
        for code, count in zip(codes.tolist(), rows.tolist(), strict=True):
            counts[divmod(code, kinds)] = counts.get(divmod(code, kinds), 0) + count
        return counts
