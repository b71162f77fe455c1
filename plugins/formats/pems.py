"""Files of Caltrans' Performance Measurement System."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
from pydantic import Field

from roadfuse.core.contracts.format import SENSORS, Format, Sheet
from roadfuse.core.contracts.sensor import Column
from roadfuse.core.inputs.file import InputFile
from roadfuse.core.inputs.grids import first_rows, is_workbook, sheet_names, sheet_rows
from roadfuse.core.inputs.lanes import combined
from roadfuse.core.inputs.tables import table_sheets
from roadfuse.core.inputs.units import plain
from roadfuse.core.settings import Settings as BaseSettings
from roadfuse.networks.arrays import Array
from roadfuse.networks.errors import InputError
from roadfuse.plugins.formats.cells import STAMP, Cells, cells_named, cells_under, header_with, sensor_of

LANES = 8
IMPUTED = "imputed by the provider"
_TYPES = {"ML": "freeway", "OR": "ramp", "FR": "ramp", "FF": "ramp", "HV": "hov", "CD": "", "CH": ""}
_PERIODS_S = {"30seconds": 30, "5minutes": 300, "15minutes": 900, "hour": 3600}


class _PeMS(Format):
    timezone = "America/Los_Angeles"


class _Imputing(_PeMS):
    class Settings(BaseSettings):
        min_observed_percent: float = Field(100, ge=0, le=100)
        """A station's totals are used only if this much of them was observed and not imputed."""


def _mostly(file: InputFile, fits: Callable[[list[str]], bool]) -> bool:
    rows = first_rows(file)[:10]
    fitting = [len(row) > 4 and bool(STAMP.fullmatch(row[0])) and row[1].isdigit() and fits(row) for row in rows]
    return 2 * sum(fitting) > len(rows) and not header_with(file, "time") and not header_with(file, "sensorid")


def _by_lane(cells: Cells, quantity: str) -> Array:
    lanes = [name for name in cells.names if re.fullmatch(rf"lane\d+{quantity}.*", name)]
    return np.column_stack([cells.numbers(name) for name in lanes] or [np.full(len(cells), np.nan)])


def _lane_header(*quantities: str) -> list[str]:
    return [f"lane {lane} {quantity}" for lane in range(1, LANES + 1) for quantity in quantities]


class Raw(_PeMS):
    """PeMS station raw data: count, occupancy and speed by lane, every 30 seconds."""

    def holds(self, file: InputFile) -> str | None:
        def fits(row: list[str]) -> bool:
            return len(row) >= 2 + 3 * LANES and all(re.fullmatch(r"[-\d.,]*", cell) for cell in row[2:])

        return "loop" if _mostly(file, fits) and not first_rows(file)[0][0][:1].isalpha() else None

    def sheets(self, file: InputFile, columns: Sequence[Column]) -> Iterator[Sheet]:
        lanes_seen: dict[str, Array] = {}
        for cells in cells_named(file, ["time", "station", *_lane_header("count", "occupancy", "speed")]):
            count, occupancy, speed = (_by_lane(cells, quantity) for quantity in ("count", "occupancy", "speed"))
            cells.unreadable[(np.hstack([count, occupancy, speed]) < 0).any(axis=1)] = "a lane's value is negative"
            # A station has the lanes that usually report. While one of them is silent its total is unknown.
            codes, stations = pd.factorize(cells.text("station"))
            shares = pd.DataFrame(np.isfinite(count)).groupby(codes).mean().to_numpy()
            for station, share in zip(stations, shares, strict=True):
                lanes_seen[station] = lanes_seen.get(station, False) | (share > 0.1)
            usual = np.array([lanes_seen[station] for station in stations], bool).reshape(-1, LANES)[codes]
            total = combined(count, np.where(speed > 0, speed, np.nan), occupancy, usual | np.isfinite(count))
            values = {"count": total["count"], "speed_mph": total["speed"], "occupancy": total["occupancy"]}
            yield cells.sheet(
                {"sensor_id": cells["station"], "time": cells["time"], "duration_s": 30, **values}, date_order="mdy"
            )


