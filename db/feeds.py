"""Each source's rows, in batches by the hour, and the deliveries that say which batches a run was given.

A batch is known by its content. So a file loaded again, shuffled, or grown by a day adds only the hours that differ,
and a run never sees what an earlier version of its file held.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd
import sqlalchemy as sa

from roadfuse.core.contracts.sensor import Column
from roadfuse.core.ledger import COLUMNS, Fate
from roadfuse.core.loop import rows_known_s
from roadfuse.db import schema
from roadfuse.db.rows import RowTable
from roadfuse.db.schema import batches, delivered, deliveries
from roadfuse.db.store import Store, row_id
from roadfuse.networks.arrays import Array
from roadfuse.networks.errors import InputError, suggestion

HOUR_S = 3600
PURGE_REASON = "past the retention time"


@dataclass(frozen=True)
class Source:
    id: int
    name: str
    rows: RowTable

    def sensor_ids(self, table: pd.DataFrame) -> Array:
        """The sensor under which the ledger counts each row."""
        named = self.rows.named("sensor")
        return np.asarray(table[named[0]], object) if named else np.full(len(table), "", object)


@dataclass(frozen=True)
class Feed:
    """A run's deliveries, up to and with `last_delivery_id` (None: all)."""

    run_id: str
    last_delivery_id: int | None = None

    @property
    def condition(self) -> sa.ColumnElement[bool]:
        within = sa.true() if self.last_delivery_id is None else deliveries.c.id <= self.last_delivery_id
        return sa.and_(deliveries.c.run_id == self.run_id, within)


def open_source(store: Store, deployment: str, name: str, sensor: str, columns: Sequence[Column]) -> Source:
    with store.writing("schema") as connection:
        rows = RowTable.of(connection, sensor, columns)
        owner = row_id(connection, schema.deployments, {"name": deployment})
        identity = {"deployment_id": owner, "name": name, "row_table": rows.name}
        return Source(row_id(connection, schema.sources, identity), name, rows)


def stored_sources(connection: sa.Connection, deployment: str | None = None) -> dict[int, Source]:
    query = sa.select(schema.sources, schema.row_tables.c["columns"]).join(schema.row_tables)
    if deployment is not None:
        query = query.join(schema.deployments).where(schema.deployments.c.name == deployment)
    found = connection.execute(query)
    return {each.id: Source(each.id, each.name, RowTable(each.row_table, dict(each.columns))) for each in found}


def by_hour(table: pd.DataFrame) -> Iterator[tuple[int, pd.DataFrame]]:
    """Rows by the hour in which they became known. An hour includes its end."""
    hours = np.ceil(rows_known_s(table) / HOUR_S).astype(np.int64) - 1
    yield from ((int(hour), rows) for hour, rows in table.groupby(hours))


def store_batch(
    connection: sa.Connection, source: Source, hour: int, table: pd.DataFrame, earlier: Feed | None = None
) -> tuple[int | None, Array]:
    """Store one hour's rows, less repeats and those that `earlier` holds. Hold the source's lock.

    Gives the batch's id (None if no row was new) and which rows were new.
    """
    prints, known = source.rows.fingerprints(table), rows_known_s(table)
    new = np.zeros(len(table), bool)
    new[np.unique(prints, return_index=True)[1]] = True
    if earlier:
        near = (batches.c.source_id == source.id, batches.c.hour == hour, batches.c.last_s >= float(known.min()))
        theirs = sa.exists().where(
            delivered.c.batch_id == batches.c.id,
            sa.select(deliveries.c.run_id)
            .where(deliveries.c.id == delivered.c.delivery_id)
            .correlate(delivered)
            .scalar_subquery()
            == earlier.run_id,
        )
        query = sa.select(batches.c.id).where(*near, batches.c.first_s <= float(table["time"].max()), theirs)
        if overlapping := connection.scalars(query).all():
            new &= ~np.isin(prints, source.rows.fingerprints(source.rows.read(connection, overlapping)))
    if not new.any():
        return None, new
    identity = {"source_id": source.id, "digest": hashlib.sha256(np.sort(prints[new]).tobytes()).hexdigest()[:32]}
    if (batch_id := connection.scalar(sa.select(batches.c.id).filter_by(**identity))) is None:
        table = table if new.all() else table[new]
        extent = {"first_s": float(table["time"].min()), "last_s": float(known[new].max())}
        insert = batches.insert().values(**identity, **extent, hour=hour, rows=len(table), purged=0)
        batch_id = connection.execute(insert.returning(batches.c.id)).scalar_one()
        source.rows.insert(connection, batch_id, table)
    return batch_id, new


