"""The installed plugins in words."""

from __future__ import annotations

import json
from collections.abc import Iterator

from pydantic_core import to_jsonable_python

from roadfuse.core.registry import Registry
from roadfuse.networks.errors import InputError


def describe(registry: Registry) -> Iterator[str]:
    """Lines that give each plugin's purpose, and each setting's default and meaning."""
    for kind, entries in registry.entries.items():
        yield f"{kind}:"
        for name in registry.names(kind):
            try:
                plugin = registry.get(kind, name)
            except InputError as error:
                yield f"  {name}  BROKEN: {error}"
                continue
            origin = "" if entries[name].built_in else f" [{entries[name].package}]"
            yield f"  {name}{origin}  {_first_paragraph(plugin.__doc__)}"
            for key, field in plugin.Settings.model_fields.items():
                default = None if field.is_required() else field.get_default(call_default_factory=True)
                value = "" if default is None else f" = {json.dumps(to_jsonable_python(default))}"
                value = " (required)" if field.is_required() else value
                yield f"      {key}{value}  {_first_paragraph(field.description)}"
        yield ""


def _first_paragraph(text: str | None) -> str:
    return " ".join((text or "").strip().split("\n\n")[0].split())
