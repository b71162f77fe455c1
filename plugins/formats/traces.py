"""Whole trips of probe vehicles: GPX tracks, and tables with a polyline in each row."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from roadfuse.core.contracts.format import Format, Sheet
from roadfuse.core.contracts.sensor import Column
from roadfuse.core.inputs.file import InputFile
from roadfuse.core.inputs.records import sheets_of
from roadfuse.core.inputs.xml import first_tags, records
from roadfuse.core.settings import Settings as BaseSettings
from roadfuse.networks.arrays import Array
from roadfuse.networks.errors import InputError
from roadfuse.plugins.formats.cells import Cells, cells_under, header_with

_ONE_GAP = np.full((1, 2), np.nan)


class GPX(Format):
    """GPX 1.0 and 1.1. Each track is a device; waypoints and routes are no fixes."""

    timezone = "UTC"

    def holds(self, file: InputFile) -> str | None:
        return "gps" if first_tags(file)[:1] == ["gpx"] else None

    def sheets(self, file: InputFile, columns: Sequence[Column]) -> Iterator[Sheet]:
        return sheets_of(self._fixes(file), ["device_id", "time", "lon", "lat", "speed_mps", "flagged"])

    def _fixes(self, file: InputFile) -> Iterator[tuple[Any, ...]]:
        track, tracks = None, 0
        for point in records(file, "trkpt"):
            if (owner := point.parent and point.parent.parent) is not track or not tracks:
                track, tracks = owner, tracks + 1
            time = point.value("time")
            flag = (
                "the point has no time"
                if not time
                else "the receiver had no fix"
                if point.value("fix") == "none"
                else ""
            )
            time += "" if re.search(r"Z$|[-+]\d\d:?\d\d$", time) else "Z"
            device = file.stem if tracks == 1 else f"{file.stem}-{tracks}"
            yield point.line, device, time, point.get("lon"), point.get("lat"), point.value("speed"), flag


class Polylines(Format):
    """One trip in each row, with its start time and a POLYLINE of [lon, lat] pairs, as for Porto's taxis."""

    class Settings(BaseSettings):
        interval_s: float = Field(15, gt=0)
        """The time between a polyline's points."""

    def holds(self, file: InputFile) -> str | None:
        return "gps" if header_with(file, "polyline") else None

    def sheets(self, file: InputFile, columns: Sequence[Column]) -> Iterator[Sheet]:
        file.note(f"a polyline's points are taken to be {self.settings.interval_s:g} s apart")
        return (self._fixes(cells) for cells in cells_under(file, ["polyline"]) if len(cells))

    def _fixes(self, cells: Cells) -> Sheet:
        trip, start = (
            _first(cells, "tripid", "taxiid", "vehicleid", "deviceid", "id"),
            _first(cells, "timestamp", "starttime", "time"),
        )
        lines = [_points(text) for text in cells.text("polyline")]
        cells.unreadable[[points is None for points in lines]] = "the polyline is not a list of [lon, lat] pairs"
        flagged = np.where(
            [points is not None and not len(points) for points in lines], "the trip has no points", ""
        ).astype(object)
        if "missingdata" in cells:
            gaps = [text.lower() in ("true", "1") for text in cells.text("missingdata")]
            flagged[gaps] = "points are missing from the trip, so their times are unknown"
        usable = (flagged == "") & (cells.unreadable == "")
        shapes = [
            points if good and points is not None else _ONE_GAP for points, good in zip(lines, usable, strict=True)
        ]
        row, points = np.repeat(np.arange(len(shapes)), [len(shape) for shape in shapes]), np.concatenate(shapes)
        table = {"device_id": trip[row], "time": start[row], "lon": points[:, 0], "lat": points[:, 1]}
        shift_s = self.settings.interval_s * (np.arange(len(row)) - np.searchsorted(row, row))
        return Sheet(pd.DataFrame(table, cells.table.index[row]), cells.unreadable[row], flagged[row], shift_s)


def _first(cells: Cells, *names: str) -> Array:
    if (name := next((name for name in names if name in cells), None)) is None:
        raise InputError(f"a table of polylines needs one of the columns {', '.join(names)}")
    return cells.text(name)


def _points(text: str) -> Array | None:
    try:
        points = np.array(json.loads(text), float)
    except (ValueError, TypeError, OverflowError, RecursionError):
        return None
    return points if points.shape == (0,) or (points.ndim == 2 and points.shape[1] == 2) else None
