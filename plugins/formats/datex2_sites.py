"""The measurement site table of DATEX II: what each value of a site means, and where the site is."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from roadfuse.core.inputs.file import InputFile
from roadfuse.core.inputs.xml import Element, as_number, first_tags, records

SITES = ("measurementSiteRecord", "measurementSite")
ENDS = (":from", ":to")  # turn the id of a site that measures travel time into those of its two ends
ALL_LANES = "allLanesCompleteCarriageway"


class Channel(NamedTuple):
    """What one index of a site measures. An empty `vehicles` means all of them."""

    lane: str
    vehicles: str
    period_s: float


def is_site_table(file: InputFile) -> bool:
    return any(tag in SITES for tag in first_tags(file))


def channels(table: InputFile | None) -> dict[str, dict[str, Channel]]:
    """By site and index."""
    if table is None:
        return {}
    if "channels" not in table.learnt:
        with table.blamed():
            sites = records(table, *SITES) if is_site_table(table) else ()
            table.learnt["channels"] = {
                site["id"]: {
                    each.get("index"): _channel(each) for each in site.all("measurementSpecificCharacteristics")
                }
                for site in sites
            }
    known: dict[str, dict[str, Channel]] = table.learnt["channels"]
    return known


def positions(file: InputFile) -> Iterator[tuple[int, str, float, float, str, str]]:
    """Line, id, longitude, latitude, heading and kind of road of each sensor."""
    for site in records(file, *SITES):
        if "travelTime" in site.value("specificMeasurementValueType"):
            points = list(_points(site)) or [(math.nan, math.nan)]
            towards = points[1:] or points, points[-2::-1] or points
            for end, point, others, turn in zip(ENDS, (points[0], points[-1]), towards, (0, 180), strict=True):
                yield site.line, site["id"] + end, *point, _bearing(point, others, turn), ""
        else:
            display = site.first("locationForDisplay", "coordinatesForDisplay", "pointCoordinates")
            point = next(_points(display or site), (math.nan, math.nan))
            side = site.value("measurementSide")
            heading = site.value("bearing") or (side if side.endswith("Bound") else site.value("openlrBearing"))
            ramp = "ramp" if "sliproad" in site.value("carriageway").lower() else ""
            yield site.line, site["id"], *point, heading, ramp


def _channel(element: Element) -> Channel:
    lane, vehicles = element.first("specificLane"), element.first("specificVehicleCharacteristics")
    kinds = " ".join(_texts(vehicles)) if vehicles else ""
    name = " ".join(_texts(lane)) if lane else ""
    return Channel(
        ALL_LANES if ALL_LANES in name else name,
        "" if kinds == "anyVehicle" else kinds,
        as_number(element.value("period")),
    )


def _texts(element: Element) -> list[str]:
    return (
        [text for child in element.children for text in _texts(child)] if element.children else [element.text.strip()]
    )


def _points(element: Element) -> Iterator[tuple[float, float]]:
    """The (lon, lat) pairs in an element: those of its line if it has one."""
    if line := element.value("posList"):
        values = [as_number(text) for text in line.split()]
        yield from zip(values[1::2], values[::2], strict=False)
    elif ends := list(element.all("linearCoordinatesStartPoint", "linearCoordinatesEndPoint")):
        yield from ((as_number(end.value("longitude")), as_number(end.value("latitude"))) for end in ends)
    else:
        pairs = zip(element.all("longitude"), element.all("latitude"), strict=False)
        yield from ((as_number(lon.text), as_number(lat.text)) for lon, lat in pairs)


def _bearing(point: tuple[float, float], others: list[tuple[float, float]], turn_deg: float) -> str:
    for other in others:
        east, north = (other[0] - point[0]) * math.cos(math.radians(point[1])), other[1] - point[1]
        if math.hypot(east, north) > 0:
            return f"{(math.degrees(math.atan2(east, north)) + turn_deg) % 360:.0f}"
    return ""
