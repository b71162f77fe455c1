"""SUMO road networks."""

from __future__ import annotations

import numpy as np

from roadfuse.core.contracts.format import NETWORK, ZONES, Format
from roadfuse.core.inputs.file import InputFile
from roadfuse.core.inputs.xml import Element, as_number, first_tags, records
from roadfuse.networks.arrays import Array
from roadfuse.networks.errors import InputError
from roadfuse.networks.network import Link, Network, Node
from roadfuse.networks.repair import LOCAL_PLANE, facility_of, lon_lat, repaired

FREEWAY_KMH = 80  # an edge with no type is a freeway from this speed on


class SumoNetwork(Format):
    """A SUMO .net.xml. Zones come from a file of `taz` elements as its site table, or else are its dead ends."""

    def holds(self, file: InputFile) -> str | None:
        tags = first_tags(file)
        return NETWORK if tags[:1] == ["net"] else ZONES if tags[1:2] == ["taz"] else None

    def network(self, file: InputFile) -> Network:
        found: dict[str, list[Element]] = {tag: [] for tag in ("location", "edge", "junction", "connection")}
        for element in records(file, *found):
            if (
                not element.get("id", element.get("from")).startswith(":")
                and element.get("function", "normal") == "normal"
            ):
                found[element.tag].append(element)
        roads = [(edge, lanes) for edge in found["edge"] if (lanes := list(filter(_for_cars, edge.all("lane"))))]
        closed, junctions = len(found["edge"]) - len(roads), {each["id"]: each for each in found["junction"]}
        notes = [f"{closed:,} edges that are not open to cars were left out"] if closed else []
        centres = np.array([(each.number("x"), each.number("y")) for each in junctions.values()]).reshape(-1, 2)
        shapes = [_points(lanes[len(lanes) // 2], "shape") for _, lanes in roads]
        points = _on_earth(np.concatenate([centres, *shapes]), found["location"], notes)
        placed, *lines = np.split(points, np.cumsum([len(centres), *map(len, shapes)])[:-1])
        links: dict[str, Link] = {}
        for (edge, lanes), line in zip(roads, lines, strict=True):
            if edge["id"] in links or not {edge["from"], edge["to"]} <= junctions.keys():
                raise InputError(
                    f"line {edge.line}: edge {edge['id']!r} is defined twice, or lacks one of its junctions"
                )
            links[edge["id"]] = _link(edge, lanes, line)
        zones = _zones(file.site_table, links, notes) if file.site_table else _dead_ends(junctions)
        nodes = [
            Node(id_, lon, lat, zones.get(id_)) for id_, (lon, lat) in zip(junctions, placed.tolist(), strict=True)
        ]
        turns = [(each["from"], each["to"]) for each in found["connection"]]
        turns = [(a, b) for a, b in turns if a in links and b in links and links[a].to_node == links[b].from_node]
        return repaired(nodes, list(links.values()), turns, notes)


def _for_cars(lane: Element) -> bool:
    cars = {"passenger", "all"}
    return bool(cars & set(lane.get("allow", "all").split())) and not cars & set(lane.get("disallow").split())


def _points(element: Element, name: str) -> Array:
    points = np.array([[as_number(text) for text in f"{pair},".split(",")[:2]] for pair in element[name].split()])
    if not len(points) or np.isnan(points).any():
        raise InputError(f"line {element.line}: {name} of <{element.tag}> is not a list of x,y points")
    return points


def _on_earth(points: Array, locations: list[Element], notes: list[str]) -> Array:
    projection = locations[0].get("projParameter", "!") if locations else "!"
    if projection in ("!", "-", "."):
        notes.append("the network has no projection, so it is drawn at longitude 0, latitude 0")
        return lon_lat(points, LOCAL_PLANE)
    return lon_lat(points - _points(locations[0], "netOffset")[0], projection)


def _link(edge: Element, lanes: list[Element], line: Array) -> Link:
    speed_kmh = 3.6 * max(lane.number("speed") for lane in lanes)
    length_m = sum(lane.number("length") for lane in lanes) / len(lanes)
    if speed_kmh < 0 or length_m < 0:
        raise InputError(f"line {edge.line}: edge {edge['id']!r} has a negative length or speed")
    kind = edge.get("type").split("|")[0].removeprefix("highway.") or (
        "freeway" if speed_kmh >= FREEWAY_KMH else "arterial"
    )
    shape = tuple((lon, lat) for lon, lat in line.tolist()) if len(line) > 1 else ()
    return Link(edge["id"], edge["from"], edge["to"], length_m, len(lanes), speed_kmh, facility_of(kind), None, shape)


def _dead_ends(junctions: dict[str, Element]) -> dict[str, str]:
    return {id_: id_ for id_, junction in junctions.items() if junction.get("type") == "dead_end"}


def _zones(file: InputFile, links: dict[str, Link], notes: list[str]) -> dict[str, str]:
    """The zone of each node where a zone's source edge starts or its sink edge ends."""
    zones: dict[str, str] = {}
    with file.blamed():
        for taz in records(file, "taz"):
            sources, sinks = (
                [*taz.get("edges").split(), *(each["id"] for each in taz.all(tag))] for tag in ("tazSource", "tazSink")
            )
            nodes = {links[edge].from_node for edge in sources if edge in links}
            nodes |= {links[edge].to_node for edge in sinks if edge in links}
            if not nodes - zones.keys():
                notes.append(f"zone {taz['id']} has no node of its own on the network, and was left out")
            zones = dict.fromkeys(nodes, taz["id"]) | zones
    return zones
