"""The coordinates and lengths of a GMNS network, which often disagree with its config.csv."""

from __future__ import annotations

import re

import numpy as np

from roadfuse.core.inputs import units
from roadfuse.networks.arrays import Array
from roadfuse.networks.errors import InputError
from roadfuse.networks.repair import LOCAL_PLANE, lon_lat

_WKT = re.compile(r"(?:SRID=\d+;)?\s*(?:MULTI)?LINESTRING\s*[ZM]{0,2}\s*(?:\((.*)\)|EMPTY)", re.IGNORECASE | re.DOTALL)
_CANDIDATES = ("m", "km", "mile", "foot")
CLOSE = 0.06  # log ratio of lengths to shapes that picks a unit beyond doubt
ROUGH = 0.23  # that still tells kilometres from miles
FAR = 5.0  # a factor of 150: no sketch of a network is as far off as that by chance


def line_points(wkt: str, line: int) -> Array:
    """Rows of (x, y); none for an empty text."""
    found = _WKT.fullmatch(wkt)
    if wkt.lower() in ("", "null", "none", "nan") or (found and found[1] is None):
        return np.empty((0, 2))
    try:
        pairs = re.sub(r"[()]", " ", found[1] if found else "").split(",")
        points = np.array([pair.split()[:2] for pair in pairs], float).reshape(len(pairs), 2)
        if len(points) > 1 and np.isfinite(points).all():
            return points
    except ValueError:
        pass
    raise InputError(f"line {line}: the geometry is not a WKT LINESTRING ({wkt[:40]!r})")


class Ground:
    """Turns the file's coordinates into longitudes and latitudes."""

    def __init__(self, crs: str) -> None:
        self.crs = f"EPSG:{code[1]}" if (code := re.fullmatch(r"(\d+)(?:[.,]0)?", crs)) else crs
        self._origin = np.zeros(2)

    def settle(self, nodes: Array, notes: list[str]) -> Array:
        """The nodes' positions. They decide the system where none is named."""
        if not self.crs and (np.abs(nodes) <= (180, 90)).all():
            self.crs = "EPSG:4326"
        elif not self.crs:
            self.crs, self._origin = LOCAL_PLANE, nodes.min(axis=0)
            notes.append(
                "coordinates have no crs and are not degrees: they were read as metres, so GPS cannot be matched"
            )
        return lon_lat(nodes - self._origin, self.crs)

    def lines(self, shapes: list[Array]) -> list[tuple[tuple[float, float], ...]]:
        points = np.concatenate([np.empty((0, 2)), *shapes])
        placed = [(lon, lat) for lon, lat in lon_lat(points - self._origin, self.crs).tolist()]
        ends = np.cumsum([len(shape) for shape in shapes], dtype=int)
        return [tuple(placed[end - len(shape) : end]) for shape, end in zip(shapes, ends, strict=True)]


def length_unit(declared: str | None, drawn_m_per_unit: Array, notes: list[str]) -> str:
    """The declared unit, unless the geometry clearly shows another."""
    ratios = drawn_m_per_unit[drawn_m_per_unit > 0]
    metres = float(np.median(ratios)) if len(ratios) else units.LENGTH[units.plain(declared or "m")]
    misfit, best = min((abs(np.log(metres / units.LENGTH[unit])), unit) for unit in _CANDIDATES)
    if declared is None:
        if misfit > ROUGH or not len(ratios):
            raise InputError(
                'neither config.csv nor the geometry gives the unit of length; set units.length, as in "km"'
            )
        notes.append(f"nothing declares the unit of length: by the geometry it is {best}")
        return best
    unit = units.plain(declared)
    error = abs(np.log(metres / units.LENGTH[unit]))
    if units.LENGTH[best] != units.LENGTH[unit] and (misfit < CLOSE or (error > FAR and misfit < 2 * ROUGH)):
        notes.append(
            f"lengths are declared in {declared}, but by the geometry they are in {best}, and were read so; "
            "units.length overrides that"
        )
        return best
    if metres / units.LENGTH[unit] < np.exp(-FAR) and len(ratios):
        raise InputError(
            f"lengths in {declared} are {units.LENGTH[unit] / metres:,.0f} times those of the geometry; "
            "correct config.csv, or confirm the unit with units.length"
        )
    return unit
