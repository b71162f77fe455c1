"""Find the header of a table as people save it, and give the rows below it."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, zip_longest

import numpy as np
import pandas as pd

from roadfuse.core.contracts.format import Sheet
from roadfuse.core.contracts.sensor import Column
from roadfuse.core.inputs import units
from roadfuse.core.inputs.columns import recognised
from roadfuse.core.inputs.delimited import Grid
from roadfuse.core.inputs.file import InputFile
from roadfuse.core.inputs.grids import FIRST_ROWS, grids, is_workbook, sheet_names
from roadfuse.core.inputs.numbers import decimal_mark
from roadfuse.networks.errors import InputError

TOO_LONG = "the row has more cells than the header"
_UNITS = {*units.SPEED, *units.LENGTH, *units.DURATION, *units.SHARE, *units.COUNT, *units.ANGLE}
_TOTALS = ("total", "totals", "sum", "grandtotal", "summe")

Score = Callable[[list[str]], int]


def sheets_with(file: InputFile, columns: Sequence[Column]) -> Iterator[Sheet]:
    """The table whose header names most of the columns."""
    has_units = any(column.type == "number" for column in columns)
    return table_sheets(file, lambda row: recognised(row, columns, file.config), file.config.header, has_units)


def table_sheets(file: InputFile, score: Score, header: Sequence[str] = (), has_units: bool = False) -> Iterator[Sheet]:
    """Text cells under the names of the row that scores best, or under `header` where the table has none.

    A cell is null where its row ends before it. If the columns may have units, a row of those may follow the header.
    """
    stream = (grid for grid in grids(file, _best_sheet(file, score)) if len(grid))
    if (first := next(stream, None)) is None:
        return
    rows = [first.row(index) for index in range(min(len(first), FIRST_ROWS))]
    body = 0
    if not header:
        scores = [score(row) for row in rows]
        at = scores.index(max(scores))
        header, body = rows[at], at + 1
        if at and scores[at]:
            file.understood[f"the header is on line {first.lines[at]}"] = None
        if has_units and body < len(rows) and _is_units_row(rows[body]):
            pairs = zip_longest(header, rows[body][: len(header)], fillvalue="")
            header, body = [_with_unit(name, unit, score) for name, unit in pairs], body + 1
    if mark := decimal_mark([cell for row in rows[body:] for cell in row[:200]]):
        file.learnt["decimal"] = mark
    for grid in chain([first[body:]], stream):
        yield _sheet(_without_totals(grid, file), header)


def _best_sheet(file: InputFile, score: Score) -> str | None:
    if not is_workbook(file) or file.config.sheet or len(names := sheet_names(file)) < 2:
        return None
    scores = {}
    for name in names:
        grid = next(grids(file, name))
        scores[name] = max((score(grid.row(index)) for index in range(min(len(grid), FIRST_ROWS))), default=0)
    best = [name for name in names if scores[name] == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        raise InputError(f"the sheets {', '.join(best)} all look like this table; set `sheet` to one of them")
    return best[0]


def _is_units_row(row: list[str]) -> bool:
    """Whether a row has no number or date, and has a unit or only dashes and bracketed remarks."""
    if any(re.match(r"-?\d[\d.,]*$|\d{4}", cell) for cell in row):
        return False
    return any(units.plain(cell) in _UNITS for cell in row) or all(cell[:1] in "([-" for cell in row)


def _with_unit(name: str, unit: str, score: Score) -> str:
    """The heading with the unit below it, unless it states one already."""
    joined = f"{name} ({unit})"
    return joined if units.plain(unit) in _UNITS and score([joined]) >= score([name]) else name


def _without_totals(grid: Grid, file: InputFile) -> Grid:
    if len(grid) and units.plain(next(filter(None, grid.row(-1)))) in _TOTALS:
        file.note(f"line {grid.lines[-1]} is a row of totals and was not read")
        return grid[:-1]
    return grid


def _sheet(grid: Grid, header: Sequence[str]) -> Sheet:
    width = max((place + 1 for place, name in enumerate(header) if name), default=0)
    cells = {place: pd.arrays.ArrowExtensionArray(grid.column(place)) for place in range(width)}
    table = pd.DataFrame(cells, index=grid.lines, copy=False).set_axis(pd.Index(header[:width], dtype=object), axis=1)
    too_long = grid.filled_from(width) > 0
    return Sheet(table, unreadable=np.where(too_long, TOO_LONG, "").astype(object) if too_long.any() else "")
