"""The store's fixed tables. A change here needs a migration. Measurements have tables of their own: see `rows`.

Columns that end in `_s` and mark a moment hold seconds since 1970-01-01 UTC.
"""

from __future__ import annotations

from datetime import UTC, datetime
from typing import Any

from sqlalchemy import (
    JSON,
    Boolean,
    CheckConstraint,
    Column,
    DateTime,
    Dialect,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    TypeDecorator,
    UniqueConstraint,
)

metadata = MetaData(
    naming_convention={
        "pk": "pk_%(table_name)s",
        "fk": "fk_%(table_name)s_%(column_0_name)s",
        "uq": "uq_%(table_name)s_%(column_0_name)s",
        "ix": "ix_%(table_name)s_%(column_0_name)s",
        "ck": "ck_%(table_name)s_%(constraint_name)s",
    }
)


class UtcTime(TypeDecorator[datetime]):
    """A moment that comes back in UTC, though SQLite keeps no time zone."""

    impl = DateTime(timezone=True)
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.astimezone(UTC)

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and (value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC))


def _required(name: str, *definition: Any) -> Column[Any]:
    return Column(name, *definition, nullable=False)


deployments = Table(
    "deployments",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("name", Text, nullable=False, unique=True),
)

networks = Table(
    "networks",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("digest", Text, nullable=False, unique=True),
    _required("content", JSON),  # nodes, links and movements
)

# The catalogue of measurement tables: one for each sensor plugin and set of columns that it has declared.
row_tables = Table(
    "row_tables",
    metadata,
    Column("name", Text, primary_key=True),
    _required("sensor", Text),
    _required("columns", JSON),  # [name, type] pairs
)

sources = Table(
    "sources",
    metadata,
    Column("id", Integer, primary_key=True),
    _required("deployment_id", Integer, ForeignKey("deployments.id")),
    _required("name", Text),
    _required("row_table", Text, ForeignKey("row_tables.name")),
    UniqueConstraint("deployment_id", "name", "row_table"),
)

# Distinct rows of one source that became known within one clock hour. Equal content is stored once.
batches = Table(
    "batches",
    metadata,
    Column("id", Integer, primary_key=True),
    _required("source_id", Integer, ForeignKey("sources.id")),
    Column("digest", Text),  # of the rows, in any order; empty once some are purged
    _required("hour", Integer),  # hours since 1970
    _required("first_s", Double),  # the earliest `time`
    _required("last_s", Double),  # when the last row became known
    _required("rows", Integer),  # as stored, purged ones included
    _required("purged", Integer),
    UniqueConstraint("source_id", "digest"),
    Index("ix_batches_hour", "source_id", "hour", "last_s"),
)

runs = Table(
    "runs",
    metadata,
    Column("id", Text, primary_key=True),
    _required("deployment_id", Integer, ForeignKey("deployments.id")),
    _required("network_id", Integer, ForeignKey("networks.id")),
    _required("status", Text),
    _required("created_at", UtcTime),
    Column("finished_at", UtcTime),
    Column("rerun_of", Text, ForeignKey("runs.id")),
    _required("feed_run_id", Text),  # it saw that run's deliveries,
    Column("last_delivery_id", Integer),  # up to this one (empty: all)
    _required("configuration", JSON),  # the deployment, resolved
    _required("versions", JSON),  # of roadfuse, its plugins and the numerical libraries
    Column("start_s", Double),
    Column("end_s", Double),  # for a live run: how far its results reach
    _required("tables", JSON),  # name, columns and key of each table of results
    _required("notes", JSON),
    Column("error", Text),
    CheckConstraint("status IN ('unfinished', 'finished', 'failed', 'live')", name="status"),
)

sensors = Table(
    "sensors",
    metadata,
    Column("run_id", Text, ForeignKey("runs.id"), primary_key=True),
    Column("sensor_id", Text, primary_key=True),
    _required("link_id", Text),
    _required("offset_m", Double),
)

priors = Table(
    "priors",
    metadata,
    Column("run_id", Text, ForeignKey("runs.id"), primary_key=True),
    Column("name", Text, primary_key=True),
    _required("parquet", LargeBinary),
)

# What a run was given, in order: a source's files, a posted batch, or (with no source) a tick of the live clock.
deliveries = Table(
    "deliveries",
    metadata,
    Column("id", Integer, primary_key=True),
    _required("run_id", Text, ForeignKey("runs.id")),
    Column("source_id", Integer, ForeignKey("sources.id")),
    _required("origin", Text),  # the file, or the way it came
    _required("received_at", UtcTime),
    _required("set_aside", JSON),  # [sensor_id, fate, reason, rows] of the rows that were not stored
    _required("more_follow", Boolean),  # the live clock waits for the next delivery
    Column("clock_s", Double),  # where a tick put the clock
    Index("ix_deliveries_run_id", "run_id", "id"),
)

delivered = Table(
    "delivered",
    metadata,
    Column("delivery_id", Integer, ForeignKey("deliveries.id"), primary_key=True),
    Column("batch_id", Integer, ForeignKey("batches.id"), primary_key=True, index=True),
)

results = Table(
    "results",
    metadata,
    Column("id", Integer, primary_key=True),  # a later part revises an earlier one
    _required("run_id", Text, ForeignKey("runs.id")),
    _required("name", Text),
    Column("first_s", Double),  # the range of the `time` column, where there is one
    Column("last_s", Double),
    _required("rows", Integer),
    _required("parquet", LargeBinary),
    Index("ix_results_run_id", "run_id", "name", "last_s"),
)

ledger = Table(
    "ledger",
    metadata,
    Column("run_id", Text, ForeignKey("runs.id"), nullable=False, index=True),
    _required("source", Text),
    _required("sensor_id", Text),
    _required("fate", Text),
    _required("reason", Text),
    _required("rows", Integer),
)

# The layers of a deployment's historic OD matrix: imported files and runs' estimates.
od_history = Table(
    "od_history",
    metadata,
    Column("id", Integer, primary_key=True),  # the order of blending
    _required("deployment_id", Integer, ForeignKey("deployments.id")),
    _required("day_type", Text),
    _required("source", Text),  # the file's name, or the run
    _required("weight", Double),  # against all the layers before it
    Column("estimated_from_s", Double),  # the start of an estimated day; empty for a file
    _required("parquet", LargeBinary),  # trips by pair and time of day
    CheckConstraint("weight > 0 AND weight <= 1", name="weight"),
)

checkpoints = Table(
    "checkpoints",
    metadata,
    Column("run_id", Text, ForeignKey("runs.id"), primary_key=True),
    _required("fingerprint", Text),  # of the settings and versions under which it can be used
    _required("start_s", Double),  # of the loop
    _required("clock_s", Double),
    _required("content", LargeBinary),
)
