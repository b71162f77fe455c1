"""Fuse road sensors into traffic state, travel times, OD matrices and alarms.

import roadfuse

run = roadfuse.run("deployment.toml")
run.state  # a pandas DataFrame

The names here and in `roadfuse.testing` are public. The modules that they come from are not.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from roadfuse.core.contracts.exporter import Exporter
    from roadfuse.core.contracts.filter import Evidence, Filter, Moments, System
    from roadfuse.core.contracts.format import Format, Sheet
    from roadfuse.core.contracts.model import Conditions, Motion, TrafficModel
    from roadfuse.core.contracts.observation import Observation, ObservationModel, Traffic
    from roadfuse.core.contracts.od import Estimate, ODEstimator, Window
    from roadfuse.core.contracts.sensor import DEVICE_ID, DURATION, SENSOR_ID, TIME, Column, Matcher, Rows, Sensor
    from roadfuse.core.contracts.state import Alarm, AlarmRule, Field, Refiner, Scene, Screen, StateEstimator
    from roadfuse.core.hookspecs import hookimpl
    from roadfuse.core.ledger import Fate
    from roadfuse.core.measurements import Fixes, Measurements, Readings, Sightings, Traversals
    from roadfuse.core.settings import Settings
    from roadfuse.facade import Run, list_runs, open_run, rerun, run
    from roadfuse.networks.cells import Cells
    from roadfuse.networks.errors import InputError

# Imported on first use, so that the command starts at once.
_HOMES = {
    "core.contracts.exporter": "Exporter",
    "core.contracts.filter": "Evidence Filter Moments System",
    "core.contracts.format": "Format Sheet",
    "core.contracts.model": "Conditions Motion TrafficModel",
    "core.contracts.observation": "Observation ObservationModel Traffic",
    "core.contracts.od": "Estimate ODEstimator Window",
    "core.contracts.sensor": "DEVICE_ID DURATION SENSOR_ID TIME Column Matcher Rows Sensor",
    "core.contracts.state": "Alarm AlarmRule Field Refiner Scene Screen StateEstimator",
    "core.hookspecs": "hookimpl",
    "core.ledger": "Fate",
    "core.measurements": "Fixes Measurements Readings Sightings Traversals",
    "core.settings": "Settings",
    "facade": "Run list_runs open_run rerun run",
    "networks.cells": "Cells",
    "networks.errors": "InputError",
}

__all__ = [
    "DEVICE_ID",
    "DURATION",
    "SENSOR_ID",
    "TIME",
    "Alarm",
    "AlarmRule",
    "Cells",
    "Column",
    "Conditions",
    "Estimate",
    "Evidence",
    "Exporter",
    "Fate",
    "Field",
    "Filter",
    "Fixes",
    "Format",
    "InputError",
    "Matcher",
    "Measurements",
    "Moments",
    "Motion",
    "ODEstimator",
    "Observation",
    "ObservationModel",
    "Readings",
    "Refiner",
    "Rows",
    "Run",
    "Scene",
    "Screen",
    "Sensor",
    "Settings",
    "Sheet",
    "Sightings",
    "StateEstimator",
    "System",
    "Traffic",
    "TrafficModel",
    "Traversals",
    "Window",
    "hookimpl",
    "list_runs",
    "open_run",
    "rerun",
    "run",
]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
