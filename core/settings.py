"""The base of every table of settings, and how its errors are worded."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from roadfuse.networks.errors import InputError, suggestion


class Settings(BaseModel):
    """A misspelt key is an error. A field's docstring is its description in the manual and the schema."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, use_attribute_docstrings=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )


Model = TypeVar("Model", bound=BaseModel)


def validated(model: type[Model], values: Mapping[str, Any], prefix: str = "") -> Model:
    """The settings, or an `InputError` that names the first bad key."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the cause.
        problem = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    path = problem["loc"]
    key = ".".join(str(part) for part in (prefix, *path) if part != "")
    if problem["type"] == "extra_forbidden":
        raise InputError(f"{key}: unknown key{suggestion(str(path[-1]), _keys_at(model, path[:-1]))}")
    if problem["type"] == "missing":
        raise InputError(f"{key}: this key is required")
    cause = problem["msg"].removeprefix("Value error, ")
    given = "" if isinstance(problem["input"], Mapping) else f" (got {problem['input']!r})"
    raise InputError(f"{key}: {cause}{given}" if key else cause)


def _keys_at(model: type[BaseModel], path: tuple[str | int, ...]) -> list[str]:
    for part in path:
        if part in model.model_fields:
            model = _model_in(model.model_fields[str(part)].annotation) or model
    return list(model.model_fields)


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)
