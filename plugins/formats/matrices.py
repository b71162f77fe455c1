"""Origin-destination matrices: OMX, SUMO's tazRelation and square tables."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from roadfuse.core.contracts.format import MATRIX, Format, Sheet
from roadfuse.core.contracts.sensor import Column
from roadfuse.core.inputs import limits
from roadfuse.core.inputs.file import InputFile
from roadfuse.core.inputs.grids import first_rows, grids
from roadfuse.core.inputs.numbers import decimal_mark, numbers
from roadfuse.core.inputs.records import sheets_of
from roadfuse.core.inputs.xml import as_number, first_tags, records
from roadfuse.core.settings import Settings as BaseSettings
from roadfuse.networks.arrays import Array
from roadfuse.networks.errors import InputError, missing_extra, suggestion

_BLOCK_CELLS = 1_000_000
_TOTALS = ("total", "totals", "sum", "summe", "grand total", "all")


def dense_sheet(origins: Sequence[str], destinations: Sequence[str], trips: Array, lines: Array) -> Sheet:
    """The cells that are neither zero nor empty."""
    row, column = np.nonzero(np.nan_to_num(trips))
    table = {"origin": np.array(origins, object)[row], "destination": np.array(destinations, object)[column]}
    return Sheet(pd.DataFrame(table | {"trips": trips[row, column]}, index=lines[row]))


def clock_s(text: str) -> float:
    """SUMO's time: seconds, or [days:]hours:minutes:seconds."""
    parts = [as_number(part) for part in reversed(text.split(":"))]
    return sum(part * size for part, size in zip(parts, (1, 60, 3600, 86_400), strict=False))


