"""Stored results as CSV."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.core.inputs.spreadsheet import protected
from roadfuse.core.results import TIME_COLUMNS
from roadfuse.networks.errors import InputError
from roadfuse.runs.span import local_time
from roadfuse.runs.threads import mapped

_NOT_PLAIN = r'^[^[:alnum:]]|[,"\r\n]'  # any other text needs neither quotes nor a guard against formulas


def with_text_times(part: pa.Table, timezone: str) -> pa.Table:
    for name in set(TIME_COLUMNS) & set(part.column_names):
        moments = part[name].combine_chunks().cast(pa.float64()).dictionary_encode()
        texts = _local_times(moments.dictionary, timezone).take(moments.indices)
        part = part.set_column(part.column_names.index(name), name, texts)
    return part


def csv_bytes(columns: Sequence[str], parts: Iterable[pa.Table], timezone: str, threads: int = 1) -> Iterator[bytes]:
    """The header, then each part's rows. Only cells that need quotes get them."""
    yield (",".join(columns) + "\n").encode()
    yield from mapped(partial(_lines, columns, timezone), filter(len, parts), threads)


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


def _lines(columns: Sequence[str], timezone: str, part: pa.Table) -> bytes:
    """Results are rounded, so values repeat. Each distinct one is turned into text once, with the mark that follows.

    Arrow lays texts end to end, so those of all cells, taken row by row, are the file's bytes.
    """
    spellings: list[pa.Array] = []
    cells = np.empty((len(part), len(columns)), np.int32)
    for place, name in enumerate(columns):
        column = part[name].combine_chunks()
        coded = (column.cast(pa.float64()) if pa.types.is_null(column.type) else column).dictionary_encode("encode")
        texts = _local_times(coded.dictionary, timezone) if name in TIME_COLUMNS else _texts(coded.dictionary)
        cells[:, place] = coded.indices.to_numpy() + sum(map(len, spellings))
        mark = "," if place < len(columns) - 1 else "\n"
        spellings.append(pc.binary_join_element_wise(texts, "", mark, null_handling="replace"))
    _, ends, content = pa.concat_arrays(spellings).take(cells.ravel()).buffers()
    return bytes(content[: np.frombuffer(ends, np.int32)[cells.size]])


def _local_times(seconds: pa.Array, timezone: str) -> pa.Array:
    return pa.array([None if each is None else local_time(each, timezone) for each in seconds.to_pylist()], pa.string())


def _texts(values: pa.Array) -> pa.Array:
    texts = values.cast(pa.string())
    if values.type in (pa.string(), pa.large_string()) and pc.any(pc.match_substring_regex(texts, _NOT_PLAIN)).as_py():
        safe = protected(pd.DataFrame({"text": texts.fill_null("").to_pylist()}, dtype=object)).text
        return pa.array([_quoted(text) for text in safe], pa.string())
    return texts


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',"\r\n') else text
