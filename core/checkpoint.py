"""Save the `memory` of `Stateful` objects, and put it back into freshly built ones.

A checkpoint is a zip file of `memory.json` and numbered NumPy arrays. It holds data only: reading one imports nothing
and runs no code that it names. In the JSON, anything but a plain value is a list of a tag and its content.
"""

from __future__ import annotations

import copy
import dataclasses
import io
import json
import sys
import zipfile
from collections import Counter, defaultdict, deque
from enum import Enum
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from roadfuse.core.memory import Record, Stateful

VERSION = 1
_FACTORIES: dict[str, Any] = {kind.__name__: kind for kind in (list, dict, set, deque, int, float, Counter)}
_SMALL_ARRAY = 64  # values; below this a file of its own costs more than it saves


class CheckpointError(Exception):
    """The checkpoint does not fit this program, or something in `memory` cannot be saved."""


def save(root: Stateful) -> bytes:
    output = io.BytesIO()
    with zipfile.ZipFile(output, "w") as archive:
        tree = _Writer(archive).encode(root, type(root).__name__)
        archive.writestr("memory.json", json.dumps({"version": VERSION, "root": tree}), zipfile.ZIP_DEFLATED, 1)
    return output.getvalue()


def restore(root: Stateful, checkpoint: bytes) -> None:
    """After an error `root` is in no usable state."""
    try:
        with zipfile.ZipFile(io.BytesIO(checkpoint)) as archive:
            content = json.loads(archive.read("memory.json"))
            if content["version"] != VERSION:
                raise CheckpointError(f"it is in format {content['version']}, not {VERSION}")
            _Reader(archive).decode(content["root"], root)
    except (zipfile.BadZipFile, AttributeError, LookupError, TypeError, ValueError) as error:
        raise CheckpointError(f"it cannot be read: {error!r}") from error


def memory_of(holder: Stateful) -> list[str]:
    return sorted({name for kind in type(holder).__mro__ for name in vars(kind).get("memory", ())})


def _name_of(kind: type) -> str:
    return f"{kind.__module__}:{kind.__qualname__}"


def _class_named(name: str, base: type) -> Any:
    module, _, path = name.partition(":")
    found = reduce(lambda holder, part: vars(holder)[part], path.split("."), sys.modules[module])
    if not (isinstance(found, type) and issubclass(found, base)):
        raise CheckpointError(f"{name} is not a {base.__name__}")
    return found


