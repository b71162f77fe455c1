"""Tables with a header, in any container."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from roadfuse.core.contracts.format import TABLE, Format, Sheet
from roadfuse.core.contracts.sensor import Column
from roadfuse.core.inputs.file import InputFile
from roadfuse.core.inputs.grids import is_tabular
from roadfuse.core.inputs.tables import sheets_with


class Table(Format):
    """Any table with a header: CSV, a workbook, Parquet, JSON or a SQL query. Also fleet CSV and GMNS demand."""

    def holds(self, file: InputFile) -> str | None:
        return TABLE if is_tabular(file) else None

    def sheets(self, file: InputFile, columns: Sequence[Column]) -> Iterator[Sheet]:
        return sheets_with(file, columns)
