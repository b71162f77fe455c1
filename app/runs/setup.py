"""A deployment's file, read and checked before anything is stored."""

from __future__ import annotations

import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any, Self

import pandas as pd

from roadfuse.core.config import Deployment
from roadfuse.core.inputs.deployment import check_plugins, load_deployment
from roadfuse.core.inputs.reader import Inputs
from roadfuse.core.registry import Registry
from roadfuse.core.site import Site
from roadfuse.networks.network import Network
from roadfuse.runs.plan import blaming, check_without


@dataclass(frozen=True)
class Setup:
    path: Path
    deployment: Deployment
    registry: Registry
    inputs: Inputs
    network: Network
    sensors: pd.DataFrame

    @classmethod
    def read(
        cls,
        path: Path,
        overrides: Mapping[str, Any] | None = None,
        without: Sequence[str] = (),
        registry: Registry | None = None,
    ) -> Self:
        deployment, registry = load_deployment(path, overrides or {}, without), registry or Registry()
        with blaming(path):
            check_plugins(deployment, registry)
        inputs = Inputs(deployment, path.parent, registry)
        network = inputs.network()
        sensors = inputs.sensors(network).sort_values("sensor_id", ignore_index=True)
        setup = cls(path, deployment, registry, inputs, network, sensors)
        with blaming(path):
            check_without(deployment, sensors)
            _ = setup.site(0).routes
        return setup

    def site(self, start_s: float, priors: Mapping[str, pd.DataFrame] | None = None) -> Site:
        return Site(self.deployment, self.network, self.sensors, self.registry, start_s, priors or {})


def versions(registry: Registry) -> dict[str, Any]:
    """Of all that the numbers depend on."""
    packages = {entry.package for entries in registry.entries.values() for entry in entries.values()}
    libraries = {name: metadata.version(name) for name in ("roadfuse", "numpy", "scipy", "numba", "pandas")}
    return libraries | {"python": platform.python_version(), "plugins": sorted(packages)}
