"""A run's results, written and read in parts, so that neither needs more memory for a longer run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from roadfuse.core.results import Result, Table
from roadfuse.db.parquet import packed, unpacked
from roadfuse.db.schema import results
from roadfuse.db.store import Store
from roadfuse.networks.arrays import Array

PART_ROWS = 100_000  # about 10 MB in memory
PART_PIECES = 5_000  # small results cost by their number, not by their rows

# Decimals by unit: far finer than any estimate's error, and short enough to read.
_DECIMALS = {"kmh": 2, "vph": 1, "vpkm": 2, "m": 2, "s": 2}
_OTHER_DECIMALS = 4


class ResultBuffer:
    """Results on their way to the store."""

    def __init__(self) -> None:
        self._pieces: dict[Table, list[tuple[int, list[Array]]]] = defaultdict(list)
        self._rows = self._count = 0

    @property
    def is_full(self) -> bool:
        return self._rows >= PART_ROWS or self._count >= PART_PIECES

    def add(self, result: Result) -> None:
        columns = [_copied(result.columns[name]) for name in result.table.columns]
        if rows := next((len(column) for column in columns if column.ndim), 1):
            self._pieces[result.table].append((rows, columns))
            self._rows, self._count = self._rows + rows, self._count + 1

    def take(self) -> dict[Table, pa.Table]:
        """What has been added, rounded and revised. The buffer is empty afterwards."""
        pieces, self._pieces, self._rows, self._count = self._pieces, defaultdict(list), 0, 0
        parts = {}
        for table, held in pieces.items():
            sizes = [rows for rows, _ in held]
            by_column = zip(table.columns, zip(*(columns for _, columns in held), strict=True), strict=True)
            parts[table] = revised(table, pa.table({name: _joined(name, each, sizes) for name, each in by_column}))
        return parts


def packed_part(table: Table, part: pa.Table) -> dict[str, Any]:
    """A part as the store keeps it. Packing takes longer than writing, so do it before a transaction if you can."""
    span = pc.min_max(part["time"]).as_py() if "time" in table.columns else {}
    extent = {"first_s": span.get("min"), "last_s": span.get("max"), "rows": len(part)}
    return {"name": table.name, **extent, "parquet": packed(part)}


def write_parts(connection: sa.Connection, run_id: str, parts: dict[Table, pa.Table]) -> None:
    for table, part in parts.items():
        connection.execute(results.insert().values(run_id=run_id, **packed_part(table, part)))


def write_packed(store: Store, run_id: str, parts: Sequence[dict[str, Any]]) -> None:
    if parts:
        with store.writing() as connection:
            connection.execute(results.insert().values(run_id=run_id), parts)


def write_results(store: Store, run_id: str, stream: Iterable[Result]) -> None:
    buffer = ResultBuffer()

    def empty_buffer() -> None:
        write_packed(store, run_id, [packed_part(table, part) for table, part in buffer.take().items()])

    for result in stream:
        buffer.add(result)
        if buffer.is_full:
            empty_buffer()
    empty_buffer()


def drop(connection: sa.Connection, run_id: str, prefix: str) -> None:
    """Delete a run's tables whose names start with `prefix`."""
    connection.execute(results.delete().where(results.c.run_id == run_id, results.c.name.startswith(prefix)))


def compact(connection: sa.Connection, run_id: str, table: Table) -> None:
    """Merge the parts of a table that is revised for ever, such as one row per sensor."""
    if table.key and "time" not in table.columns:
        own = (results.c.run_id == run_id, results.c.name == table.name)
        parts = connection.scalars(sa.select(results.c.parquet).where(*own).order_by(results.c.id)).all()
        connection.execute(results.delete().where(*own))
        write_parts(connection, run_id, {table: revised(table, joined(map(unpacked, parts)))})


