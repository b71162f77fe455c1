"""How the parts of a running loop say what a checkpoint must keep."""

from __future__ import annotations

from typing import ClassVar


class Stateful:
    """An object that changes as the loop runs.

    `memory` names the attributes that change; a subclass's names add to its bases'. The constructor must rebuild
    all the rest. They may hold None, numbers, text, arrays, DataFrames, random generators, `Record`s, other
    `Stateful` objects that the constructor made, and tuples, lists, deques, sets and dicts of those.
    """

    memory: ClassVar[tuple[str, ...]] = ()


class Record:
    """A dataclass of plain values, which a checkpoint can store and build again."""
