"""OpenStreetMap XML."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

import numpy as np
from pydantic import Field

from roadfuse.core.contracts.format import NETWORK, Format
from roadfuse.core.inputs.file import InputFile
from roadfuse.core.inputs.units import SPEED, plain
from roadfuse.core.inputs.xml import Element, first_tags, records
from roadfuse.core.settings import Settings as BaseSettings
from roadfuse.networks.errors import InputError
from roadfuse.networks.geometry import line_length_m
from roadfuse.networks.network import Link, Network, Node
from roadfuse.networks.repair import SHORTEST_M, UNKNOWN, facility_of, repaired

_MAIN = ("motorway", "trunk", "primary", "secondary", "tertiary")
_HIGHWAYS = [*_MAIN, *(f"{name}_link" for name in _MAIN), "unclassified", "residential", "living_street"]
UNLIMITED_KMH = 130.0  # the free speed where there is no limit
_SPEED_WORDS = {"none": UNLIMITED_KMH, "walk": 7.0, "urban": 50.0, "living_street": 10.0}

Point = tuple[float, float]


@dataclass(frozen=True)
class Way:
    id: str
    nodes: list[str]
    tags: dict[str, str]


@dataclass(frozen=True)
class Restriction:
    only: bool
    from_ways: set[str]
    to_ways: set[str]


class OpenStreetMap(Format):
    """OpenStreetMap XML. A link's id is its way's id and the number of the piece, with `r` against the way's order."""

    class Settings(BaseSettings):
        highways: list[str] = Field(default_factory=lambda: list(_HIGHWAYS))
        """The values of the `highway` tag to keep. By default all public roads but service roads and tracks."""

    def holds(self, file: InputFile) -> str | None:
        return NETWORK if first_tags(file)[:1] == ["osm"] else None

    def network(self, file: InputFile) -> Network:
        points: dict[str, Point] = {}
        ways: dict[str, Way] = {}
        restrictions: dict[str, list[Restriction]] = defaultdict(list)
        for element in records(file, "node", "way", "relation"):
            if element.get("action") == "delete" or element.get("visible") == "false":
                continue
            tags = {tag.get("k"): tag.get("v") for tag in element.children if tag.tag == "tag"}
            if element.tag == "node":
                points[element["id"]] = _point(element)
            elif element.tag == "way" and tags.get("highway") in self.settings.highways and _open_to_cars(tags):
                ways[element["id"]] = Way(element["id"], [node["ref"] for node in element.all("nd")], tags)
                points |= {node["ref"]: _point(node) for node in element.all("nd") if node.get("lat")}
            elif element.tag == "relation" and (rule := tags.get("restriction:motorcar", tags.get("restriction"))):
                via, restriction = _restriction(element, rule)
                restrictions[via].append(restriction)
        notes = []
        if lost := sum(node not in points for way in ways.values() for node in way.nodes):
            notes.append(f"{lost:,} references to nodes that the file lacks were skipped")
        if over_ways := restrictions.pop("", []):
            notes.append(f"{len(over_ways):,} turn restrictions that lead over a way are not applied")
        uses = Counter(node for way in ways.values() for node in way.nodes)
        links = [link for way in ways.values() for link in _links(way, points, uses)]
        nodes = (Node(id_, *points[id_]) for link in links for id_ in (link.from_node, link.to_node))
        return repaired(nodes, links, _movements(links, restrictions), notes)


def _point(node: Element) -> Point:
    lon, lat = node.number("lon"), node.number("lat")
    if abs(lon) > 180 or abs(lat) > 90:
        raise InputError(f"line {node.line}: ({lon:g}, {lat:g}) is no longitude and latitude")
    return lon, lat


def _open_to_cars(tags: dict[str, str]) -> bool:
    access = next((tags[key] for key in ("motorcar", "motor_vehicle", "vehicle", "access") if key in tags), "yes")
    return access not in ("no", "private") and tags.get("area") != "yes"


def _restriction(relation: Element, rule: str) -> tuple[str, Restriction]:
    """The node where it applies (empty if it leads over a way), and the restriction."""

    def members(role: str, kind: str) -> set[str]:
        return {each["ref"] for each in relation.all("member") if (each.get("role"), each.get("type")) == (role, kind)}

    return min(members("via", "node"), default=""), Restriction(
        rule.startswith("only"), members("from", "way"), members("to", "way")
    )