class _Writer:
    """Objects are numbered as they are met, so that one held in two places comes back as one."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        self.met: dict[int, tuple[int, Any]] = {}

    def encode(self, value: Any, where: str) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, np.generic):
            return ["scalar", value.dtype.str, value.item()]
        if isinstance(value, Enum):
            return ["enum", _name_of(type(value)), value.name]
        if isinstance(value, tuple):
            name = None if type(value) is tuple else _name_of(type(value))
            return ["tuple", name, [self.encode(each, where) for each in value]]
        if id(value) in self.met:
            return ["same", self.met[id(value)][0]]
        self.met[id(value)] = (len(self.met), value)  # kept alive, so that its id is not used again
        return self._object(value, where)

    def _object(self, value: Any, where: str) -> list[Any]:
        if isinstance(value, Stateful | Record):
            is_record = isinstance(value, Record)
            names = [each.name for each in dataclasses.fields(value)] if is_record else memory_of(value)  # type: ignore[arg-type]
            if lacking := [name for name in names if not hasattr(value, name)]:
                raise CheckpointError(f"{type(value).__name__} has no {lacking[0]!r}, which its `memory` names")
            held = {name: self.encode(getattr(value, name), f"{type(value).__name__}.{name}") for name in names}
            return ["record" if is_record else "stateful", _name_of(type(value)), held]
        if isinstance(value, np.ndarray):
            return self._array(value, where)
        if isinstance(value, np.random.Generator):
            return ["generator", self.encode(value.bit_generator.state, where)]
        if isinstance(value, pd.DataFrame):
            columns = [(name, str(column.dtype), column.to_numpy()) for name, column in value.items()]
            return ["frame", self.encode((value.index.to_numpy(), columns), where)]
        if isinstance(value, dict):
            factory = getattr(getattr(value, "default_factory", None), "__name__", None)
            items = [[self.encode(key, where), self.encode(each, where)] for key, each in value.items()]
            return ["dict", type(value).__name__, factory, items]
        if isinstance(value, list | set | frozenset | deque):
            return [type(value).__name__, getattr(value, "maxlen", None), [self.encode(each, where) for each in value]]
        raise CheckpointError(f"{where} holds a {type(value).__name__}, which a checkpoint cannot keep")

    def _array(self, array: Any, where: str) -> list[Any]:
        if array.dtype.kind == "O":
            return ["array", "O", array.shape, [self.encode(each, where) for each in array.ravel()]]
        if array.size < _SMALL_ARRAY and array.ndim <= 1 and array.dtype.kind in "biuf":
            return ["array", array.dtype.str, array.shape, array.ravel().tolist()]
        with self.archive.open(name := f"{len(self.met)}.npy", "w", force_zip64=True) as file:
            np.save(file, array, allow_pickle=False)
        return ["file", name]


class _Reader:
    """`fresh` is what the constructor put in the place that a value goes to."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        self.met: list[Any] = []

    def decode(self, node: Any, fresh: Any = None) -> Any:
        match node:
            case ["scalar", dtype, value]:
                return np.array(value, dtype)[()]
            case ["enum", name, member]:
                return _class_named(name, Enum)[member]
            case ["tuple", name, items]:
                return tuple.__new__(_class_named(name, tuple) if name else tuple, self._items(items, fresh))
            case ["same", number]:
                return self.met[number]
            case list():
                number = len(self.met)
                self.met.append(fresh)  # a part may refer back to the Stateful that holds it
                self.met[number] = self._object(node, fresh)
                return self.met[number]
        return node

    def _object(self, node: list[Any], fresh: Any) -> Any:
        match node:
            case ["stateful", name, held]:
                if _name_of(type(fresh)) != name or memory_of(fresh) != sorted(held):
                    raise CheckpointError(f"it holds a {name} that this program does not build in the same way")
                return self._filled(fresh, held)
            case ["record", name, held]:
                kind = _class_named(name, Record)
                if [each.name for each in dataclasses.fields(kind)] != list(held):
                    raise CheckpointError(f"the fields of {name} have changed")
                return self._filled(object.__new__(kind), held)
            case ["array", dtype, shape, items]:
                return np.fromiter(self._items(items) if dtype == "O" else items, dtype, len(items)).reshape(shape)
            case ["file", name]:
                return np.load(io.BytesIO(self.archive.read(name)), allow_pickle=False)
            case ["generator", state]:  # set in place: parts that only draw from it need not name it
                generator = fresh if isinstance(fresh, np.random.Generator) else np.random.default_rng(0)
                generator.bit_generator.state = self.decode(state)
                return generator
            case ["frame", content]:
                index, columns = self.decode(content)
                return pd.DataFrame({name: pd.Series(values, index, dtype) for name, dtype, values in columns}, index)
            case ["dict", kind, factory, items]:
                return self._dict(kind, factory, items, fresh)
            case ["deque", most, items]:
                return deque(self._items(items, fresh), most)
            case ["list" | "set" | "frozenset" as kind, _, items]:
                return {"list": list, "set": set, "frozenset": frozenset}[kind](self._items(items, fresh))
        raise CheckpointError(f"it holds an unknown tag {node[0]!r}")

    def _filled(self, holder: Any, held: dict[str, Any]) -> Any:
        for name, node in held.items():
            object.__setattr__(holder, name, self.decode(node, getattr(holder, name, None)))
        return holder

    def _items(self, nodes: list[Any], fresh: Any = None) -> list[Any]:
        built = list(fresh) if isinstance(fresh, list | tuple | deque) else []
        return [self.decode(node, built[place] if place < len(built) else None) for place, node in enumerate(nodes)]

    def _dict(self, kind: str, factory: str | None, items: list[Any], fresh: Any) -> Any:
        built = fresh if isinstance(fresh, dict) else {}
        if type(built).__name__ == kind:
            mapping = copy.copy(built)
            mapping.clear()
        else:
            mapping = defaultdict(_FACTORIES[factory]) if factory else _FACTORIES[kind]()
        for key_node, node in items:
            key = self.decode(key_node)
            mapping[key] = self.decode(node, built.get(key))
        return mapping
