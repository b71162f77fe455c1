"""Bluetooth records as the City of Austin publishes them, and as its host software writes them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from roadfuse.core.contracts.format import Format, Sheet
from roadfuse.core.contracts.sensor import Column
from roadfuse.core.inputs.file import InputFile
from roadfuse.core.inputs.grids import first_rows
from roadfuse.networks.errors import InputError
from roadfuse.plugins.formats.cells import STAMP, Cells, cells_named, cells_under, header_with

_READERS = ("originreaderidentifier", "destinationreaderidentifier")
# The columns that mark each of the portal's tables.
_MARKS = {
    "sightings": ("hostreadtime", "readeridentifier", "deviceaddress"),
    "matches": (*_READERS, "endtime", "traveltimeseconds"),
    "summaries": (*_READERS, "timestamp", "averagetraveltimeseconds"),
}
_ADDRESS = re.compile(r"(?:[0-9A-Fa-f]{2}:){2,7}[0-9A-Fa-f]{2}")


def _host_layout(row: list[str]) -> tuple[str, list[str]] | None:
    """The kind and the columns of a row without a header."""
    stamps = [place for place, cell in enumerate(row) if STAMP.fullmatch(cell)]
    if len(row) in (4, 5) and stamps == [0, len(row) - 3] and _ADDRESS.fullmatch(row[-1]):
        return "sightings", ["hostreadtime", *["ip"] * (len(row) - 4), "fieldtime", "readeridentifier", "deviceaddress"]
    if len(row) == 9 and stamps == [3, 4] and row[7].lower() in ("valid", "invalid"):
        return "matches", [
            "address",
            *_READERS,
            "start",
            "endtime",
            "traveltimeseconds",
            "mph",
            "matchvalidity",
            "filter",
        ]
    if len(row) == 15 and stamps == [9]:
        roads = [f"road{place}" for place in range(6)]
        values = ["averagetraveltimeseconds", "mph", "minutes", "numbersamples", "sd"]
        return "summaries", [*_READERS, *roads, "miles", "timestamp", *values]
    return None


def _layout(file: InputFile) -> tuple[str, list[str]] | None:
    """No columns where the file has a header."""
    for kind, names in _MARKS.items():
        if header_with(file, *names):
            return kind, []
    rows = first_rows(file)[:3]
    # A table with some other header is some other table.
    return next(filter(None, map(_host_layout, rows)), None) if rows and any(map(STAMP.fullmatch, rows[0])) else None


class Austin(Format):
    """Austin-style Bluetooth records: addresses as sightings; matches and their summaries as travel times."""

    timezone = "America/Chicago"

    def holds(self, file: InputFile) -> str | None:
        layout = _layout(file)
        return layout and ("bluetooth" if layout[0] == "sightings" else "travel-time")

    def sheets(self, file: InputFile, columns: Sequence[Column]) -> Iterator[Sheet]:
        if (layout := _layout(file)) is None:
            raise InputError("its columns are not those of Austin's addresses, matches or summaries")
        kind, header = layout
        read = {"sightings": _sightings, "matches": _matches, "summaries": _summaries}[kind]
        return map(read, cells_named(file, header) if header else cells_under(file, _MARKS[kind]))


def _sightings(cells: Cells) -> Sheet:
    names = {"sensor_id": "readeridentifier", "time": "hostreadtime", "device_id": "deviceaddress"}
    return cells.sheet({ours: cells[theirs] for ours, theirs in names.items()}, date_order="mdy")


def _ends(cells: Cells) -> dict[str, object]:
    return {"from_sensor_id": cells[_READERS[0]], "to_sensor_id": cells[_READERS[1]]}


def _matches(cells: Cells) -> Sheet:
    verdicts = cells.text("matchvalidity") if "matchvalidity" in cells else np.full(len(cells), "")
    return cells.sheet(
        {**_ends(cells), "time": cells["endtime"], "travel_time_s": cells["traveltimeseconds"], "samples": 1},
        flagged=np.where([text.lower() == "invalid" for text in verdicts], "marked invalid by the provider", ""),
        date_order="mdy",
    )


def _summaries(cells: Cells) -> Sheet:
    """A summary is stamped at its interval's end, which is also when it is known."""
    seconds, samples = cells.numbers("averagetraveltimeseconds"), cells.numbers("numbersamples")
    return cells.sheet(
        {**_ends(cells), "time": cells["timestamp"], "travel_time_s": seconds, "samples": samples},
        flagged=np.where((seconds == -1) | (samples == 0), "no device was matched in the interval", ""),
        date_order="mdy",
    )
