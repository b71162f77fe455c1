"""Numbers as people type them."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Mapping
from types import MappingProxyType

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.core.inputs.file import InputFile
from roadfuse.core.inputs.units import plain
from roadfuse.networks.arrays import Array
from roadfuse.networks.errors import InputError

UNREADABLE = math.inf
_MISSING = {"", "-", "--", "\u2013", "\u2014", "na", "n/a", "#n/a", "nan", "null", "none", "nil", "<na>", "\\n"}
_NUMBER = re.compile(r"([-+]?[\d.,]*\d[.]?(?:e[-+]?\d+)?) ?([^\d.,+-][^\d]*)?")
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_THOUSANDS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}
_FRACTION = re.compile(r"[-+]?[\d.,]*([.,])\d+")
_NO_UNITS: Mapping[str, float] = MappingProxyType({})


def as_text(cells: pd.Series) -> pa.Array:
    """The cells as Arrow text, without nulls."""
    array = pa.array(cells, from_pandas=True)
    array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    return pc.fill_null(array.cast(pa.large_string()), "")


def decimal_mark(cells: list[str]) -> str | None:
    """The one mark that the cells show to be decimal, if they show any."""
    marks = {
        found[1] for cell in cells if (found := _FRACTION.fullmatch(cell)) and not _THOUSANDS[found[1]].fullmatch(cell)
    }
    return "." if "." in marks else next(iter(marks), None)


def numbers(cells: pd.Series, file: InputFile, factor: float = 1.0, units: Mapping[str, float] = _NO_UNITS) -> Array:
    """NaN for a missing value and `UNREADABLE` for what is no number. A cell's own unit replaces `factor`."""
    if cells.dtype.kind in "fiub":
        values = cells.to_numpy(float)
        return np.where(_coded(values, file), np.nan, values * factor)
    texts, mark = as_text(cells), file.config.decimal or file.learnt.get("decimal")
    if mark != ",":
        empty = pc.equal(texts, "")
        try:
            values = (
                (pc.if_else(empty, None, texts) if empty.true_count else texts)
                .cast(pa.float64())
                .to_numpy(zero_copy_only=False)
            )
            with np.errstate(over="ignore"):
                return np.where(_coded(values, file), np.nan, np.where(np.isinf(values), UNREADABLE, values * factor))
        except pa.ArrowInvalid:
            pass
    coded = texts.dictionary_encode()
    spellings = coded.dictionary.to_pylist()
    mark = file.config.decimal or decimal_mark(spellings) or mark
    parsed = np.empty((len(spellings), 2))
    for index, text in enumerate(spellings):
        if mark is None and _THOUSANDS[","].fullmatch(text) and text.count(",") == 1:
            line = cells.index[pc.index(texts, text).as_py()]
            raise InputError(
                f'line {line}: the comma of {text!r} may mark decimals or thousands; set decimal = "," or decimal = "."'
            )
        parsed[index] = (math.nan, 1) if text in file.config.missing else _number(text, mark or ".", factor, units)
    with np.errstate(over="ignore"):
        values = np.where(_coded(parsed[:, 0], file), np.nan, parsed[:, 0] * parsed[:, 1])
    return np.asarray(np.where(np.isinf(values), UNREADABLE, values)[coded.indices.to_numpy()])


def _coded(values: Array, file: InputFile) -> Array | bool:
    codes = [_number(code, ".", 1, _NO_UNITS)[0] for code in file.config.missing]
    return np.isin(values, [code for code in codes if math.isfinite(code)]) if codes else False


def _number(text: str, mark: str, factor: float, units: Mapping[str, float]) -> tuple[float, float]:
    """The value as written, and its factor."""
    text = unicodedata.normalize("NFKC", text).lower().replace("\u2212", "-").strip()
    if text in _MISSING:
        return math.nan, 1
    found = _NUMBER.fullmatch(_SPACED_THOUSANDS.sub("", text)) if len(text) < 100 else None
    if found and found[2] and (unit := plain(found[2])):
        factor = units.get(unit, 0)
    if not found or factor <= 0 or (found[2] and not plain(found[2]) and found[2] != "°"):
        return UNREADABLE, 1
    digits, grouping = found[1], "," if mark == "." else "."
    whole = digits.partition(mark)[0]
    if _THOUSANDS[grouping].fullmatch(whole):
        digits = digits.replace(grouping, "")
    try:
        return float(digits.replace(",", ".")), factor
    except ValueError:
        return UNREADABLE, 1
