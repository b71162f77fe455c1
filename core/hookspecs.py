"""The hooks through which every plugin is registered, built in or not.

Each returns plugins by name: the class, or `"module:Class"` to import it only when it is used.
"""

from __future__ import annotations

from collections.abc import Mapping

import pluggy

hookspec = pluggy.HookspecMarker("roadfuse")
hookimpl = pluggy.HookimplMarker("roadfuse")

Offer = Mapping[str, type | str]

HOOKS = {
    "sensor": "roadfuse_sensors",
    "observation": "roadfuse_observations",
    "model": "roadfuse_models",
    "filter": "roadfuse_filters",
    "od": "roadfuse_od_estimators",
    "estimator": "roadfuse_state_estimators",
    "matcher": "roadfuse_matchers",
    "screen": "roadfuse_screens",
    "refiner": "roadfuse_refiners",
    "alarm": "roadfuse_alarms",
    "format": "roadfuse_formats",
    "exporter": "roadfuse_exporters",
}


@hookspec
def roadfuse_sensors() -> Offer | None:
    """`Sensor`s, for a source's `sensor` key."""


@hookspec
def roadfuse_observations() -> Offer | None:
    """`ObservationModel`s, named after the quantity they explain, or for `state.travel_time`."""


@hookspec
def roadfuse_models() -> Offer | None:
    """`TrafficModel`s, for `state.model`."""


@hookspec
def roadfuse_filters() -> Offer | None:
    """`Filter`s, for `state.filter`."""


@hookspec
def roadfuse_od_estimators() -> Offer | None:
    """`ODEstimator`s, for `od.estimator`."""


@hookspec
def roadfuse_state_estimators() -> Offer | None:
    """`StateEstimator`s, for `state.estimator`."""


@hookspec
def roadfuse_matchers() -> Offer | None:
    """`Matcher`s, for `state.matchers`."""


@hookspec
def roadfuse_screens() -> Offer | None:
    """`Screen`s, for `state.screens`."""


@hookspec
def roadfuse_refiners() -> Offer | None:
    """`Refiner`s, for `state.refiners`."""


@hookspec
def roadfuse_alarms() -> Offer | None:
    """`AlarmRule`s, for `state.alarms`."""


@hookspec
def roadfuse_formats() -> Offer | None:
    """`Format`s, for a file's `format` key."""


@hookspec
def roadfuse_exporters() -> Offer | None:
    """`Exporter`s, which write results in other formats."""