def _pieces(way: Way, points: dict[str, Point], uses: Counter[str]) -> Iterator[list[str]]:
    """Those of the way's nodes that the file has, cut at junctions."""
    nodes = [node for node, _ in groupby(filter(points.__contains__, way.nodes))]
    cuts = [place for place, node in enumerate(nodes) if place in (0, len(nodes) - 1) or uses[node] > 1]
    for first, last in pairwise(cuts):
        # A ring is cut in three, since going straight back to a node would count as a U-turn.
        thirds = [first + (last - first) * n // 3 for n in range(4)] if nodes[first] == nodes[last] else [first, last]
        yield from (nodes[a : b + 1] for a, b in pairwise(thirds) if b > a)


def _links(way: Way, points: dict[str, Point], uses: Counter[str]) -> Iterator[Link]:
    tags = way.tags
    implied = tags["highway"] in ("motorway", "motorway_link") or tags.get("junction") in ("roundabout", "circular")
    oneway = tags.get("oneway", "yes" if implied else "no")
    sides = (
        ["forward"]
        if oneway in ("yes", "true", "1")
        else ["backward"]
        if oneway in ("-1", "reverse")
        else ["forward", "backward"]
    )
    for number, nodes in enumerate(_pieces(way, points, uses)):
        shape = tuple(points[node] for node in nodes)
        length_m = max(line_length_m(np.array(shape)), SHORTEST_M)
        for side in sides:
            lanes, speed = (
                _lanes(tags, side, len(sides)),
                _speed_kmh(tags.get(f"maxspeed:{side}", tags.get("maxspeed", ""))),
            )
            link = Link(
                f"{way.id}_{number}",
                nodes[0],
                nodes[-1],
                length_m,
                lanes,
                speed,
                facility_of(tags["highway"]),
                None,
                shape,
            )
            reverse = replace(link, id=f"{link.id}r", from_node=nodes[-1], to_node=nodes[0], geometry=shape[::-1])
            yield link if side == "forward" else reverse


def _lanes(tags: dict[str, str], side: str, directions: int) -> int:
    def count(key: str) -> int:
        return int(found[0]) if (found := re.match(r"[0-9]{1,2}", tags.get(key, ""))) else UNKNOWN

    if count(f"lanes:{side}") or not count("lanes"):
        return count(f"lanes:{side}")
    through, opposite = (
        count("lanes") - count("lanes:both_ways"),
        count(f"lanes:{'backward' if side == 'forward' else 'forward'}"),
    )
    return max(through - opposite if opposite else through // directions, 1)


def _speed_kmh(text: str) -> float:
    if found := re.match(r"([0-9]{1,3}(?:\.[0-9]+)?) ?([a-z/]*)", text):
        return float(found[1]) * SPEED.get(plain(found[2]), 1)
    zone = re.search(r"zone:?([0-9]{2})$", text)
    return float(zone[1]) if zone else _SPEED_WORDS.get(text.rpartition(":")[2], UNKNOWN)


def _movements(links: list[Link], restrictions: dict[str, list[Restriction]]) -> Iterator[tuple[str, str]]:
    """All the allowed turns of each node that has a restriction."""
    arriving, leaving = defaultdict(list), defaultdict(list)
    for link in links:
        arriving[link.to_node].append(link)
        leaving[link.from_node].append(link)
    for node, rules in restrictions.items():
        exits = {link.id.rpartition("_")[0] for link in leaving[node]}
        for inbound, outbound in ((a, b) for a in arriving[node] for b in leaving[node]):
            from_way, to_way = (link.id.rpartition("_")[0] for link in (inbound, outbound))
            # A ban from a way to itself is one on U-turns, and those are left out anyway.
            binding = [rule for rule in rules if from_way in rule.from_ways and rule.to_ways & exits]
            banned = any(
                to_way not in rule.to_ways if rule.only else to_way in rule.to_ways - {from_way} for rule in binding
            )
            if not banned and outbound.to_node != inbound.from_node:
                yield inbound.id, outbound.id