def read_parts(
    store: Store, run_id: str, table: Table, from_s: float | None = None, to_s: float | None = None
) -> Iterator[pa.Table]:
    """The table's final rows with `from_s` <= `time` < `to_s`, in parts, none of them empty."""
    conditions = [results.c.run_id == run_id, results.c.name == table.name]
    wanted = pc.scalar(True)
    if from_s is not None and "time" in table.columns:
        conditions.append(results.c.last_s >= from_s)
        wanted &= pc.field("time") >= from_s
    if to_s is not None and "time" in table.columns:
        conditions.append(results.c.first_s < to_s)
        wanted &= pc.field("time") < to_s
    with store.reading() as connection:
        query = sa.select(results.c.id, results.c.first_s, results.c.rows).where(*conditions)
        index = connection.execute(query.order_by(results.c.id)).all()
    # A row is final once no later part reaches back to its time.
    firsts = [-np.inf if each.first_s is None or "time" not in table.key else each.first_s for each in index]
    open_from = np.minimum.accumulate([*firsts, np.inf][::-1])[::-1]
    held: list[pa.Table] = []
    for first, stop in _groups([each.rows for each in index]):
        with store.reading() as connection:
            chosen = sa.select(results.c.parquet).where(results.c.id.in_([each.id for each in index[first:stop]]))
            part = joined([*held, *map(unpacked, connection.scalars(chosen.order_by(results.c.id)))])
        part = revised(table, part.filter(wanted) if len(conditions) > 2 else part)
        if table.key and stop < len(index):
            final = part["time"].to_numpy() < open_from[stop] if "time" in table.key else np.zeros(len(part), bool)
            part, held = part.filter(final), [part.filter(~final)]
        if len(part):
            yield part


def read_table(
    store: Store, run_id: str, table: Table, from_s: float | None = None, to_s: float | None = None
) -> pa.Table:
    parts = list(read_parts(store, run_id, table, from_s, to_s))
    return joined(parts) if parts else pa.table({name: pa.array([], pa.float64()) for name in table.columns})


def latest_s(store: Store, run_id: str, table: Table) -> float | None:
    """The latest `time` in a table."""
    with store.reading() as connection:
        query = sa.select(sa.func.max(results.c.last_s)).where(results.c.run_id == run_id, results.c.name == table.name)
        latest: float | None = connection.scalar(query)
    return latest


def joined(parts: Iterable[pa.Table]) -> pa.Table:
    return pa.concat_tables(parts, promote_options="permissive")


def revised(table: Table, part: pa.Table) -> pa.Table:
    """The last row for each key, in an order that does not depend on how the rows were cut into parts."""
    if not table.key:
        return part
    keys = part.select(sorted(table.key, key=lambda name: name != "time")).to_pandas()
    last = keys[~keys.duplicated(keep="last")]
    return part.take(last.sort_values(list(keys.columns)).index.to_numpy())


def _groups(sizes: list[int], most_parts: int = 500) -> Iterator[tuple[int, int]]:
    """Ranges of stored parts to read at once. A live run writes many small ones."""
    first = rows = 0
    for stop, size in enumerate(sizes, 1):
        rows += size
        if rows >= PART_ROWS / 2 or stop - first == most_parts or stop == len(sizes):
            yield first, stop
            first, rows = stop, 0


def _copied(values: Any) -> Array:
    array = np.array(values)
    return array.astype(object) if array.dtype.kind == "U" else array


def _joined(name: str, pieces: tuple[Array, ...], sizes: list[int]) -> pa.Array:
    if any(piece.ndim for piece in pieces):
        values = np.concatenate([each if each.ndim else each.repeat(n) for each, n in zip(pieces, sizes, strict=True)])
    else:
        values = np.stack(pieces).repeat(sizes)
    if values.dtype.kind == "f":
        values = values.astype(float).round(_DECIMALS.get(name.rpartition("_")[2], _OTHER_DECIMALS)) + 0.0
    array = pa.array(values, from_pandas=True)
    return pa.nulls(len(array)) if name != "time" and array.null_count == len(array) else array  # joins any type
