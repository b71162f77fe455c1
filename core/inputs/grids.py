"""Any tabular file as rows of text: delimited text, workbooks, Parquet, JSON and SQL queries."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.core.inputs import limits
from roadfuse.core.inputs.delimited import Grid, delimited_grids
from roadfuse.core.inputs.file import OLD_EXCEL, PARQUET, ZIP, InputFile
from roadfuse.core.inputs.xml import first_tags
from roadfuse.networks.errors import InputError, suggestion

BATCH_ROWS = 100_000
FIRST_ROWS = 60  # a header stands within these
_JSON = re.compile(r'\s*(\[\s*[{\[\]]|\{\s*["}])')
_CELL_REFERENCE = re.compile(rb' r="([A-Z]{1,3})(\d{1,7})"')


def is_tabular(file: InputFile) -> bool:
    if file.config.query:
        return True
    return file.members is None and (_is_typed(file) or (bool(file.head.strip()) and not first_tags(file)))


def is_workbook(file: InputFile) -> bool:
    return not file.config.query and file.start.startswith((ZIP, OLD_EXCEL)) and file.members is None


def is_json(file: InputFile) -> bool:
    return not file.config.query and bool(_JSON.match(file.head))


def grids(file: InputFile, sheet: str | None = None) -> Iterator[Grid]:
    """The file's rows in batches. Where the container names its columns, the names are the first row."""
    if file.config.query:
        return _query_grids(file)
    if is_workbook(file):
        return _row_grids(sheet_rows(file, sheet), 1)
    if file.start.startswith(PARQUET):
        return _parquet_grids(file)
    if is_json(file):
        return _row_grids(_json_rows(file), 0)
    if not is_tabular(file):
        raise InputError(
            "this is not a table" if file.start.strip() and not file.head.isspace() else "the file is empty"
        )
    return delimited_grids(file, file.lines())


def first_rows(file: InputFile) -> list[list[str]]:
    """The first rows that hold anything, to recognise a format by. Empty for what is not a table, and for a query."""
    if "rows" not in file.learnt:
        grid = None
        if file.config.query or not is_tabular(file):
            pass
        elif _is_typed(file) or is_json(file):
            grid = next(grids(file), None)
        else:
            grid = next(delimited_grids(file, iter(["\n".join(file.head.split("\n", 200)[:200])])))
        file.learnt["rows"] = [grid.row(index) for index in range(min(len(grid), FIRST_ROWS))] if grid else []
    return list(file.learnt["rows"])


def sheet_names(file: InputFile) -> list[str]:
    """Those of a workbook's sheets that hold anything."""
    return list(_workbook(file))


def sheet_rows(file: InputFile, sheet: str | None) -> list[list[Any]]:
    sheets, name = _workbook(file), sheet or file.config.sheet
    if name is not None and name not in sheets:
        raise InputError(f"sheet: no sheet with data is named {name!r}{suggestion(name, sheets)}")
    return sheets[name] if name else next(iter(sheets.values()), [])


def json_value(file: InputFile) -> Any:
    """The file's value. One value on each line reads as a list."""
    if "json" not in file.learnt:
        pieces, size = [], 0
        for piece in file.text():
            pieces.append(piece)
            if (size := size + len(piece)) > limits.WHOLE_FILE_BYTES:
                raise InputError(f"the JSON is over the limit of {limits.WHOLE_FILE_BYTES >> 20} MB")
        text, decoder = "".join(pieces).strip(), json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)
        values, at, space = [], 0, re.compile(r"\s*")
        try:
            while at < len(text):
                value, at = decoder.raw_decode(text, space.match(text, at).end())  # type: ignore[union-attr]
                values.append(value)
        except json.JSONDecodeError as error:
            raise InputError(f"line {error.lineno}: the JSON is damaged: {error.msg}") from None
        except RecursionError:
            raise InputError("the JSON is nested too deeply") from None
        file.learnt["json"] = values[0] if len(values) == 1 else values
    return file.learnt["json"]


def _is_typed(file: InputFile) -> bool:
    return is_workbook(file) or file.start.startswith(PARQUET)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value if value.isascii() else value.encode(errors="replace").decode()
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    if isinstance(value, date):
        return value.isoformat() if isinstance(value, datetime) else f"{value.isoformat()}T00:00:00"
    return "" if value is None else str(value)


def _row_grids(rows: Iterable[Sequence[Any]], line: int) -> Iterator[Grid]:
    stream = iter(rows)
    while batch := [[_cell(value) for value in row] for row in islice(stream, BATCH_ROWS)]:
        yield Grid.of(pa.array(batch, pa.large_list(pa.large_string())), line + np.arange(len(batch)))
        line += len(batch)


