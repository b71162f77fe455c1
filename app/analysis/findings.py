"""What an analysis found, as tables to print and to write."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import tomli_w
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from roadfuse.runs.files import csv_bytes, write_file

MOST_PRINTED_ROWS = 100
PIPE_WIDTH = 200  # characters, where the output is no terminal
DECIMALS = 4


@dataclass(frozen=True)
class Sheet:
    """One table. Without a `title` it is only written."""

    rows: pd.DataFrame
    title: str = ""


@dataclass
class Findings:
    """`sheets` become NAME.csv, and `settings` NAME.toml, which a deployment can `include`."""

    sheets: dict[str, Sheet]
    notes: list[str] = field(default_factory=list)
    settings: dict[str, Mapping[str, Any]] = field(default_factory=dict)

    def show(self) -> None:
        console = Console(markup=False, highlight=False, emoji=False)
        if not console.is_terminal:
            console.width = PIPE_WIDTH
        for sheet in self.sheets.values():
            if sheet.title and len(sheet.rows):
                console.print(Text(sheet.title, "bold"), _table(sheet.rows.head(MOST_PRINTED_ROWS)))
                if len(sheet.rows) > MOST_PRINTED_ROWS:
                    console.print(f"{len(sheet.rows) - MOST_PRINTED_ROWS} more rows are only written, with --out.\n")
        for note in self.notes:
            console.print(note, soft_wrap=True)

    def write(self, folder: Path) -> list[Path]:
        files = {f"{name}.toml": [tomli_w.dumps(values).encode()] for name, values in self.settings.items()}
        for name, sheet in self.sheets.items():
            part = pa.Table.from_pandas(sheet.rows.round(DECIMALS), preserve_index=False)
            files[f"{name}.csv"] = list(csv_bytes(list(sheet.rows), [part] if len(part) else [], "UTC"))
        for name, content in files.items():
            write_file(folder / name, content)
        return [folder / name for name in files]


def _table(rows: pd.DataFrame) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in rows:
        is_number = pd.api.types.is_numeric_dtype(rows[name])
        heading = name.replace("_", "\n") if is_number else name
        table.add_column(Text(heading), justify="right" if is_number else "left", overflow="fold")
    for row in rows.itertuples(index=False):
        table.add_row(*(Text(_cell(value)) for value in row))
    return table


def _cell(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:.{0 if abs(value) >= 100 else 2 if abs(value) >= 1 else 3}f}"
    return "".join(each if each.isprintable() else " " for each in str(value))
