"""Load a deployment's file, change its keys, and check the plugins that it names."""

from __future__ import annotations

import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any

from roadfuse.core.config import Deployment, SourceConfig
from roadfuse.core.files import FileConfig
from roadfuse.core.inputs import limits
from roadfuse.core.inputs.file import InputFile
from roadfuse.core.registry import Registry
from roadfuse.core.settings import validated
from roadfuse.networks.errors import InputError, suggestion

_NONE: Mapping[str, Any] = MappingProxyType({})
_TYPOGRAPHY = str.maketrans("\u00a0\u202f\u201c\u201d\u201e\u2018\u2019", '  """\'\'')


def load_deployment(path: str | Path, overrides: Mapping[str, Any] = _NONE, without: Sequence[str] = ()) -> Deployment:
    """The deployment in a TOML file. Its paths stay as written, relative to the file's folder."""
    try:
        values = _read_toml(Path(path))
        _include(values, overrides.get("include", values.get("include", [])), Path(path).parent)
        return _changed(values, overrides, without)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def with_overrides(deployment: Deployment, overrides: Mapping[str, Any], without: Sequence[str] = ()) -> Deployment:
    """A copy with dotted keys set. A source or route goes by name or number, as in `sources.loops.noise.speed.sd`."""
    if "include" in overrides:
        raise InputError("include: a rerun reads no files; give the settings with --set, or use `roadfuse run`")
    return _changed(deployment.model_dump(exclude_unset=True), overrides, without)


def parse_overrides(assignments: Sequence[str]) -> dict[str, Any]:
    """Keys and values from `KEY=VALUE` texts. A value is TOML, or else plain text."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            raise InputError(f"--set {assignment}: write KEY=VALUE, as in state.filter=enkf")
        try:
            overrides[key] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            overrides[key] = text
    return overrides


def nested(overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Dotted keys as tables."""
    values: dict[str, Any] = {}
    for key, value in overrides.items():
        _assign(values, key, value)
    return values


def check_plugins(deployment: Deployment, registry: Registry) -> None:
    """Refuse a plugin that does not exist, or a setting that it does not take."""
    for kind in deployment.plugins:
        if kind not in registry.entries:
            raise InputError(f"plugins.{kind}: unknown kind of plugin{suggestion(kind, registry.entries)}")
    for key, kind, name in _named_plugins(deployment):
        try:
            registry.get(kind, name)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    for kind, tables in deployment.plugins.items():
        for name, settings in tables.items():
            if kind == "sensor":
                raise InputError(f"plugins.sensor.{name}: a sensor's settings belong in its [[sources]] table")
            validated(registry.get(kind, name).Settings, settings, f"plugins.{kind}.{name}")
    for source in deployment.sources:
        model, settings = registry.get("sensor", source.sensor).Settings, source.model_extra or {}
        for key in settings.keys() - model.model_fields.keys():
            hint = suggestion(key, [*model.model_fields, *SourceConfig.model_fields])
            raise InputError(f"sources.{source.name}.{key}: unknown key{hint}")
        validated(model, settings, f"sources.{source.name}")
        quantities = [*registry.entries["observation"], "travel-time"]
        for quantity in source.noise.keys() - quantities:
            raise InputError(
                f"sources.{source.name}.noise.{quantity}: unknown quantity{suggestion(quantity, quantities)}"
            )
    if deployment.state and not registry.get("observation", deployment.state.travel_time).of_trips:
        raise InputError(f"state.travel_time: {deployment.state.travel_time!r} does not explain travel times")


