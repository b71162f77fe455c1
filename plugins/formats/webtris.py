"""Daily reports of National Highways' WebTRIS."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from roadfuse.core.contracts.format import Format, Sheet
from roadfuse.core.contracts.sensor import Column
from roadfuse.core.inputs.file import InputFile
from roadfuse.core.inputs.grids import first_rows, is_json, json_value
from roadfuse.core.inputs.units import plain
from roadfuse.networks.arrays import Array
from roadfuse.plugins.formats.cells import Cells, cells_under, header_with, sensor_of

PERIOD_S = 900
_DOWNLOAD = ("localdate", "localtime", "totalcarriagewayflow")
_API = ("reportdate", "timeperiodending", "totalvolume")


class WebTRIS(Format):
    """WebTRIS daily reports: the site's CSV download, or the API's JSON or CSV."""

    timezone = "Europe/London"

    def holds(self, file: InputFile) -> str | None:
        return "loop" if header_with(file, *_DOWNLOAD) or header_with(file, *_API) else None

    def sheets(self, file: InputFile, columns: Sequence[Column]) -> Iterator[Sheet]:
        for cells in cells_under(file, (*_DOWNLOAD, *_API)):
            download = _DOWNLOAD[0] in cells
            day, clock, flow = _DOWNLOAD if download else _API
            times, shift_s = _starts(cells.text(day), cells.text(clock))
            count = cells.numbers(flow)
            speed = {"speed_kmh": cells.numbers("speedvalue")} if download else {"speed_mph": cells.numbers("avgmph")}
            minutes = cells.numbers("qualityindex")  # of the 15 that were valid
            if (partial := (minutes > 0) & (minutes < PERIOD_S / 60)).any():
                file.note("rows with fewer than 15 valid minutes give their speed, and no count")
            sensor = sensor_of(file, _downloaded_site(file)) if download else _api_sites(file, cells)
            yield cells.sheet(
                {**sensor, "time": times, "duration_s": PERIOD_S, "count": np.where(partial, np.nan, count), **speed},
                flagged=np.where(minutes == 0, "no valid minute, by its quality index", ""),
                shift_s=shift_s,
                date_order="dmy",
            )


def _starts(days: Array, clocks: Array) -> tuple[Array, Array]:
    """A stamp is the last minute with data, so it lies within its quarter of an hour: the text, and the way back."""
    parts = pd.Series(clocks, dtype=object).str.extract(r"(\d{1,2}):(\d\d)(?::\d\d)?( ?[APap][Mm])?$")
    dates = pd.Series(days, dtype=object).str.replace(r"[T ]0?0:00.*", "", regex=True)
    times = dates + " " + parts[0].fillna("?") + ":" + parts[1].fillna("?") + parts[2].fillna("")
    return times.to_numpy(object), -60.0 * (parts[1].fillna("0").map(int).to_numpy() % (PERIOD_S // 60))


def _downloaded_site(file: InputFile) -> str | None:
    """The site's short name, such as 5509/2 or M25/4876A, from the title rows."""
    for names, values in pairwise(first_rows(file)[:4]):
        if "sitename" in map(plain, names):
            found = re.search(r"\b\w+/\w+", " ".join(values[2:]))
            return found[0] if found else values[0]
    return None


def _api_sites(file: InputFile, cells: Cells) -> dict[str, object]:
    report = json_value(file) if is_json(file) else None
    if isinstance(report, dict) and "nextPage" in str(report.get("Header")):
        file.note("it is one page of a longer report")
    named = "sitename" in cells and "sensor_id" not in file.config.defaults
    return {"sensor_id": cells["sitename"]} if named else sensor_of(file, None)
