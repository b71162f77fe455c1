"""Make a whole network of a file's links, filling in what they lack and saying so."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from pyproj import Transformer
from pyproj.exceptions import ProjError

from roadfuse.networks.arrays import Array
from roadfuse.networks.errors import InputError
from roadfuse.networks.geometry import line_length_m
from roadfuse.networks.network import Link, Network, Node

UNKNOWN = 0  # stands for a length, a lane count or a speed that the file does not give
LOCAL_PLANE = "+proj=tmerc +lat_0=0 +lon_0=0 +ellps=WGS84"  # for metres that are tied to no place on earth
SHORTEST_M = 1.0
# Lanes and km/h, where no neighbour has any to copy.
_USUAL = {
    "freeway": (2, 100.0),
    "ramp": (1, 60.0),
    "trunk": (2, 80.0),
    "residential": (1, 30.0),
    "living_street": (1, 10.0),
}
_OTHERWISE = (1, 50.0)


def facility_of(name: str) -> str:
    """A kind of road in lower case, with the many names for freeways and their ramps made one."""
    name = unicodedata.normalize("NFKC", name).strip(" .").lower()
    if re.search(r"ramp|slip|(?:motorway|freeway)[_ -]?link", name):
        return "ramp"
    return "freeway" if name in ("", "motorway", "interstate", "expressway", "mainline") else name


def lon_lat(points: Array, crs: str) -> Array:
    """Rows of (x, y) as rows of (lon, lat)."""
    try:
        transformer = Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
        result = np.column_stack(transformer.transform(points[:, 0].tolist(), points[:, 1].tolist()))
    except (ProjError, UnicodeError):
        raise InputError(f"unknown coordinate system {crs[:80]!r}") from None
    if (outside := ~(np.abs(result) <= (180, 90)).all(axis=1)).any():
        x, y = points[outside][0]
        raise InputError(f"the point ({x:g}, {y:g}) cannot be in the coordinate system {crs!r}")
    return result


def drawn_m(link: Link, nodes: dict[str, Node]) -> float:
    ends = (nodes[link.from_node], nodes[link.to_node])
    return line_length_m(np.array(link.geometry or [(node.lon, node.lat) for node in ends]))


def repaired(
    nodes: Iterable[Node], links: Sequence[Link], movements: Iterable[tuple[str, str]], notes: Iterable[str]
) -> Network:
    """Nodes that no link touches are left out."""
    if not links:
        raise InputError("it has no links for cars")
    ends = {node for link in links for node in (link.from_node, link.to_node)}
    used, notes = {node.id: node for node in nodes if node.id in ends}, list(notes)
    if unmeasured := [link.id for link in links if not link.length_m]:
        notes.append(f"the length of {listed(unmeasured)} was taken from the geometry")
    links = [link if link.length_m else replace(link, length_m=max(drawn_m(link, used), SHORTEST_M)) for link in links]
    for place, (field, label) in enumerate({"lanes": "lane count", "free_speed_kmh": "free speed"}.items()):
        copied = _from_neighbours(links, field)
        usual = {
            link.id: _USUAL.get(link.facility, _OTHERWISE)[place]
            for link in links
            if not getattr(link, field) and link.id not in copied
        }
        for values, origin in ((copied, "the neighbouring links"), (usual, "what is usual for the kind of road")):
            if values:
                which = listed([f"{link_id} ({value:.0f})" for link_id, value in values.items()])
                notes.append(f"the missing {label} of {which} was filled from {origin}")
        filled = copied | usual
        links = [replace(link, **{field: filled[link.id]}) if link.id in filled else link for link in links]  # type: ignore[arg-type]
    return Network(used.values(), links, movements, notes)


def listed(link_ids: Sequence[str]) -> str:
    """Some links, for a note."""
    names = ", ".join(sorted(link_ids)[:8]) + ", ..." * (len(link_ids) > 8)
    return f"link {names}" if len(link_ids) == 1 else f"{len(link_ids):,} links [{names}]"


def _from_neighbours(links: Sequence[Link], field: str) -> dict[str, float]:
    """Values spread along roads of one kind, nearest first. The larger of two wins, so as to make no bottleneck."""
    touching = defaultdict(list)
    for link in links:
        touching[link.facility, "starts", link.from_node].append(link)
        touching[link.facility, "ends", link.to_node].append(link)
    values = {link.id: getattr(link, field) for link in links if getattr(link, field)}
    copied: dict[str, float] = {}
    front = [link for link in links if link.id in values]
    while front:
        reached: dict[str, Link] = {}
        for link in front:
            for other in (
                touching[link.facility, "starts", link.to_node] + touching[link.facility, "ends", link.from_node]
            ):
                if other.id not in values:
                    copied[other.id] = max(copied.get(other.id, -math.inf), values[link.id])
                    reached[other.id] = other
        values |= {link_id: copied[link_id] for link_id in reached}
        front = list(reached.values())
    return copied
