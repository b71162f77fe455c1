"""Everything that a run knows before its first measurement."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from roadfuse.core.config import Deployment, RouteConfig
from roadfuse.core.registry import Registry
from roadfuse.networks.arrays import Array
from roadfuse.networks.corridors import Corridors
from roadfuse.networks.errors import InputError, suggestion
from roadfuse.networks.network import Network, Place


@dataclass(frozen=True)
class Site:
    """`sensors` has `sensor_id`, `link_id` and `offset_m`. `start_s` is the first interval's start.

    `priors` are tables from before the run, which the store keeps with it:

    - `profiles`: `sensor_id`, `quantity`, `second_of_day` (local; a bin's middle), `mean`, `sd`, over earlier days.
    - `parameters`: the last rows of an earlier run's `parameters` table.
    - `historic_od`, and whatever else the OD estimators are given.

    Where the site is one unconnected part of a larger network, `links_elsewhere` are the ids of the other parts' links.
    """

    deployment: Deployment
    network: Network
    sensors: pd.DataFrame
    registry: Registry
    start_s: float
    priors: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    links_elsewhere: frozenset[str] = frozenset()

    @cached_property
    def sensor_ids(self) -> pd.Index:
        """Sorted. A measurement's `sensor` is a position in this."""
        return pd.Index(sorted(self.sensors.sensor_id), dtype=object)

    @cached_property
    def sensor_link(self) -> Array:
        link_ids = self.sensors.set_index("sensor_id").link_id[self.sensor_ids]
        return np.array([self.network.index[link_id] for link_id in link_ids], np.int64)

    @cached_property
    def sensor_offset_m(self) -> Array:
        return np.array(self.sensors.set_index("sensor_id").offset_m[self.sensor_ids], float)

    def place(self, sensor: int) -> Place:
        return Place(int(self.sensor_link[sensor]), float(self.sensor_offset_m[sensor]))

    @cached_property
    def link_ids(self) -> Array:
        return np.array([link.id for link in self.network.links], object)

    @cached_property
    def corridors(self) -> Corridors:
        return Corridors(self.network)

    @cached_property
    def routes(self) -> dict[str, tuple[int, ...]]:
        """The link indices of each route."""
        routes = {}
        for number, route in enumerate(self.deployment.routes):
            try:
                routes[route.name] = self.network.route(route.links) if route.links else self._between_ends(route)
            except InputError as error:
                raise InputError(f"routes.{number} ({route.name}): {error}") from None
        return routes

    def plugin(self, kind: str, name: str, *context: Any) -> Any:
        """An instance of a plugin, with the deployment's settings for it."""
        return self.registry.create(kind, name, *context, settings=self.deployment.plugins.get(kind, {}).get(name))

    def _between_ends(self, route: RouteConfig) -> tuple[int, ...]:
        network = self.network
        for node in (route.from_node, route.to_node):
            if node not in network.nodes:
                raise InputError(f"no node {node!r} in the network{suggestion(str(node), network.nodes)}")
        firsts = [index for index, link in enumerate(network.links) if link.from_node == route.from_node]
        lasts = [index for index, link in enumerate(network.links) if link.to_node == route.to_node]
        ways = [way for first in firsts for last in lasts if (way := network.path(Place(first, 0), Place(last, 0)))]
        if not ways:
            raise InputError(f"no way leads from node {route.from_node!r} to node {route.to_node!r}")
        return min(ways, key=lambda way: sum(network.links[link].free_time_s for link in way))
