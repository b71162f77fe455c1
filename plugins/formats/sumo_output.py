"""What the SUMO simulator writes. Its times are seconds from `time_origin`, and its speeds m/s."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

from roadfuse.core.contracts.format import SENSORS, Format, Sheet
from roadfuse.core.contracts.sensor import Column
from roadfuse.core.inputs.file import InputFile
from roadfuse.core.inputs.records import sheets_of
from roadfuse.core.inputs.text import shared_start
from roadfuse.core.inputs.xml import Element, as_number, first_tags, records

_LOOPS = ("inductionLoop", "e1Detector")
SAME_STATION_M = 10.0  # loops this close on the lanes of an edge form one station


class Station(NamedTuple):
    line: int
    id: str
    edge: str
    position_m: float


def edge_of(lane: str) -> str:
    return lane.rpartition("_")[0] or lane


def _defines_loops(file: InputFile) -> bool:
    return any(tag in _LOOPS for tag in first_tags(file))


def _stations(file: InputFile | None) -> dict[str, Station]:
    """The station of each loop. It is named by what its loops' ids share, or else by the first of them."""
    if file is None:
        return {}
    with file.blamed():
        loops = list(records(file, *_LOOPS)) if _defines_loops(file) else []
        by_edge: dict[str, list[list[Element]]] = defaultdict(list)
        for loop in sorted(loops, key=lambda loop: (loop.number("pos"), loop["id"])):
            groups = by_edge[edge_of(loop["lane"])]
            beside = (
                group
                for group in groups[-3:]
                if loop.number("pos") - group[0].number("pos") <= SAME_STATION_M
                and all(other["lane"] != loop["lane"] for other in group)
            )
            if (group := next(beside, None)) is None:
                groups.append(group := [])
            group.append(loop)
    found, taken = dict[str, Station](), {loop["id"] for loop in loops}
    for edge, group in ((edge, group) for edge, groups in sorted(by_edge.items()) for group in groups):
        ids = sorted(loop["id"] for loop in group)
        name = shared_start(ids).rstrip("_-. ") if len(ids) > 1 else ids[0]
        name = name if name and name not in taken else ids[0]
        taken.add(name)
        found |= dict.fromkeys(ids, Station(group[0].line, name, edge, group[0].number("pos")))
    return found


class Detectors(Format):
    """SUMO induction loops: their output, and their definitions as a table of sensors, which joins their lanes."""

    def holds(self, file: InputFile) -> str | None:
        if first_tags(file)[:1] == ["detector"] and ("nVehContrib" in file.head or len(first_tags(file)) == 1):
            return "loop"
        return SENSORS if _defines_loops(file) else None

    def sheets(self, file: InputFile, columns: Sequence[Column]) -> Iterator[Sheet]:
        if all(column.name != "time" for column in columns):
            rows = [
                (*each[:3], max(each.position_m, 0), min(each.position_m, 0))
                for each in sorted(set(_stations(file).values()))
            ]
            return sheets_of(rows, ["sensor_id", "link_id", "offset_m", "from_end_m"])
        stations = _stations(file.site_table)
        names = ["sensor_id", "time", "duration_s", "count", "speed_mps", "occupancy_percent"]
        if not stations:
            file.note("without the loops' definitions as its site table, each lane's loop is a sensor of its own")
        return sheets_of(self._intervals(file, stations), [*names, *["lane"] * bool(stations)], simulated=True)

    def _intervals(self, file: InputFile, stations: dict[str, Station]) -> Iterator[tuple[Any, ...]]:
        for each in records(file, "interval"):
            loop, speed = each.get("id"), as_number(each.get("speed"))
            duration_s = as_number(each.get("end")) - as_number(each.get("begin"))
            values = (each["nVehContrib"], speed if speed >= 0 else math.nan, each.get("occupancy"))
            sensor = stations[loop].id if loop in stations else loop
            yield each.line, sensor, each.get("begin"), duration_s, *values, *[loop] * bool(stations)


class FloatingCars(Format):
    """SUMO floating car data: by longitude and latitude where it was written so, otherwise by edge and position."""

    def holds(self, file: InputFile) -> str | None:
        return "gps" if first_tags(file)[:1] == ["fcd-export"] else None

    def sheets(self, file: InputFile, columns: Sequence[Column]) -> Iterator[Sheet]:
        stream = records(file, "vehicle")
        first = list(islice(stream, 1000))
        vehicles, names = chain(first, stream), ["device_id", "time", "speed_mps"]
        if _in_degrees(file, first):
            rows = ((*_moving(each), each.get("x"), each.get("y")) for each in vehicles)
            return sheets_of(rows, [*names, "lon", "lat"], simulated=True)
        return sheets_of(map(_on_edge, vehicles), [*names, "link_id", "offset_m", "flagged"], simulated=True)


def _in_degrees(file: InputFile, vehicles: list[Element]) -> bool:
    """SUMO writes degrees with six decimals and metres with two, unless told otherwise."""
    if re.search(r'<fcd-output.geo value="true"', file.head):
        return True
    points = [(each.get("x"), each.get("y")) for each in vehicles]
    fits = [abs(as_number(x)) <= 180 and abs(as_number(y)) <= 90 and len(y.partition(".")[2]) > 4 for x, y in points]
    spread = [as_number(x) for (x, _), fit in zip(points, fits, strict=True) if fit]
    return 2 * len(spread) > len(points) and max(spread) - min(spread) < 5


def _moving(vehicle: Element) -> tuple[Any, ...]:
    return vehicle.line, vehicle.get("id"), vehicle.outer("time"), vehicle.get("speed")


def _on_edge(vehicle: Element) -> tuple[Any, ...]:
    edge = vehicle.get("edge") or edge_of(vehicle["lane"])
    return *_moving(vehicle), edge, vehicle.get("pos"), "inside a junction" if edge.startswith(":") else ""


class Bluetooth(Format):
    """SUMO Bluetooth output. Each receiver is a sensor, and each recognition point a sighting."""

    def holds(self, file: InputFile) -> str | None:
        return "bluetooth" if first_tags(file)[:1] == ["bt-output"] else None

    def sheets(self, file: InputFile, columns: Sequence[Column]) -> Iterator[Sheet]:
        return sheets_of(self._sightings(file), ["sensor_id", "device_id", "time", "flagged"], simulated=True)

    def _sightings(self, file: InputFile) -> Iterator[tuple[Any, ...]]:
        for seen in records(file, "seen"):
            who, points = (seen.outer("id"), seen.get("id")), list(seen.all("recognitionPoint"))
            yield from ((point.line, *who, point.get("t"), "") for point in points)
            if not points:
                yield seen.line, *who, seen.get("tBeg"), "in range, but never recognised"
