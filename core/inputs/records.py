"""Tables in which every row matters, and helpers for formats that build their rows one by one."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import pandas as pd

from roadfuse.core.contracts.format import Sheet
from roadfuse.core.contracts.sensor import Column
from roadfuse.core.inputs.cleaning import REPEAT, Cleaner
from roadfuse.core.inputs.feeds import empty_table
from roadfuse.core.inputs.file import InputFile
from roadfuse.core.inputs.grids import BATCH_ROWS
from roadfuse.core.inputs.times import Clock
from roadfuse.core.ledger import Fate
from roadfuse.networks.errors import InputError


def strict_table(
    file: InputFile,
    sheets: Iterable[Sheet],
    columns: Sequence[Column],
    needs: Sequence[Sequence[str]] = (),
    clock: Clock | None = None,
) -> pd.DataFrame:
    """The whole clean table, indexed by line. One unreadable row is an error."""
    cleaner, tables = Cleaner(file, columns, needs, clock or Clock(file, "UTC", 0)), []
    for sheet in sheets:
        table, set_aside = cleaner.clean(sheet)
        for row in set_aside[set_aside.fate == Fate.UNREADABLE.value].head(1).itertuples():
            raise InputError(cleaner.example or f"line {row.line}: {row.reason}")
        for reason, lines in set_aside.groupby("reason").line:
            file.note(f"{len(lines):,} rows were not read, the first on line {lines.iloc[0]}: {reason}")
        tables.append(table.drop(columns=REPEAT))
    file.learnt["present"] = cleaner.present
    return pd.concat(tables) if tables else empty_table(columns)


def whole_ids(ids: pd.Series) -> pd.Series:
    """Ids such as `12.0`, which a program has stored as numbers, as `12`."""
    given = pd.Series(ids.unique(), dtype=object)
    if len(given) and given.str.fullmatch(r"(-?\d+[.,]0)?").all():
        return ids.map({text: text[:-2] for text in given}).astype(object)
    return ids


def sheets_of(rows: Iterable[Sequence[Any]], names: Sequence[str], **details: Any) -> Iterator[Sheet]:
    """Batches of rows, each a line number and then its values. The names may include fields of `Sheet`."""
    stream = iter(rows)
    while batch := list(islice(stream, BATCH_ROWS)):
        table = pd.DataFrame(batch, columns=["line", *names]).set_index("line")
        fields = {name: table.pop(name).to_numpy() for name in ("unreadable", "flagged", "shift_s") if name in names}
        yield Sheet(table, **fields, **details)