def add_delivery(
    connection: sa.Connection,
    run_id: str,
    origin: str,
    source: Source | None = None,
    batch_ids: Iterable[int] = (),
    set_aside: Iterable[Sequence[Any]] = (),
    clock_s: float | None = None,
    more_follow: bool = False,
) -> int:
    insert = deliveries.insert().values(
        run_id=run_id,
        source_id=source and source.id,
        origin=origin,
        received_at=datetime.now(UTC),
        set_aside=list(set_aside),
        clock_s=clock_s,
        more_follow=more_follow,
    )
    delivery_id: int = connection.execute(insert.returning(deliveries.c.id)).scalar_one()
    if links := [{"delivery_id": delivery_id, "batch_id": batch_id} for batch_id in batch_ids]:
        connection.execute(delivered.insert(), links)
    return delivery_id


def batches_of(connection: sa.Connection, *conditions: sa.ColumnElement[bool]) -> pd.DataFrame:
    """The batches of the deliveries that meet the conditions, in order of time."""
    names = ["id", "source_id", "hour", "first_s", "last_s", "rows", "purged"]
    query = sa.select(*(batches.c[name] for name in names), deliveries.c.run_id, delivered.c.delivery_id)
    query = query.select_from(deliveries.join(delivered).join(batches)).where(*conditions)
    found = connection.execute(query.order_by(batches.c.hour, batches.c.id)).all()
    return pd.DataFrame(found, columns=[*names, "run_id", "delivery_id"])


def history(connection: sa.Connection, deployment: str, feed: Feed, from_s: float, to_s: float) -> pd.DataFrame:
    """The batches of a span of time. For each source and hour the latest run to have seen any has the last word."""
    runs = schema.runs
    trusted = sa.select(runs.c.id).join(schema.deployments).where(schema.deployments.c.name == deployment)
    trusted = trusted.where(runs.c.status.in_(["finished", "live"]))
    whose = sa.or_(deliveries.c.run_id.in_(trusted), feed.condition)
    found = batches_of(connection, whose, batches.c.hour >= int(from_s // HOUR_S), batches.c.last_s <= to_s)
    ranked = found.assign(own=found.run_id == feed.run_id).sort_values(["own", "delivery_id"])
    return ranked[ranked.run_id == ranked.groupby(["source_id", "hour"]).run_id.transform("last")]


def unstored_rows(connection: sa.Connection, feed: Feed) -> pd.DataFrame:
    """Ledger lines for the rows that were read but are not in the store."""
    named = deliveries.join(schema.sources)
    query = sa.select(schema.sources.c.name, deliveries.c.set_aside).select_from(named).where(feed.condition)
    found = connection.execute(query.where(sa.cast(deliveries.c.set_aside, sa.Text) != "[]"))
    lines = [(name, *line) for name, set_aside in found for line in set_aside]
    purged = sa.select(schema.sources.c.name, sa.func.sum(batches.c.purged)).group_by(schema.sources.c.name)
    purged = purged.select_from(named.join(delivered).join(batches, batches.c.id == delivered.c.batch_id))
    for name, rows in connection.execute(purged.where(feed.condition, batches.c.purged > 0)):
        lines.append((name, "", Fate.PURGED.value, PURGE_REASON, int(rows)))
    return pd.DataFrame(lines, columns=COLUMNS)


def purge(store: Store, before_s: float, deployment: str | None = None) -> dict[str, int]:
    """Delete the rows before a time from every table with a device column. Gives their number by source."""
    with store.reading() as connection:
        names = connection.scalars(sa.select(schema.deployments.c.name)).all()
        if deployment is not None and deployment not in names:
            raise InputError(f"{store.name}: no deployment is named {deployment!r}{suggestion(deployment, names)}")
        sources = [each for each in stored_sources(connection, deployment).values() if each.rows.named("device")]
    counts = dict.fromkeys((source.name for source in sources), 0)
    for source in sources:
        old = (batches.c.source_id == source.id, batches.c.first_s < before_s, batches.c.purged < batches.c.rows)
        with store.reading() as connection:
            hours = connection.scalars(sa.select(batches.c.hour).where(*old).distinct()).all()
        for hour in hours:  # short transactions, so that a live server is not kept waiting
            with store.writing(f"source {source.id}") as connection:
                for batch_id in connection.scalars(sa.select(batches.c.id).where(*old, batches.c.hour == hour)).all():
                    counts[source.name] += _purge_batch(connection, source, batch_id, before_s)
    owners = sa.select(schema.runs.c.id).join(schema.deployments)
    owners = owners if deployment is None else owners.where(schema.deployments.c.name == deployment)
    with store.writing() as connection:  # a checkpoint holds the devices that were under way
        stale = (schema.checkpoints.c.clock_s < before_s, schema.checkpoints.c.run_id.in_(owners))
        connection.execute(schema.checkpoints.delete().where(*stale))
    if store.is_sqlite:
        with store.reading() as connection:
            connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)")
    return counts


def _purge_batch(connection: sa.Connection, source: Source, batch_id: int, before_s: float) -> int:
    table = source.rows.sql
    gone = connection.execute(
        table.delete().where(table.c.roadfuse_batch == batch_id, table.c.time < before_s)
    ).rowcount
    if gone:
        marked = batches.update().values(digest=None, purged=batches.c.purged + gone)
        connection.execute(marked.where(batches.c.id == batch_id))
    return gone
