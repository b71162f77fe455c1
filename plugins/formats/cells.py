"""What the formats with a known set of columns share."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd

from roadfuse.core.contracts.format import Sheet
from roadfuse.core.inputs.file import InputFile
from roadfuse.core.inputs.grids import first_rows
from roadfuse.core.inputs.numbers import as_text, numbers
from roadfuse.core.inputs.tables import table_sheets
from roadfuse.core.inputs.units import plain
from roadfuse.networks.arrays import Array
from roadfuse.networks.errors import InputError

STAMP = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}[ T]\d{1,2}:\d\d.{0,12}")


def header_with(file: InputFile, *names: str) -> list[str] | None:
    """The first row that has all the names, as `plain` spells them."""
    if "plain rows" not in file.learnt:
        rows = [row for row in first_rows(file)[:20] if sum(cell[:1].isdigit() for cell in row) <= len(row) / 2 + 8]
        file.learnt["plain rows"] = [[plain(cell[:80]) for cell in row[:100]] for row in rows]
    return next((row for row in file.learnt["plain rows"] if set(names) <= set(row)), None)


class Cells:
    """A batch of a table's rows, with columns by their `plain` names."""

    def __init__(self, file: InputFile, sheet: Sheet) -> None:
        self.file, self.table = file, sheet.table
        self.names = [plain(name) for name in sheet.table.columns]
        self.unreadable: Array = np.full(len(sheet.table), sheet.unreadable, object)

    def __len__(self) -> int:
        return len(self.table)

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self.names:
            raise InputError(f"it lacks this format's column {name!r}")
        return self.table.iloc[:, self.names.index(name)]

    def text(self, name: str) -> Array:
        return np.asarray(as_text(self[name]).to_numpy(zero_copy_only=False))

    def numbers(self, name: str) -> Array:
        """NaN where the table has no such column. A cell that is no number makes its row unreadable."""
        if name not in self.names:
            return np.full(len(self), np.nan)
        values = numbers(self[name], self.file)
        self.unreadable[np.isinf(values)] = f"{self[name].name} is not a number"
        return np.where(np.isinf(values), np.nan, values)

    def sheet(
        self,
        columns: dict[str, object],
        flagged: Array | str = "",
        shift_s: Array | float = 0.0,
        date_order: str | None = None,
    ) -> Sheet:
        arrays = {name: values.array if isinstance(values, pd.Series) else values for name, values in columns.items()}
        return Sheet(pd.DataFrame(arrays, self.table.index), self.unreadable, flagged, shift_s, date_order)


def cells_under(file: InputFile, names: Collection[str]) -> Iterator[Cells]:
    """The rows below the header that has most of the names."""
    sheets = table_sheets(file, lambda row: sum(plain(cell) in names for cell in row))
    return (Cells(file, sheet) for sheet in sheets)


def cells_named(file: InputFile, header: Sequence[str]) -> Iterator[Cells]:
    """The rows of a table that has no header."""
    return (Cells(file, sheet) for sheet in table_sheets(file, len, header))


def sensor_of(file: InputFile, found: str | None) -> dict[str, object]:
    """The `sensor_id` column of a file that covers one site."""
    if "sensor_id" in file.config.defaults:
        return {}
    if not found:
        file.note("it does not name its sensor, so the file's name stands for it; defaults.sensor_id overrides that")
    return {"sensor_id": found or file.stem}
