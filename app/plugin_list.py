"""The installed plugins in words."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Literal, get_args, get_origin

from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from roadfuse.core.registry import Registry
from roadfuse.networks.errors import InputError

# A setting's name ends in its unit. One with none of these endings is a pure number, or its docstring has the unit.
_UNITS = {
    "s": "s",
    "min": "min",
    "h": "h",
    "m": "m",
    "km": "km",
    "kmh": "km/h",
    "vph": "veh/h",
    "vphpl": "veh/h/lane",
    "vpkm": "veh/km",
    "vpkmpl": "veh/km/lane",
    "km2ph": "km²/h",
    "deg": "degrees",
    "db": "dB",
    "percent": "%",
}


def chosen(registry: Registry, word: str | None) -> dict[str, list[str]]:
    """Names by kind: all, those of one kind, or those with one name."""
    if word is None or word in registry.entries:
        return {kind: registry.names(kind) for kind in registry.entries if word in (None, kind)}
    return {kind: [word] for kind in registry.kinds_named(word)}


def describe(registry: Registry, names: dict[str, list[str]]) -> Iterator[str]:
    """Lines that give each plugin's purpose, and each setting's default, unit and meaning."""
    for kind in names:
        yield f"{kind}: settings go in " + ("[[sources]]" if kind == "sensor" else f"[plugins.{kind}.NAME]")
        for name in names[kind]:
            try:
                plugin, entry = registry.get(kind, name), registry.entries[kind][name]
            except InputError as error:
                yield f"  {name}  BROKEN: {error}"
                continue
            yield f"  {name}{'' if entry.built_in else f' [{entry.package}]'}  {_first_paragraph(plugin.__doc__)}"
            for key, field in plugin.Settings.model_fields.items():
                yield f"      {key} = {_default(field)}{_range(key, field)}  {_first_paragraph(field.description)}"
        yield ""


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "(required)"
    default = field.get_default(call_default_factory=True)
    return "(unset)" if default is None else json.dumps(to_jsonable_python(default, fallback=repr))


def _range(key: str, field: FieldInfo) -> str:
    """The choices or the unit."""
    if get_origin(field.annotation) is Literal:
        return f" [{' | '.join(map(str, get_args(field.annotation)))}]"
    stem, _, ending = key.rpartition("_")
    return f" [{'per ' * stem.endswith('_per')}{_UNITS[ending]}]" if ending in _UNITS else ""


def _first_paragraph(text: str | None) -> str:
    return " ".join((text or "").strip().split("\n\n")[0].split())
