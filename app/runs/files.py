"""Stored results as CSV."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.core.inputs.spreadsheet import protected
from roadfuse.core.results import TIME_COLUMNS
from roadfuse.networks.errors import InputError
from roadfuse.runs.span import local_time


def with_text_times(part: pa.Table, timezone: str) -> pa.Table:
    for name in set(TIME_COLUMNS) & set(part.column_names):
        moments = part[name].cast(pa.float64()).combine_chunks().dictionary_encode()
        texts = pa.array([local_time(each, timezone) for each in moments.dictionary.to_pylist()], pa.string())
        part = part.set_column(part.column_names.index(name), name, texts.take(moments.indices))
    return part


def csv_bytes(columns: Sequence[str], parts: Iterable[pa.Table], timezone: str) -> Iterator[bytes]:
    """The header, then each part's rows. Only cells that need quotes get them."""
    yield (",".join(columns) + "\n").encode()
    for part in parts:
        part = with_text_times(part, timezone)
        cells = [_cells(part[name].combine_chunks()) for name in columns]
        cells[-1] = pc.binary_join_element_wise(cells[-1], "", "\n", null_handling="replace")
        lines = pc.binary_join_element_wise(*cells, ",", null_handling="replace")
        yield lines.buffers()[2].to_pybytes()[: pc.sum(pc.binary_length(lines)).as_py()] if len(lines) else b""


def write_file(path: Path, content: Iterable[bytes]) -> None:
    """The file is whole or absent, whenever the process ends."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with draft.open("wb") as file:
            file.writelines(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def prepare_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot make the folder for the results: {error.strerror}") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder}: the folder for the results is not writable")


def _cells(column: pa.Array) -> pa.Array:
    """Results are rounded, so values repeat, and each distinct one is turned into text once."""
    if pa.types.is_null(column.type):
        return column.cast(pa.string())
    coded = column.dictionary_encode()
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        texts = protected(pd.DataFrame({"text": coded.dictionary.to_pylist()}, dtype=object)).text
        return pa.array([_quoted(text) for text in texts], pa.string()).take(coded.indices)
    return coded.dictionary.cast(pa.string()).take(coded.indices)


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',"\r\n') else text
