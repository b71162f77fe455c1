"""The ways from zone to zone that drivers are likely to take."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from roadfuse.networks.arrays import Array
from roadfuse.networks.errors import InputError
from roadfuse.networks.network import Network

LONGEST_DETOUR = 1.4  # over the quickest path's time; few drivers accept more
DETOUR_AVERSION = 8.0  # a path 10 % longer gets exp(-0.8) of the drivers
PERCEPTION_SD = 0.6  # of a link's log time: wide, since the map knows nothing of signals and queues
DRAWS = 200  # a path that 2 % of drivers take is then nearly always drawn twice
FLATTENING = 0.6  # the power of a path's draws that gives its share, as the draws favour the map's quickest too much


@dataclass(frozen=True)
class ZonePath:
    """`links` are indices in driving order. `share` is the part of its pair's trips that it is expected to carry."""

    origin: str
    destination: str
    links: tuple[int, ...]
    share: float = 1.0

    @property
    def pair(self) -> tuple[str, str]:
        return self.origin, self.destination

    def past(self, watched: Collection[int] | None) -> Hashable:
        """Equal for the paths of a pair that sensors on the `watched` links cannot tell apart."""
        return self.pair, tuple(link for link in self.links if watched is None or link in watched)


class Zones:
    """The links by which trips leave and reach each zone, and the turns between.

    No trip passes through a centroid: a zone's node whose links are all connectors.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self.free_s: Array = np.array([link.free_time_s for link in network.links])
        self.entries: dict[str, list[int]] = defaultdict(list)
        self.exits: dict[str, list[int]] = defaultdict(list)
        on_roads = set()
        for index, link in enumerate(network.links):
            for node, ends in ((link.from_node, self.entries), (link.to_node, self.exits)):
                if (zone := network.nodes[node].zone) is not None:
                    ends[zone].append(index)
                if "connector" not in link.facility or zone is None:
                    on_roads.add(node)
        self.entries, self.exits = dict(sorted(self.entries.items())), dict(sorted(self.exits.items()))
        self.turns = [turn for turn in network.turns.edges if network.links[turn[0]].to_node in on_roads]
        starts = [(len(self.free_s) + i, link) for i, links in enumerate(self.entries.values()) for link in links]
        self._edges = np.array(self.turns + starts, np.int32).reshape(-1, 2).T

    def quickest(self, times_s: Array) -> Iterator[ZonePath]:
        """The quickest path of every pair that has one, given each link's time."""
        links, size = len(times_s), len(times_s) + len(self.entries)
        graph = sparse.csr_matrix((times_s[self._edges[1]], tuple(self._edges)), (size, size))
        costs, parents = dijkstra(graph, indices=np.arange(links, size), return_predecessors=True)
        for origin, cost, parent in zip(self.entries, costs.tolist(), parents.tolist(), strict=True):
            for destination, exits in self.exits.items():
                way = [min(exits, key=cost.__getitem__)]
                if destination != origin and cost[way[0]] < np.inf:
                    while parent[way[-1]] < links:
                        way.append(parent[way[-1]])
                    yield ZonePath(origin, destination, tuple(reversed(way)))

    def pairs(self) -> list[tuple[str, str]]:
        """The feasible pairs. There must be one."""
        if not (pairs := [path.pair for path in self.quickest(self.free_s)] if self.entries else []):
            raise InputError(
                "network: no way leads from one zone to another; give zone_id to the nodes where trips end"
            )
        return pairs


def shortest_paths(zones: Zones, most: int) -> list[ZonePath]:
    """Up to `most` quickest paths of each pair at free speed, without loops or long detours, shared by a logit."""
    graph = nx.DiGraph()
    graph.add_weighted_edges_from((first, second, zones.free_s[second]) for first, second in zones.turns)
    for zone, entries in zones.entries.items():
        graph.add_weighted_edges_from((("from", zone), link, zones.free_s[link]) for link in entries)
    for zone, exits in zones.exits.items():
        graph.add_weighted_edges_from((link, ("to", zone), 0.0) for link in exits)
    paths = []
    for origin, destination in zones.pairs():
        found = nx.shortest_simple_paths(graph, ("from", origin), ("to", destination), weight="weight")
        ways = [tuple(way[1:-1]) for way in islice(found, most)]
        for way in ways:
            detour = zones.free_s[list(way)].sum() / zones.free_s[list(ways[0])].sum()
            if detour <= LONGEST_DETOUR:
                paths.append(ZonePath(origin, destination, way, float(np.exp(-DETOUR_AVERSION * (detour - 1)))))
    return normalised(paths)


def likely_paths(
    zones: Zones, times_s: Array, most: int, rng: np.random.Generator, watched: Collection[int] | None = None
) -> list[ZonePath]:
    """The paths that are quickest for drivers who each misjudge every link's time.

    Paths of a pair that pass the same `watched` links count as one, and the commonest stands for them.
    """
    zones.pairs()
    drawn = Counter(zones.quickest(times_s))
    drawn.update(drawn)  # so that the quickest is kept
    for _ in range(DRAWS):
        drawn.update(zones.quickest(times_s * rng.lognormal(0, PERCEPTION_SD, len(times_s))))
    alike: dict[Hashable, ZonePath] = {}
    for path, times in drawn.most_common():
        key = path.past(watched)
        first = alike.get(key, replace(path, share=0))
        alike[key] = replace(first, share=first.share + times)
    return commonest([replace(path, share=path.share**FLATTENING) for path in alike.values() if path.share > 1], most)


def commonest(paths: Iterable[ZonePath], most: int) -> list[ZonePath]:
    """The `most` paths of each pair with the largest shares."""
    by_pair = groupby(normalised(paths), key=lambda path: path.pair)
    return normalised([path for _, group in by_pair for path in islice(group, most)])


def normalised(paths: Iterable[ZonePath]) -> list[ZonePath]:
    """Sorted by pair and then by falling share, with each pair's shares adding up to 1."""
    ordered = sorted(paths, key=lambda path: (path.pair, -path.share, path.links))
    totals: dict[tuple[str, str], float] = defaultdict(float)
    for path in ordered:
        totals[path.pair] += path.share
    return [replace(path, share=path.share / totals[path.pair]) for path in ordered]


def path_of(network: Network, link_ids: Sequence[str], share: float = 1.0) -> ZonePath:
    """The path along links that must follow one another from a zone to a zone."""
    if not (links := network.route(link_ids)):
        raise InputError("the path has no links")
    ends = [network.nodes[node] for node in (network.links[links[0]].from_node, network.links[links[-1]].to_node)]
    for node, verb in zip(ends, ("starts", "ends"), strict=True):
        if node.zone is None:
            raise InputError(f"the path {verb} at node {node.id!r}, which is in no zone")
    return ZonePath(str(ends[0].zone), str(ends[1].zone), links, share)