class FiveMinutes(_Imputing):
    """PeMS station 5-minute data. Where only some lanes were observed, they give speed and occupancy but no count."""

    def holds(self, file: InputFile) -> str | None:
        return "loop" if _mostly(file, lambda row: len(row) >= 12 and row[4] in "NESW" and row[5].isalpha()) else None

    def sheets(self, file: InputFile, columns: Sequence[Column]) -> Iterator[Sheet]:
        header = ["time", "station", "district", "freeway", "direction", "type", "length", "samples", "observed"]
        header += ["flow", "occupancy", "speed", *_lane_header("samples", "flow", "occupancy", "speed", "observed")]
        for cells in cells_named(file, header):
            cells.unreadable[cells["speed"].isna().to_numpy()] = "the row is cut short"
            imputed, seen = (
                cells.numbers("observed") < self.settings.min_observed_percent,
                _by_lane(cells, "observed") > 0,
            )
            flow, speed, occupancy = (
                np.where(seen, _by_lane(cells, q), np.nan) for q in ("flow", "speed", "occupancy")
            )
            partial = combined(flow, speed, occupancy, seen)
            values = {
                "count": np.where(imputed, np.nan, cells.numbers("flow")),
                "speed_mph": np.where(imputed, partial["speed"], cells.numbers("speed")),
                "occupancy": np.where(imputed, partial["occupancy"], cells.numbers("occupancy")),
            }
            usable = seen.any(axis=1) & (cells.numbers("observed") > 0)
            if (imputed & usable).any():
                file.note("rows with some lanes imputed give the speed and occupancy of the others, and no count")
            yield cells.sheet(
                {"sensor_id": cells["station"], "time": cells["time"], "duration_s": 300, **values},
                flagged=np.where(imputed & ~usable, IMPUTED, ""),
                date_order="mdy",
            )


class WebExport(_Imputing):
    """A station's time series from the PeMS site, as text or a workbook. Files with one quantity each are joined."""

    split_by_quantity = True

    def holds(self, file: InputFile) -> str | None:
        header = header_with(file, "percentobserved") or header_with(file, "lanepoints")
        return "loop" if header and _PERIODS_S.keys() & set(header) else None

    def sheets(self, file: InputFile, columns: Sequence[Column]) -> Iterator[Sheet]:
        sensor = sensor_of(file, self._station(file))
        for sheet in table_sheets(file, lambda row: sum(plain(cell) in (*_PERIODS_S, "lanepoints") for cell in row)):
            cells = Cells(file, sheet)
            if (period := next((name for name in cells.names if name in _PERIODS_S), None)) is None:
                raise InputError("no column of times is headed 5 Minutes or Hour")
            count, speed, occupancy = (_by_lane(cells, quantity) for quantity in ("flow", "speed", "occ"))
            values = combined(count, speed, occupancy, np.ones(count.shape, bool))
            for key, prefix in (("count", "flowveh"), ("speed", "speedmph"), ("occupancy", "occupancy")):
                if whole := next((name for name in cells.names if name.startswith(prefix)), None):
                    values[key] = cells.numbers(whole)
            if not any(re.match(r"(lane\d+)?(flow|speed|occ)", name) for name in cells.names):
                raise InputError("the export holds no flow, speed or occupancy")
            # PeMS pads its hours. A spreadsheet that saves the file again does not, and may put the day first.
            untouched = all(
                re.fullmatch(r"\d\d/\d\d/\d{4} \d\d:\d\d(:\d\d)?", text) for text in cells.text(period)[:300]
            )
            values = {"count": values["count"], "speed_mph": values["speed"], "occupancy_percent": values["occupancy"]}
            imputed = np.where(cells.numbers("percentobserved") < self.settings.min_observed_percent, "true", "false")
            yield cells.sheet(
                {**sensor, "time": cells[period], "duration_s": _PERIODS_S[period], **values, "imputed": imputed},
                date_order="mdy" if untouched else None,
            )

    def _station(self, file: InputFile) -> str | None:
        notes = [sheet_rows(file, name)[:40] for name in sheet_names(file)[1:]] if is_workbook(file) else ""
        found = re.search(r"(?:station_id=|VDS )(\d+)", str(notes)) or re.search(r"(?i)vds[ _-]?(\d+)", file.stem)
        return found[1] if found else None


class Stations(_PeMS):
    """PeMS station metadata, as a table of sensors."""

    def holds(self, file: InputFile) -> str | None:
        return SENSORS if header_with(file, "id", "fwy", "dir", "latitude", "longitude") else None

    def sheets(self, file: InputFile, columns: Sequence[Column]) -> Iterator[Sheet]:
        for cells in cells_under(file, ("id", "fwy", "dir", "latitude", "longitude")):
            kinds = [_TYPES.get(kind, "") for kind in cells.text("type")] if "type" in cells else ""
            place = {"lon": cells.numbers("longitude"), "lat": cells.numbers("latitude"), "heading": cells.text("dir")}
            yield cells.sheet({"sensor_id": cells["id"], **place, "facility_type": kinds})