def _json_rows(file: InputFile) -> Iterator[Sequence[Any]]:
    """From a list of records, an object that holds one, an object of columns, or a single record."""
    value = json_value(file)
    if isinstance(value, dict):
        lists = [each for each in value.values() if isinstance(each, list)]
        if tables := [each for each in lists if each and isinstance(each[0], dict)]:
            value = max(tables, key=len)
        elif len(lists) == len(value) > 1 and len(set(map(len, lists))) == 1:
            value = [list(value), *map(list, zip(*lists, strict=True))]
        else:
            value = [] if lists == [[]] else [value]
    if not value:
        return
    if isinstance(value[0], list):
        yield from (row if isinstance(row, list) else [row] for row in value)
        return
    names = list(dict.fromkeys(name for record in value if isinstance(record, dict) for name in record))
    if len(names) > limits.COLUMNS or len(names) * len(value) > limits.CELLS:
        raise InputError(f"the records have {len(names):,} different keys, too many for a table")
    yield names
    yield from ([record.get(name) for name in names] if isinstance(record, dict) else ["?"] for record in value)


def _workbook(file: InputFile) -> dict[str, list[list[Any]]]:
    if "workbook" not in file.learnt:
        import python_calamine

        if file.start.startswith(ZIP):
            _check_sheet_sizes(file)
        with file.seekable() as stream:
            try:
                book = python_calamine.CalamineWorkbook.from_filelike(stream)
                sheets = {name: book.get_sheet_by_name(name).to_python(False) for name in book.sheet_names}
            except (KeyboardInterrupt, SystemExit):
                raise
            except BaseException as error:  # a panic of the library is no `Exception`
                raise InputError(f"the workbook is damaged or encrypted ({error})") from None
        file.learnt["workbook"] = {name: rows for name, rows in sheets.items() if rows}
    return dict(file.learnt["workbook"])


def _check_sheet_sizes(file: InputFile) -> None:
    """A sheet is read as a full rectangle, so one cell in its far corner would fill the memory."""
    with file.archive() as archive:
        if sum(entry.file_size for entry in archive.infolist()) > limits.WHOLE_FILE_BYTES:
            raise InputError(f"it unpacks to over the limit of {limits.WHOLE_FILE_BYTES >> 20} MB")
        for name in archive.namelist():
            height = width = 0
            for cell in _CELL_REFERENCE.finditer(archive.read(name) if "worksheets/" in name else b""):
                height, width = max(height, int(cell[2])), max(width, 26 ** len(cell[1]) if len(cell[1]) > 1 else 26)
            if height * width > 4 * limits.CELLS or (width > 1000 and height * width > limits.CELLS):
                raise InputError(f"a sheet spans more than the limit of {limits.CELLS:,} cells")


def _parquet_grids(file: InputFile) -> Iterator[Grid]:
    import pyarrow.parquet as pq

    with file.seekable() as stream:
        try:
            parquet = pq.ParquetFile(stream)
            yield from _row_grids([parquet.schema_arrow.names], 0)
            line = 1
            for batch in parquet.iter_batches(BATCH_ROWS):
                cells = pa.concat_arrays([_as_text(column) for column in batch.columns])
                order = np.arange(len(cells)).reshape(batch.num_columns, -1).T.ravel()
                rows = pa.LargeListArray.from_arrays(np.arange(0, len(cells) + 1, batch.num_columns), cells.take(order))
                yield Grid.of(rows, line + np.arange(len(rows)))
                line += len(rows)
        except (pa.ArrowException, UnicodeError) as error:
            raise InputError(f"the Parquet file is damaged ({str(error).strip()})") from None


def _as_text(column: pa.Array) -> pa.Array:
    try:
        return pc.fill_null(column.cast(pa.large_string()), "")
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.array([_cell(value) for value in column.to_pylist()], pa.large_string())


def _query_grids(file: InputFile) -> Iterator[Grid]:
    """Rows are fetched in batches, and nothing is committed."""
    import sqlalchemy as sa

    try:
        url = sa.make_url(os.path.expandvars(file.config.url or "sqlite://"))
        if url.get_backend_name() == "sqlite" and file.path:
            url = url.set(database=file.path.resolve().as_uri(), query={"mode": "ro", "uri": "true"})
        engine = sa.create_engine(url, poolclass=sa.NullPool)
        with engine.connect() as connection:
            result = connection.execution_options(stream_results=True, no_parameters=True).exec_driver_sql(
                str(file.config.query)
            )
            yield from _row_grids([list(result.keys())], 0)
            yield from _row_grids(result, 1)
    except (sa.exc.SQLAlchemyError, ImportError) as error:
        raise InputError(f"query: {str(getattr(error, 'orig', None) or error).splitlines()[0]}") from None
