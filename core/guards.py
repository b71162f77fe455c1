"""Watch what an outside plugin gives back, so that nonsense is blamed on it and not on whatever would meet it next."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from roadfuse.core.contracts.filter import Evidence, Moments
from roadfuse.core.contracts.model import Motion
from roadfuse.core.contracts.observation import Observation, Traffic
from roadfuse.core.contracts.od import Estimate
from roadfuse.core.contracts.state import Alarm, Field
from roadfuse.core.measurements import Columns, Measurements
from roadfuse.networks.errors import InputError


class PluginError(InputError):
    """A plugin broke its contract. The message names it."""


class _NonsenseError(Exception):
    """What was wrong with an answer."""


@contextmanager
def blamed(label: str) -> Iterator[None]:
    """A plugin's own exception keeps its type and traceback, which its author needs."""
    try:
        yield
    except _NonsenseError as nonsense:
        raise PluginError(f"{label}: {nonsense}") from None
    except Exception as error:
        if not any(note.startswith("raised in ") for note in getattr(error, "__notes__", ())):
            error.add_note(f"raised in {label}")
        raise


def guard(plugin: Any, label: str) -> None:
    """Put a check around each method of the plugin's contract."""

    def call(method: Callable[..., Any], check: Any, where: str, *arguments: Any, **options: Any) -> Any:
        with blamed(where):
            answer = method(*arguments, **options)
            return check(answer, plugin, where, *arguments, *options.values()) if check else answer

    for name, check in _CHECKS[plugin.kind].items():
        setattr(plugin, name, partial(call, getattr(plugin, name), check, f"{label}, in {name}()"))


def _instance(answer: Any, wanted: type) -> None:
    if not isinstance(answer, wanted):
        raise _NonsenseError(f"it gave {type(answer).__name__} where {wanted.__name__} is due")


def _numbers(name: str, values: Any, shape: tuple[int, ...], low: float = -np.inf, high: float = np.inf) -> None:
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iuf":
        raise _NonsenseError(f"`{name}` is no NumPy array of numbers")
    if values.shape != shape:
        raise _NonsenseError(f"`{name}` has the shape {values.shape} where {shape} is due")
    if not np.isfinite(values).all():
        raise _NonsenseError(f"`{name}` holds NaN or infinity")
    if (outside := (values < low) | (values > high)).any():
        raise _NonsenseError(f"`{name}` holds {values[outside][0]:g}, which is not from {low:g} to {high:g}")


def _measurements(answer: Any, *_: Any) -> Any:
    _instance(answer, Measurements)
    for columns in answer:
        _instance(columns, Columns)
        for name, values in vars(columns).items():
            if name in ("time_s", "duration_s", "value"):
                _numbers(name, values, (len(columns),))
            elif np.shape(values) != (len(columns),):
                raise _NonsenseError(f"`{name}` has the shape {np.shape(values)} where {(len(columns),)} is due")
        if np.any(getattr(columns, "sd", 1) <= 0):
            raise _NonsenseError("`sd` must be positive, or NaN to leave it to the observation model")
    return answer


def _observation(answer: Any, plugin: Any, where: str, measured: Any, traffic: Traffic) -> Any:
    _instance(answer, Observation)
    count = np.size(answer.value)
    _numbers("value", answer.value, (count,))
    _numbers("sd", answer.sd, (count,), low=1e-12)
    _numbers("cell", answer.cell, (count,), 0, len(traffic.cells) - 1)

    def expect(batch: Traffic) -> Any:
        speeds = batch.speed_kmh(np.zeros(1, np.int64), np.zeros(1, np.int64))
        with blamed(where):
            expected = answer.expect(batch)
            _numbers("expect(traffic)", expected, (count, speeds.shape[1]))
        return expected

    return replace(answer, expect=expect)


def _motion(answer: Any, plugin: Any, where: str, states: Any, *_: Any) -> Any:
    _instance(answer, Motion)
    if np.isfinite(states).all():  # otherwise the fault is the filter's
        for name, values in answer._asdict().items():
            _numbers(name, values, states.shape if name == "states" else states.shape[1:], low=-1e-3)
    return answer


def _moments(answer: Any, size: int) -> Any:
    _instance(answer, Moments)
    _numbers("mean", answer.mean, (size,))
    _numbers("sd", answer.sd, (size,), low=0)
    return answer


def _foreseen(answer: Any, plugin: Any, where: str, evidence: Evidence) -> Any:
    return _moments(answer, len(evidence.values))


def _field(answer: Any, plugin: Any, *_: Any) -> Any:
    _instance(answer, Field)
    for name in ("speed_kmh", "flow_vph", "density_vpkm", "free_speed_kmh"):
        _numbers(name, getattr(answer, name), (len(plugin.cells),), low=0)
    _numbers("speed_sd_kmh", np.nan_to_num(answer.speed_sd_kmh), (len(plugin.cells),), low=0)  # NaN: no error bars
    return answer


def _estimate(answer: Any, *_: Any) -> Any:
    _instance(answer, Estimate)  # the OD task checks its numbers
    return answer


def _alarms(answer: Any, *_: Any) -> Any:
    _instance(answer, Iterable)
    for alarm in (alarms := list(answer)):
        _instance(alarm, Alarm)
    return alarms


def _holds(answer: Any, *_: Any) -> Any:
    _instance(answer or "", str)
    return answer


def _files(answer: Any, plugin: Any, where: str, *_: Any) -> Iterator[Any]:
    with blamed(where):
        _instance(answer, Iterable)
        for file in answer:
            match file:
                case (str(name), bytes()) if name.strip(".") and PureWindowsPath(name).name == name:
                    yield file
                case _:
                    raise _NonsenseError("each file must be a name with no folder, and bytes")


_CHECKS: dict[str, dict[str, Callable[..., Any] | None]] = {
    "sensor": {"measure": _measurements},
    "observation": {"observe": _observation},
    "model": {"advance": _motion, "jacobian": None},
    "filter": {
        **dict.fromkeys(("start", "predict", "perturb", "update")),
        "foresee": _foreseen,
        "state": lambda answer, plugin, *_: _moments(answer, len(plugin.system.places)),
        "outputs": lambda answer, plugin, *_: _moments(answer, len(plugin.system.output_places)),
    },
    "od": {"estimate": _estimate},
    "estimator": {"step": None, "field": _field},
    "matcher": {"match": _measurements},
    "screen": {"screen": _measurements},
    "refiner": {"take": None, "refine": _field},
    "alarm": {"watch": _alarms},
    "format": {"holds": _holds, "sheets": None, "network": None},
    "exporter": {"files": _files},
}
