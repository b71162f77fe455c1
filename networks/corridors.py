"""Corridors: the network split into through roads, so that every place has a position along one line."""

from __future__ import annotations

import numpy as np

from roadfuse.networks.arrays import Array
from roadfuse.networks.network import Network


class Corridors:
    """Each link belongs to one corridor. At a junction the most important road carries on, and the others end or start.

    `links[c]` are corridor c's links in driving order, longest corridor first. By link, `of_link` is its corridor
    and `start_m` its distance from that corridor's start.
    """

    def __init__(self, network: Network) -> None:
        chains = _chains(network)
        self.links = sorted(chains, key=lambda chain: (-network.length_m[chain].sum(), chain))
        self.length_m: Array = np.array([network.length_m[chain].sum() for chain in self.links])
        self.is_ramp: Array = np.array(
            [all(network.links[link].facility == "ramp" for link in chain) for chain in self.links], bool
        )
        self.of_link: Array = np.zeros(len(network.links), np.int64)
        self.start_m: Array = np.zeros(len(network.links))
        for corridor, chain in enumerate(self.links):
            self.of_link[chain] = corridor
            self.start_m[chain] = np.cumsum(network.length_m[chain]) - network.length_m[chain]

    def locate(self, links: Array, offsets_m: Array) -> tuple[Array, Array]:
        """The corridor of each place, and the distance along it."""
        return self.of_link[links], self.start_m[links] + offsets_m


def _chains(network: Network) -> list[list[int]]:
    def importance(turn: tuple[int, int]) -> tuple[float, ...]:
        pair = [network.links[link] for link in turn]
        return (
            sum(link.facility != "ramp" for link in pair),
            sum(link.lanes * link.free_speed_kmh for link in pair),
            _straightness(network, *turn),
        )

    following: dict[int, int] = {}
    followers: set[int] = set()
    for first, second in sorted(network.turns.edges, key=importance, reverse=True):
        if first not in following and second not in followers:
            following[first] = second
            followers.add(second)

    chains, seen = [], set()
    links = range(len(network.links))
    for start in [*(link for link in links if link not in followers), *links]:  # what is left then lies on rings
        chain: list[int] = []
        link: int | None = start
        while link is not None and link not in seen:
            seen.add(link)
            chain.append(link)
            link = following.get(link)
        if chain:
            chains.append(chain)
    return chains


def _straightness(network: Network, first: int, second: int) -> float:
    """The cosine of the angle turned."""
    arriving, leaving = np.diff(network.shape(first)[-2:], axis=0)[0], np.diff(network.shape(second)[:2], axis=0)[0]
    return float(arriving @ leaving / (np.hypot(*arriving) * np.hypot(*leaving) + 1e-30))
