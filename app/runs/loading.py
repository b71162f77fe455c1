"""From a reader's chunks to a delivery in the store."""

from __future__ import annotations

import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import sqlalchemy as sa

from roadfuse.core.config import Deployment
from roadfuse.core.inputs.reader import Chunk
from roadfuse.core.ledger import Fate
from roadfuse.core.registry import Registry
from roadfuse.db import feeds
from roadfuse.db.feeds import Feed, Source
from roadfuse.db.pseudonyms import Pseudonyms
from roadfuse.db.store import Store

NAMED_ROWS = 5  # unreadable rows that a warning names; the ledger counts all
MOST_REMARKS = 10  # a folder of a thousand files says the same of each
SPOOL_IN_MEMORY_BYTES = 16 << 20
ROWS_PER_TRANSACTION = 200_000  # about half a second, so that other writers get their turn


def open_sources(store: Store, deployment: Deployment, registry: Registry) -> dict[str, Source]:
    return {
        each.name: feeds.open_source(
            store, deployment.name, each.name, each.sensor, registry.get("sensor", each.sensor).columns
        )
        for each in deployment.sources
    }


@dataclass
class Receipt:
    """The account of one delivery, kept as it is read and stored."""

    source: Source
    rows_read: int = 0
    rows_stored: int = 0
    batch_ids: list[int] = field(default_factory=list)
    set_aside: Counter[tuple[str, str, str]] = field(default_factory=Counter)
    understood: dict[str, None] = field(default_factory=dict)  # formats, names and units, in order
    _assumed: dict[str, None] = field(default_factory=dict)
    _unreadable: list[str] = field(default_factory=list)

    def read(self, chunk: Chunk, pseudonyms: Pseudonyms) -> pd.DataFrame:
        """The chunk's clean rows, fit to store."""
        aside, rows = chunk.set_aside, self.source.rows
        self.rows_read += len(chunk.table) + len(aside)
        self._assumed |= dict.fromkeys(chunk.notes)
        if len(self.understood) < MOST_REMARKS:
            self.understood |= dict.fromkeys(chunk.understood)
        if len(aside):
            texts = (aside[name].fillna("").astype(str) for name in ("sensor_id", "fate", "reason"))
            self.set_aside.update(zip(*map(_without_nul, texts), strict=True))
            named = aside[aside.fate == Fate.UNREADABLE].head(NAMED_ROWS - len(self._unreadable))
            self._unreadable += [f"{row.file} line {row.line}: {row.reason}" for row in named.itertuples()]
        table = chunk.table[list(rows.columns)]
        changed = {name: _without_nul(table[name]) for name in rows.named("sensor") + rows.named("text")}
        return table.assign(**changed, **{name: pseudonyms.of(table[name]) for name in rows.named("device")})

    def store(self, connection: sa.Connection, hour: int, table: pd.DataFrame, earlier: Feed | None = None) -> None:
        batch_id, new = feeds.store_batch(connection, self.source, hour, table, earlier)
        self.rows_stored += int(new.sum())
        if batch_id is not None:
            self.batch_ids.append(batch_id)
        if not new.all():
            for sensor_id, rows in Counter(self.source.sensor_ids(table[~new])).items():
                self.set_aside[sensor_id, Fate.DUPLICATE.value, "the same row was read before"] += rows

    def deliver(self, connection: sa.Connection, run_id: str, origin: str, *, more_follow: bool = False) -> int:
        lines: list[Any] = [(*line, rows) for line, rows in self.set_aside.items()]
        return feeds.add_delivery(connection, run_id, origin, self.source, self.batch_ids, lines, None, more_follow)

    def count(self, fate: Fate) -> int:
        return sum(rows for (_, theirs, _), rows in self.set_aside.items() if theirs == fate)

    @property
    def notes(self) -> list[str]:
        notes = list(self._assumed)
        if rows := self.count(Fate.UNREADABLE):
            named = "; ".join(self._unreadable) + ("; and more" if rows > len(self._unreadable) else "")
            notes.append(
                f"source {self.source.name!r}: {rows} of {self.rows_read} rows set aside as unreadable: {named}"
            )
        return notes


def load_feed(store: Store, run_id: str, source: Source, origin: str, chunks: Iterable[Chunk]) -> Receipt:
    """Store a feed of any size, whose rows may come in any order. Nothing is stored unless all of it can be read."""
    receipt, pseudonyms = Receipt(source), Pseudonyms()
    with tempfile.SpooledTemporaryFile(SPOOL_IN_MEMORY_BYTES) as spool:
        hours = sorted_into_hours((receipt.read(chunk, pseudonyms) for chunk in chunks), spool)
        for group in _transactions(hours):
            with store.writing(f"source {source.id}") as connection:
                for hour, table in group:
                    receipt.store(connection, hour, table)
    with store.writing() as connection:
        receipt.deliver(connection, run_id, origin)
    return receipt


def sorted_into_hours(tables: Iterable[pd.DataFrame], spool: IO[bytes]) -> Iterator[tuple[int, pd.DataFrame]]:
    """Rows by the hour in which they became known, by way of a scratch file, so that few are in memory at once."""
    places = defaultdict(list)
    for table in tables:
        for hour, rows in feeds.by_hour(table):
            piece, sink = pa.Table.from_pandas(rows, preserve_index=False, nthreads=1), pa.BufferOutputStream()
            with pa.ipc.new_stream(sink, piece.schema) as writer:
                writer.write_table(piece)
            places[hour].append((spool.tell(), spool.write(sink.getvalue())))
    for hour in sorted(places):
        pieces = []
        for offset, size in places[hour]:
            spool.seek(offset)
            pieces.append(pa.ipc.open_stream(spool.read(size)).read_all())
        yield hour, pa.concat_tables(pieces, promote_options="permissive").to_pandas(use_threads=False)


def _transactions(hours: Iterable[tuple[int, pd.DataFrame]]) -> Iterator[list[tuple[int, pd.DataFrame]]]:
    group, rows = [], 0
    for hour, table in hours:
        group.append((hour, table))
        if (rows := rows + len(table)) >= ROWS_PER_TRANSACTION:
            yield group
            group, rows = [], 0
    yield group


def _without_nul(texts: pd.Series) -> pd.Series:
    """PostgreSQL's text cannot hold that character."""
    return texts.str.replace("\0", "\ufffd") if any("\0" in text for text in texts.unique()) else texts
