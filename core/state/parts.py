"""A large network as unconnected parts, each estimated alone. The split depends on nothing but the network."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import networkx as nx
import numpy as np

from roadfuse.core.contracts.sensor import Matcher
from roadfuse.core.ledger import Fate, Ledger
from roadfuse.core.measurements import NO_SENSOR, Measurements
from roadfuse.core.results import STATE, Result
from roadfuse.core.site import Site
from roadfuse.core.state.task import NO_WAY, StateTask, matched
from roadfuse.core.tasks import Task
from roadfuse.networks.arrays import Array
from roadfuse.networks.network import Network

LEAST_PART_M = 40_000.0  # a shorter road costs less than the fixed work that each part adds to an interval


def split(network: Network) -> list[Array]:
    """Each part's link indices: whole weakly connected components, in the order of their first links."""
    components = nx.weakly_connected_components(network.graph)
    number = {node: count for count, nodes in enumerate(components) for node in nodes}
    roads: dict[int, list[int]] = {}
    for index, link in enumerate(network.links):
        roads.setdefault(number[link.from_node], []).append(index)
    parts: list[list[int]] = []
    short: list[int] = []
    for links in roads.values():
        short += links
        if network.length_m[short].sum() >= LEAST_PART_M:
            parts, short = [*parts, short], []
    return [np.sort(links) for links in [*parts[:-1], short + (parts[-1] if parts else [])]]


def part_of(site: Site, links: Array, number: int) -> Site:
    """The site on some of its links, with a seed of its own and no matchers."""
    whole, deployment, ids = site.network, site.deployment, set(site.link_ids[links])
    assert deployment.state is not None
    roads = [whole.links[link] for link in links]
    nodes = [whole.nodes[name] for name in {end for road in roads for end in (road.from_node, road.to_node)}]
    sensors = site.sensors[site.sensors.link_id.isin(ids)]
    own = {
        "seed": int(np.random.SeedSequence([deployment.seed, number]).generate_state(1)[0]),
        "routes": [route for route in deployment.routes if site.link_ids[site.routes[route.name][0]] in ids],
        "state": deployment.state.model_copy(update={"matchers": []}),
    }
    priors = dict(site.priors)
    for name, column, kept in (("profiles", "sensor_id", set(sensors.sensor_id)), ("parameters", "link_id", ids)):
        if name in priors:
            priors[name] = priors[name][priors[name][column].isin(kept)]
    return replace(
        site,
        deployment=deployment.model_copy(update=own),
        network=Network(nodes, roads, [turn for turn in whole.movements if turn[0] in ids]),
        sensors=sensors,
        priors={name: table for name, table in priors.items() if len(table)},
        links_elsewhere=frozenset(whole.index.keys() - ids),
    )


class PartsTask(Task):
    """The matchers on the whole network, and then a `StateTask` for each of the `chosen` parts."""

    memory = ("matchers", "tasks")

    def __init__(self, site: Site, ledger: Ledger, parts: Sequence[Array], chosen: Sequence[int]) -> None:
        assert site.deployment.state is not None
        self.ledger, self.chosen = ledger, chosen
        names = site.deployment.state.matchers
        self.matchers: list[Matcher] = [site.plugin("matcher", name, site, ledger) for name in names]
        self.tasks = [StateTask(part_of(site, parts[number], number), ledger) for number in chosen]
        self.interval_s, self.tables = self.tasks[0].interval_s, self.tasks[0].tables
        self.patience_s = min(task.patience_s for task in self.tasks)

        self._part, self._link = (np.empty(len(site.link_ids), np.int64) for _ in range(2))
        self._sensor = np.full(len(site.sensor_ids) + 1, NO_SENSOR)  # the last is where NO_SENSOR itself points
        for number, links in enumerate(parts):
            self._part[links], self._link[links] = number, np.arange(len(links))
            sensors = np.flatnonzero(np.isin(site.sensor_link, links))
            self._sensor[sensors] = np.arange(len(sensors))

    def step(self, batch: Measurements, end_s: float) -> Iterator[Result]:
        batch = matched(batch, self.matchers, end_s)
        trips = batch.traversals
        across = self._part[trips.link] != self._part[trips.to_link]
        self.ledger.set_aside(trips.row[across], Fate.UNMATCHED, NO_WAY)
        batch = batch.but(traversals=trips[~across])
        for number, task in zip(self.chosen, self.tasks, strict=True):
            yield from task.step(batch.apply(partial(self._within, number)), end_s)

    def finish(self) -> list[Result]:
        results = [result for task in self.tasks for result in task.finish()]
        return sorted(results, key=lambda result: np.max(result.columns["time"]) if result.table == STATE else np.inf)

    def _within(self, number: int, columns: Any) -> Any:
        """A part's measurements, with its own indices."""
        own = columns[np.flatnonzero(self._part[columns.link] == number)]
        indices = {"link": self._link, "to_link": self._link, "sensor": self._sensor, "to_sensor": self._sensor}
        return own.but(**{name: index[vars(own)[name]] for name, index in indices.items() if name in vars(own)})
