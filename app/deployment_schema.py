"""The JSON Schema of a deployment's file, with the names and settings of the installed plugins."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from pydantic import BaseModel, PydanticUserError
from pydantic.json_schema import GenerateJsonSchema

from roadfuse.core.config import Deployment
from roadfuse.core.registry import Registry
from roadfuse.networks.errors import InputError

Schema = dict[str, Any]
_NAMING_KEYS = {
    "FileConfig": {"format": "format"},
    "SourceConfig": {"format": "format", "sensor": "sensor"},
    "ODConfig": {"estimator": "od", "matcher": "matcher"},
    "StateConfig": {"estimator": "estimator", "model": "model", "filter": "filter", "travel_time": "observation"}
    | {f"{kind}s": kind for kind in ("matcher", "alarm", "screen", "refiner")},
}


class _ForToml(GenerateJsonSchema):
    """TOML has no null and allows a time with no offset, and our settings take a number for a text."""

    def nullable_schema(self, schema: Any) -> Schema:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: Any) -> Schema:
        return {key: each for key, each in super().default_schema(schema).items() if each is not None}

    def datetime_schema(self, schema: Any) -> Schema:
        return {"type": "string"}

    def str_schema(self, schema: Any) -> Schema:
        return super().str_schema(schema) | {"type": ["string", "number"]}

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def deployment_schema(registry: Registry) -> Schema:
    schema = Deployment.model_json_schema(schema_generator=_ForToml)
    tables, settings = schema["$defs"], {kind: dict[str, Schema]() for kind in registry.entries}
    for kind in registry.entries:
        for name in registry.names(kind):
            with suppress(InputError, PydanticUserError):  # `roadfuse plugins` says what is wrong with a broken one
                settings[kind][name] = _settings(registry.get(kind, name).Settings, f"{kind}.{name}", tables)
    for table, keys in _NAMING_KEYS.items():
        for key, kind in keys.items():
            naming = tables[table]["properties"][key]
            naming.get("items", naming)["enum"] = registry.names(kind)
    for key in ("historic", "paths"):  # short for a table with only a path
        file = tables["ODConfig"]["properties"][key]
        file["anyOf"] = [{"type": "string"}, {"$ref": file.pop("$ref")}]
    source = tables["SourceConfig"]
    source["allOf"] = [_source(name, own, source) for name, own in settings.pop("sensor").items()]
    schema["properties"]["plugins"] |= _only({kind: _only(own) for kind, own in settings.items()})
    return {"$schema": _ForToml.schema_dialect} | schema


def _settings(model: type[BaseModel], prefix: str, tables: Schema) -> Schema:
    """Tables nested in the settings join `tables`."""
    schema = model.model_json_schema(ref_template=f"#/$defs/{prefix}.{{model}}", schema_generator=_ForToml)
    tables |= {f"{prefix}.{name}": table for name, table in schema.pop("$defs", {}).items()}
    return {key: value for key, value in schema.items() if key not in ("title", "description")}


def _source(sensor: str, own: Schema, source: Schema) -> Schema:
    return {
        "if": {"properties": {"sensor": {"const": sensor}}, "required": ["sensor"]},
        "then": own | _only(dict.fromkeys(source["properties"], True) | own["properties"]),
    }


def _only(properties: Schema) -> Schema:
    return {"type": "object", "properties": properties, "additionalProperties": False}
