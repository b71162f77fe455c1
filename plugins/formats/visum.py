"""PTV Visum's text matrices."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from roadfuse.core.contracts.format import MATRIX, Format, Sheet
from roadfuse.core.contracts.sensor import Column
from roadfuse.core.inputs.file import InputFile
from roadfuse.core.inputs.records import sheets_of
from roadfuse.core.inputs.xml import as_number
from roadfuse.networks.errors import InputError
from roadfuse.plugins.formats.matrices import dense_sheet

_TYPE = re.compile(r"\s*\$([VO])([MNR]*)\s*(?:;.*)?$", re.MULTILINE)
ANY_DAY = np.datetime64("1970-01-01T00:00:00")  # a matrix has a time of day but no date

Words = Iterator[tuple[int, str]]


class Visum(Format):
    """Visum's $V (dense) and $O (one pair in each row) matrices, with their period and factor."""

    def holds(self, file: InputFile) -> str | None:
        return MATRIX if _TYPE.match(file.head) else None

    def sheets(self, file: InputFile, columns: Sequence[Column]) -> Iterator[Sheet]:
        if (kind := _TYPE.match(file.head)) is None:
            raise InputError("line 1: a Visum matrix starts with $V or $O")
        words = _words(file)
        _take(words, int("M" in kind[2]), "the mode")
        start, end, factor = (
            (0.0, 0.0, 1.0) if "N" in kind[2] else _numbers(_take(words, 3, "the period and the factor"))
        )
        start_s, duration_s = _seconds(start), (_seconds(end) - _seconds(start))
        duration_s += 86_400 * (duration_s < 0)
        period = {"time": str(ANY_DAY + np.timedelta64(start_s, "s")), "duration_s": duration_s} if duration_s else {}
        period = {name: value for name, value in period.items() if name not in file.config.defaults}
        for sheet in _dense(words) if kind[1] == "V" else sheets_of(_pairs(words), ["origin", "destination", "trips"]):
            yield replace(sheet, table=sheet.table.assign(trips=factor * sheet.table.trips, **period))


def _words(file: InputFile) -> Words:
    """The words between the first line and the next section, with their line numbers."""
    sections = 0
    for number, line in enumerate((line.strip() for piece in file.lines() for line in piece.split("\n")), 1):
        if (sections := sections + line.startswith("$")) > 1:
            return
        if not line.startswith(("*", "$")):
            yield from ((number, word) for word in line.split())


def _take(words: Words, count: int, what: str) -> list[tuple[int, str]]:
    if len(taken := list(islice(words, count))) < count:
        raise InputError(f"the file ends before {what}")
    return taken


def _numbers(words: list[tuple[int, str]]) -> list[float]:
    values = [0.0 if word == "-" else as_number(word.replace(",", ".")) for _, word in words]
    for (line, word), value in zip(words, values, strict=True):
        if math.isnan(value) or abs(value) > 1e12:
            raise InputError(f"line {line}: {word[:40]!r} is not a number")
    return values


def _seconds(hours_minutes: float) -> int:
    hours, minutes = divmod(round(100 * hours_minutes), 100)
    return 3600 * hours + 60 * minutes


def _dense(words: Words) -> Iterator[Sheet]:
    size = int(_numbers(_take(words, 1, "the number of zones"))[0])
    if size < 0:
        raise InputError("matrices that are not square cannot be read")
    zones = [word for _, word in _take(words, size, "the last zone's number")]
    for first in range(0, size, 100):
        origins = zones[first : first + 100]
        cells = _take(words, size * len(origins), "the matrix's last value")
        trips = np.array(_numbers(cells)).reshape(-1, size)
        yield dense_sheet(origins, zones, trips, np.array([line for line, _ in cells[::size]]))
    for line, _ in islice(words, 1):
        raise InputError(f"line {line}: there are more values than {size} zones have")


def _pairs(words: Words) -> Iterator[tuple[int, str, str, float]]:
    while triple := list(islice(words, 3)):
        if len(triple) < 3 or triple[0][0] != triple[2][0]:
            raise InputError(f"line {triple[0][0]}: a row needs an origin, a destination and a value")
        yield triple[0][0], triple[0][1], triple[1][1], _numbers(triple[2:])[0]
