"""A road network: directed links between nodes, the turns allowed, and the shortest way between two places."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from roadfuse.networks.arrays import Array
from roadfuse.networks.errors import InputError, suggestion


@dataclass(frozen=True)
class Node:
    id: str
    lon: float
    lat: float
    zone: str | None = None


@dataclass(frozen=True)
class Link:
    """One direction of a road. `geometry` is (lon, lat) points in driving order; empty means a straight line."""

    id: str
    from_node: str
    to_node: str
    length_m: float
    lanes: int
    free_speed_kmh: float
    facility: str = "freeway"
    capacity_vphpl: float | None = None
    geometry: tuple[tuple[float, float], ...] = ()

    @property
    def free_time_s(self) -> float:
        return 3.6 * self.length_m / self.free_speed_kmh


class Place(NamedTuple):
    """A point on the road: a link's index in `Network.links`, and the distance from its start."""

    link: int
    offset_m: float


class Network:
    """Links are known by their index in `links` inside the product, and by their id in files.

    `movements` are (inbound, outbound) link ids. Where a node has any, only those turns are allowed; elsewhere
    all are, but for U-turns. `notes` say what the reader had to assume.
    """

    def __init__(
        self,
        nodes: Iterable[Node],
        links: Iterable[Link],
        movements: Iterable[tuple[str, str]] = (),
        notes: Iterable[str] = (),
    ) -> None:
        self.nodes = {node.id: node for node in sorted(nodes, key=lambda node: node.id)}
        self.links = tuple(sorted(links, key=lambda link: link.id))  # so that the order of rows changes nothing
        self.movements = tuple(sorted(set(movements)))
        self.notes = tuple(notes)
        self.index = {link.id: index for index, link in enumerate(self.links)}
        self.length_m: Array = np.array([link.length_m for link in self.links])
        self._links_between = lru_cache(maxsize=100_000)(self._search)

    @cached_property
    def graph(self) -> nx.MultiDiGraph:
        """Nodes by id, and one edge per link, keyed by the link's id."""
        graph = nx.MultiDiGraph()
        graph.add_nodes_from((node.id, asdict(node)) for node in self.nodes.values())
        graph.add_edges_from((link.from_node, link.to_node, link.id, asdict(link)) for link in self.links)
        return graph

    @cached_property
    def turns(self) -> nx.DiGraph:
        """Link indices, with an edge for each allowed turn. Its `length_m` and `time_s` are the second link's."""
        listed = set(self.movements)
        restricted = {self.links[self.index[inbound]].to_node for inbound, _ in listed}
        turns = nx.DiGraph()
        turns.add_nodes_from(range(len(self.links)))
        for index, link in enumerate(self.links):
            for _, next_node, next_id in self.graph.out_edges(link.to_node, keys=True):
                if (link.id, next_id) in listed if link.to_node in restricted else next_node != link.from_node:
                    onward = self.links[self.index[next_id]]
                    turns.add_edge(index, self.index[next_id], length_m=onward.length_m, time_s=onward.free_time_s)
        return turns

    def shape(self, link: int) -> Array:
        """The link's (lon, lat) points, in driving order."""
        road = self.links[link]
        ends = (self.nodes[road.from_node], self.nodes[road.to_node])
        return np.array(road.geometry or [(node.lon, node.lat) for node in ends])

    def path(self, start: Place, end: Place) -> tuple[int, ...]:
        """The links of the quickest way at free speed, both ends included. Empty where there is none."""
        if start.link == end.link and start.offset_m <= end.offset_m:
            return (int(start.link),)
        return self._links_between(int(start.link), int(end.link))

    def distance_m(self, start: Place, end: Place) -> float:
        """The length of `path`; infinite where there is none."""
        links = self.path(start, end)
        return float(self.length_m[list(links[:-1])].sum() - start.offset_m + end.offset_m) if links else np.inf

    def route(self, link_ids: Sequence[str]) -> tuple[int, ...]:
        """The indices of links that must follow one another."""
        for link_id in link_ids:
            if link_id not in self.index:
                raise InputError(f"no link {link_id!r} in the network{suggestion(link_id, self.index)}")
        for first, second in pairwise(link_ids):
            if not self.turns.has_edge(self.index[first], self.index[second]):
                raise InputError(f"link {second!r} does not follow link {first!r}")
        return tuple(self.index[link_id] for link_id in link_ids)

    def _search(self, first: int, last: int) -> tuple[int, ...]:
        found = []
        for start in self.turns.successors(first) if first == last else [first]:
            try:
                found.append(nx.bidirectional_dijkstra(self.turns, start, last, weight="time_s"))
            except nx.NetworkXNoPath:
                continue
        if not found:
            return ()
        return (first, *min(found)[1]) if first == last else tuple(min(found)[1])

    def to_dict(self) -> dict[str, Any]:
        """Plain values, fit for JSON."""
        return {
            "nodes": [asdict(node) for node in self.nodes.values()],
            "links": [asdict(link) for link in self.links],
            "movements": list(self.movements),
            "notes": list(self.notes),
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Network:
        links = (Link(**link | {"geometry": tuple(map(tuple, link["geometry"]))}) for link in data["links"])
        return cls((Node(**node) for node in data["nodes"]), links, map(tuple, data["movements"]), data["notes"])