class OMX(Format):
    """An Open Matrix file. `sheet` names the matrix where there are several."""

    class Settings(BaseSettings):
        lookup: str | None = None
        """The lookup that holds the zone ids, where there are several."""

    def holds(self, file: InputFile) -> str | None:
        return MATRIX if file.start.startswith(b"\x89HDF") else None

    def parts(self, file: InputFile) -> list[str]:
        with _opened(file) as omx:
            return list(omx["data"])

    def sheets(self, file: InputFile, columns: Sequence[Column]) -> Iterator[Sheet]:
        with _opened(file) as omx:
            names, name = list(omx["data"]), file.config.sheet
            if name not in names and (name or len(names) != 1):
                raise InputError(
                    f"set `sheet` to the name of one of its {len(names)} matrices{suggestion(name or '', names)}"
                )
            matrix = _stored(omx["data"], name or names[0])
            height, width = matrix.shape
            if height * width > limits.CELLS:
                raise InputError(f"the matrix has more than the limit of {limits.CELLS:,} cells")
            origins, destinations = (self._zones(file, omx, size) for size in matrix.shape)
            for first in range(0, height, step := max(_BLOCK_CELLS // max(width, 1), 1)):
                block = np.asarray(matrix[first : first + step], float)
                yield dense_sheet(origins[first : first + step], destinations, block, first + 1 + np.arange(len(block)))

    def _zones(self, file: InputFile, omx: Any, size: int) -> list[str]:
        lookups = {name: _stored(omx["lookup"], name) for name in omx.get("lookup", ())}
        fitting = [name for name, lookup in lookups.items() if lookup.shape == (size,)]
        if not fitting and not self.settings.lookup:
            file.note("it has no lookup of zone ids, so zones are numbered from 1")
            return [str(number + 1) for number in range(size)]
        distinct = [name for name in fitting if len(set(lookups[name][:].tolist())) == size]
        if (name := self.settings.lookup or (distinct[0] if len(distinct) == 1 else "")) not in fitting:
            raise InputError(f"set plugins.format.omx.lookup to the lookup of zone ids{suggestion(name, fitting)}")
        return [
            id_.decode(errors="replace") if isinstance(id_, bytes) else str(id_) for id_ in lookups[name][:].tolist()
        ]


@contextmanager
def _opened(file: InputFile) -> Iterator[Any]:
    try:
        import h5py
    except ImportError:
        raise missing_extra("reading OMX", "omx") from None
    try:
        with file.seekable() as stream, h5py.File(stream, "r") as omx:
            yield omx
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError, OverflowError) as error:
        raise InputError(f"not a readable OMX file ({error})") from None


def _stored(group: Any, name: str) -> Any:
    """An array that the file itself holds. HDF5 could also point into other files."""
    if type(group.get(name, getlink=True)).__name__ != "HardLink" or group[name].external or group[name].is_virtual:
        raise InputError(f"{name!r} is stored outside the file")
    return group[name]


class TazRelations(Format):
    """SUMO's tazRelation file. The counts of several vehicle types in one interval are added."""

    def holds(self, file: InputFile) -> str | None:
        return MATRIX if "tazRelation" in first_tags(file) else None

    def sheets(self, file: InputFile, columns: Sequence[Column]) -> Iterator[Sheet]:
        totals: dict[tuple[str, str, float, float], tuple[int, float]] = {}
        for each in records(file, "tazRelation"):
            begin_s, end_s = clock_s(each.outer("begin")), clock_s(each.outer("end"))
            line, trips = totals.get(key := (each["from"], each["to"], begin_s, end_s - begin_s), (each.line, 0.0))
            totals[key] = line, trips + each.number("count")
        rows = ((line, *key, trips) for key, (line, trips) in totals.items())
        return sheets_of(rows, ["origin", "destination", "time", "duration_s", "trips"], simulated=True)


class Square(Format):
    """A table with origins down its first column and destinations along its header."""

    def holds(self, file: InputFile) -> str | None:
        return None if _header_at(first_rows(file)) is None else MATRIX

    def sheets(self, file: InputFile, columns: Sequence[Column]) -> Iterator[Sheet]:
        rows, zones = first_rows(file), list[str]()
        at = _header_at(rows) or 0
        if mark := decimal_mark([cell for row in rows[at + 1 :] for cell in row[1:200]]):
            file.learnt["decimal"] = mark
        for grid in (grid for grid in grids(file) if len(grid)):
            if not zones:
                zones, grid = _zones_of(grid.row(at), grid.row(at + 1) if len(grid) > at + 1 else []), grid[at + 1 :]
            grid = grid[np.array([origin.lower() not in _TOTALS for origin in grid.column(0).to_pylist()], bool)]
            wanted = [place for place, zone in enumerate(zones) if zone and zone.lower() not in _TOTALS]
            if not wanted or (ragged := (grid.filled_from(len(zones) + 1) > 0) | (grid.widths <= wanted[-1] + 1)).any():
                raise InputError(
                    f"line {grid.lines[ragged][0]}: the row does not have one cell for each zone"
                    if wanted
                    else "its header names no zones"
                )
            cells = (pd.Series(pd.arrays.ArrowExtensionArray(grid.column(place + 1)), grid.lines) for place in wanted)
            trips = np.column_stack([numbers(column, file) for column in cells])
            yield dense_sheet(grid.column(0).to_pylist(), [zones[place] for place in wanted], trips, grid.lines)


def _zones_of(header: list[str], below: list[str]) -> list[str]:
    """Some programs write no corner cell."""
    return header if len(below) == len(header) + 1 and below[0] == header[0] else header[1:]


def _header_at(rows: list[list[str]]) -> int | None:
    """The row whose cells come again down the first column."""
    for at, header in enumerate(rows[: min(10, len(rows) - 2)]):
        zones = set(_zones_of(header, rows[at + 1])) - {""}
        origins = [row[0] for row in rows[at + 1 :]]
        shared = len(zones & set(origins))
        if (
            shared > 1
            and len(set(origins)) == len(origins)
            and shared > 0.6 * len(origins)
            and len(zones) >= len(header) - 2
        ):
            return at
    return None
