"""A file's rows as a stream of clean chunks, with the checks that need the whole file."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd

from roadfuse.core.contracts.format import Sheet
from roadfuse.core.contracts.sensor import Column
from roadfuse.core.inputs import limits
from roadfuse.core.inputs.cleaning import ASIDE, REPEAT, Chunk, Cleaner, aside
from roadfuse.core.inputs.file import FileError, InputFile
from roadfuse.core.inputs.lanes import PARTS, combine_rows
from roadfuse.core.inputs.repeated_hour import second_pass
from roadfuse.core.inputs.times import DAY_S, Clock
from roadfuse.core.ledger import Fate
from roadfuse.networks.arrays import Array
from roadfuse.networks.errors import InputError

IMPUTED = "imputed"
_VERDICT_ROWS = 500_000  # a file that is mostly unreadable this far is not read to its end


def empty_table(columns: Sequence[Column]) -> pd.DataFrame:
    return pd.DataFrame(
        {each.name: pd.Series(dtype=float if each.type in ("number", "time") else object) for each in columns}
    )


class FeedReader:
    """Reads one file of a feed. Chunks are indexed by line.

    Rows that an `imputed` column marks are set aside, or with `keep_imputed` kept with that column.
    """

    def __init__(
        self,
        file: InputFile,
        columns: Sequence[Column],
        needs: Sequence[Sequence[str]],
        clock: Clock,
        keep_imputed: bool = False,
    ) -> None:
        self.file, self.columns, self.names = file, columns, [column.name for column in columns]
        by_lane = {"sensor_id", "duration_s", "count"} <= set(self.names)
        self._parts = [part for part in PARTS if by_lane and part.name not in self.names]
        self._keep_imputed = keep_imputed or IMPUTED in self.names
        extra = [] if IMPUTED in self.names else [Column(IMPUTED, "text")]
        self.cleaner = Cleaner(file, [*columns, *self._parts, *extra], needs, clock)
        self._rows, self._reasons, self._first_lines = 0, Counter[str](), dict[str, int]()
        self._span_s, self._rises = [np.inf, -np.inf], 0

    def chunks(self, sheets: Iterable[Sheet]) -> Iterator[Chunk]:
        """The last chunk holds the rows that had to wait for the file's end."""
        waiting: list[pd.DataFrame] = []
        table: Any = None
        set_aside: Any = None
        for sheet in sheets:
            if table is not None and len(table) + len(set_aside):
                yield self._chunk(table, set_aside)
            table, set_aside = self._without_imputed(*self.cleaner.clean(sheet))
            self._tally(table, set_aside)
            if (waits := (table[REPEAT].to_numpy() > 0) | self._by_part()).any():
                waiting.append(table[waits])
                table = table[~waits]
        self._check_readable()
        if table is None:
            table, set_aside = empty_table(self.columns), pd.DataFrame(columns=ASIDE)
        if waiting:
            settled, dropped = self._settle(pd.concat(waiting))
            set_aside = pd.concat([set_aside, dropped]) if len(dropped) else set_aside
            if self._by_part():
                self.file.understood["the rows of a cross-section's lanes and classes are combined into one"] = None
                settled = combine_rows(settled) if len(self._parts) == len(PARTS) else settled
            table = pd.concat([table[self.names], settled[self.names]]).sort_index(kind="stable")
        if not self._rows:
            self.file.note("it holds no rows")
        yield self._chunk(table, set_aside)

    def _without_imputed(self, table: pd.DataFrame, set_aside: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        if IMPUTED not in self.cleaner.present:
            return table, set_aside
        if self._keep_imputed:
            self.names = list(dict.fromkeys([*self.names, IMPUTED]))
            return table, set_aside
        rows = table[marked := table[IMPUTED].str.lower().isin(("true", "1", "1.0", "yes")).to_numpy()]
        sensors = rows["sensor_id"].to_numpy() if "sensor_id" in rows else ""
        imputed = aside(self.file, rows.index, sensors, Fate.MISSING.value, "imputed by the provider")
        return table[~marked], pd.concat([set_aside, imputed]) if len(rows) else set_aside

    def _by_part(self) -> bool:
        return any(part.name in self.cleaner.present for part in self._parts)

    def _chunk(self, table: pd.DataFrame, set_aside: pd.DataFrame) -> Chunk:
        return Chunk(table[self.names], set_aside, tuple(self.file.notes), tuple(self.file.understood))

    def _tally(self, table: pd.DataFrame, set_aside: pd.DataFrame) -> None:
        self._rows += len(table) + len(set_aside)
        if len(set_aside):
            unreadable = set_aside[set_aside.fate == Fate.UNREADABLE.value]
            self._reasons.update(unreadable.reason.tolist())
            self._first_lines = unreadable.groupby("reason").line.min().to_dict() | self._first_lines
        if len(table) and "time" in table:
            time_s = table["time"].to_numpy()
            self._span_s = [min(self._span_s[0], time_s.min()), max(self._span_s[1], time_s.max())]
            self._rises += int(np.sign(np.diff(time_s)).sum())
        if self._rows > _VERDICT_ROWS:
            self._check_readable()

    def _check_readable(self) -> None:
        if 2 * (bad := self._reasons.total()) > self._rows:
            reason = self._reasons.most_common(1)[0][0]
            example = (
                self.cleaner.example
                if reason in self.cleaner.example
                else f"line {self._first_lines[reason]}: {reason}"
            )
            hint = "; if that is a code for no value, list it in `missing`" if "negative" in reason else ""
            raise InputError(f"{bad:,} of {self._rows:,} rows are unreadable, as on {example}{hint}")

    def _settle(self, table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Give each row of a repeated hour its pass."""
        time_s, repeat_s = table["time"].to_numpy(copy=True), table[REPEAT].to_numpy()
        rule, drop = self.file.config.repeated_hour, np.zeros(len(table), bool)
        repeated = np.flatnonzero(repeat_s > 0)
        years = (time_s[repeated] - time_s[repeated].min(initial=np.inf) + 100 * DAY_S) // (365 * DAY_S)
        for rows in (repeated[years == year] for year in np.unique(years)):
            second = self._second_pass(table.iloc[rows])
            if second is None and rule is None:
                local = datetime.fromtimestamp(time_s[rows[0]], self.cleaner.clock.zone)
                raise InputError(
                    f"line {table.index[rows[0]]}: {local:%Y-%m-%d %H:%M} occurs twice in {local.tzinfo}, and the "
                    "order of the rows does not tell which is meant; add UTC offsets, or set "
                    'repeated_hour = "first", "second" or "drop"'
                )
            drop[rows] = second is None and rule == "drop"
            time_s[rows] += repeat_s[rows] * (rule == "second" if second is None else second)
        sensors = table["sensor_id"].to_numpy()[drop] if "sensor_id" in table else ""
        dropped = aside(self.file, table.index[drop], sensors, Fate.UNREADABLE.value, "in the repeated hour")
        return table.assign(time=time_s)[~drop], dropped

    def _second_pass(self, hour: pd.DataFrame) -> Array | None:
        keys = [each.name for each in self.columns if each.type == "sensor"]
        keys = [
            *(keys or [each.name for each in self.columns if each.type == "device"]),
            *(part.name for part in self._parts),
        ]
        series = hour.groupby(keys).ngroup().to_numpy() if keys else np.zeros(len(hour), int)
        time_s, sampled = hour["time"].to_numpy(), "duration_s" in hour
        if (second := second_pass(time_s, series, self._rises < 0, sampled=sampled)) is not None:
            return second
        # A file that runs up to the hour and ends in it saw the first pass; one that starts in it, the second.
        steps = pd.Series(time_s).groupby(series).diff().dropna() * (-1 if self._rises < 0 else 1)
        before, after = self._span_s[0] < time_s.min(), self._span_s[1] > time_s.max()
        return np.full(len(hour), after) if before != after and (steps > (0 if sampled else -1)).all() else None


class SpanGuard:
    """Refuses a stray date, which would make a run of years."""

    def __init__(self) -> None:
        self._days: dict[int, tuple[int, str, int]] = {}  # rows, and the file and line of the first

    def add(self, file: InputFile, table: pd.DataFrame) -> None:
        codes, days = pd.factorize(table["time"].to_numpy() // DAY_S)
        firsts = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
        for day, rows, line in zip(days.tolist(), np.bincount(codes).tolist(), table.index[firsts], strict=True):
            earlier, *where = self._days.get(day, (0, file.name, line))
            self._days[day] = (earlier + rows, *where)

    def check(self) -> None:
        days = sorted(self._days)
        if len(days) < 2 or (np.diff(days).max() <= limits.GAP_DAYS and days[-1] - days[0] <= limits.SPAN_DAYS):
            return
        usual = max(days, key=lambda day: self._days[day][0])
        stray = max(days, key=lambda day: abs(day - usual))
        _, name, line = self._days[stray]
        dates = [f"{datetime.fromtimestamp(day * DAY_S, UTC):%Y-%m-%d}" for day in (stray, usual)]
        raise FileError(
            f"{name}: line {line}: the date {dates[0]} is {abs(stray - usual):,.0f} days from most rows ({dates[1]}); "
            "correct it, or give the deployment a start and an end"
        )