def _named_plugins(deployment: Deployment) -> Iterator[tuple[str, str, str]]:
    """The key, kind and name of each plugin that the deployment uses."""
    for source in deployment.sources:
        yield f"sources.{source.name}.sensor", "sensor", source.sensor
    files = {"network": deployment.network, "sensors": deployment.sensors}
    for key, file in (files | {f"sources.{source.name}": source for source in deployment.sources}).items():
        if file and file.format:
            yield f"{key}.format", "format", file.format
    if state := deployment.state:
        kinds = {"estimator": "estimator", "model": "model", "filter": "filter", "travel_time": "observation"}
        yield from ((f"state.{key}", kind, getattr(state, key)) for key, kind in kinds.items())
        for kind in ("matcher", "screen", "refiner", "alarm"):
            yield from ((f"state.{kind}s", kind, name) for name in getattr(state, f"{kind}s"))
    if estimator := getattr(deployment.od, "estimator", None):
        yield "od.estimator", "od", estimator
    for kind, tables in deployment.plugins.items():
        yield from ((f"plugins.{kind}.{name}", kind, name) for name in tables)


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > limits.DEPLOYMENT_BYTES:
            raise InputError(f"it is over the limit of {limits.DEPLOYMENT_BYTES >> 20} MB, so it is no deployment")
        file = InputFile.of(path.name, path.read_bytes(), FileConfig())
        text = re.sub(r"(?m)^```\w*[ \t]*$", "", "".join(file.text()))
        values = _parsed(unicodedata.normalize("NFC", text))
    except (OSError, EOFError) as error:
        raise InputError(str(getattr(error, "strerror", None) or error).lower()) from None
    except RecursionError:
        raise InputError("its values are nested too deeply") from None
    if file.doubtful_encoding and not repr(values).isascii():
        raise InputError("its text is not UTF-8, and its code page cannot be told; save it as UTF-8")
    if not values:
        raise InputError("the file is empty")
    return values


def _parsed(text: str) -> dict[str, Any]:
    """TOML, or what is left of it by a web page or a word processor."""
    try:
        return tomllib.loads(text)
    except ValueError as error:
        problem = str(error)
    try:
        return tomllib.loads(text.translate(_TYPOGRAPHY))
    except ValueError:
        hint = "; write a path with / or between single quotes" if re.search(r"(?i)escape|hex", problem) else ""
        raise InputError(f"not valid TOML: {problem}{hint}") from None


def _include(values: dict[str, Any], names: Any, folder: Path) -> None:
    if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
        raise InputError('include: write a list of files, as in ["calibrated.toml"]')
    for name in names:
        try:
            settings = _read_toml(folder / name)
            if "include" in settings:
                raise InputError("an included file cannot include others")
            _merge(values, settings)
        except InputError as error:
            raise InputError(f"include: {name}: {error}") from None


def _merge(holder: Any, settings: Mapping[str, Any], prefix: str = "") -> None:
    """Tables are merged, and a source or route goes by its name. Any other value is replaced."""
    for part, value in settings.items():
        slot = _slot(holder, part, prefix + part)
        held = holder[slot] if isinstance(slot, int) else holder.get(slot)
        if isinstance(value, dict) and isinstance(held, dict | list):
            _merge(held, value, f"{prefix}{part}.")
        else:
            holder[slot] = value


def _changed(values: dict[str, Any], overrides: Mapping[str, Any], without: Sequence[str]) -> Deployment:
    for key, value in overrides.items():
        _assign(values, key, value)
    deployment = validated(Deployment, values)
    if not without:
        return deployment
    return deployment.model_copy(update={"without": list(dict.fromkeys([*deployment.without, *without]))})


def _assign(values: dict[str, Any], key: str, value: Any) -> None:
    holder: Any = values
    *parents, last = key.split(".")
    for part in parents:
        slot = _slot(holder, part, key)
        if slot in ("historic", "paths") and isinstance(holder.get(slot), str):  # short for a table with only a path
            holder[slot] = {"path": holder[slot]}
        if isinstance(holder, dict) and holder.get(slot) is None:
            holder[slot] = {}
        holder = holder[slot]
    holder[_slot(holder, last, key)] = value


def _slot(holder: Any, part: str, key: str) -> str | int:
    if isinstance(holder, dict):
        return part
    if not isinstance(holder, list):
        raise InputError(f"{key}: {part!r} stands under a value, not under a table")
    names = [str(each.get("name")) if isinstance(each, dict) else "" for each in holder]
    if part in names:
        return names.index(part)
    if part.isdecimal() and int(part) < len(holder):
        return int(part)
    raise InputError(f"{key}: nothing is named {part!r}{suggestion(part, filter(None, names))}")
