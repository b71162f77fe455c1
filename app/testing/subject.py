"""The plugin under test, and the road that it is tried on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from roadfuse.core.config import Deployment
from roadfuse.core.registry import Entry, Registry
from roadfuse.core.settings import validated
from roadfuse.core.site import Site
from roadfuse.networks.network import Link, Network, Node

START_S = 1_710_226_800.0  # a Tuesday, 07:00 UTC
DEGREES_PER_M = 1 / 111_320  # on the equator
LINK_M, FREE_KMH = 1000.0, 100.0
SENSORS = pd.DataFrame(
    [("S1", "first", 50.0), ("S2", "first", 700.0), ("S3", "second", 300.0), ("S4", "second", 950.0)],
    columns=["sensor_id", "link_id", "offset_m"],
)


class BreachError(Exception):
    """How the plugin broke its contract."""


def require(condition: Any, otherwise: str) -> None:
    if not condition:
        raise BreachError(otherwise)


def alike(first: Any, second: Any, tolerance: float = 1e-6) -> bool:
    return np.shape(first) == np.shape(second) and np.allclose(first, second, tolerance, tolerance, equal_nan=True)


def trial_network() -> Network:
    """Two links of two lanes run east from zone A to zone B. A ramp leaves between them for zone C."""
    places = {"a": (0, 0, "A"), "fork": (LINK_M, 0, None), "b": (2 * LINK_M, 0, "B"), "c": (LINK_M + 400, -300, "C")}
    nodes = [Node(name, x * DEGREES_PER_M, y * DEGREES_PER_M, zone) for name, (x, y, zone) in places.items()]
    links = [Link("first", "a", "fork", LINK_M, 2, FREE_KMH), Link("second", "fork", "b", LINK_M, 2, FREE_KMH)]
    return Network(nodes, [*links, Link("ramp", "fork", "c", 500.0, 1, FREE_KMH, "ramp")])


@dataclass
class Subject:
    plugin: Any
    name: str
    settings: Mapping[str, Any]
    example: Any

    @property
    def kind(self) -> str:
        return str(self.plugin.kind)

    @cached_property
    def registry(self) -> Registry:
        """In it the plugin counts as an outsider, so that each of its answers is guarded."""
        registry = Registry()
        registry.entries[self.kind][self.name] = Entry(self.plugin, self.plugin.__module__, built_in=False)
        return registry

    def create(self, *context: Any) -> Any:
        return self.registry.create(self.kind, self.name, *context, settings=self.settings, key=self.name)

    def site(self, **keys: Any) -> Site:
        """The trial road, under a deployment with these keys."""
        own = {"name": "trial", "network": {}, "state": {}, "plugins": {self.kind: {self.name: self.settings}}}
        return Site(validated(Deployment, own | keys), trial_network(), SENSORS, self.registry, START_S)


def is_described(subject: Subject) -> None:
    plugin = subject.registry.get(subject.kind, subject.name)
    require((plugin.__doc__ or "").strip(), "the class needs a docstring, which `roadfuse plugins` shows")
    for key, setting in plugin.Settings.model_fields.items():
        require(
            setting.description,
            f"the setting {key} needs a docstring, or a `description` where there is no source file",
        )
