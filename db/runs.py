"""The record of each run: all that is needed to do it again."""

from __future__ import annotations

import hashlib
import json
import re
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import pandas as pd
import sqlalchemy as sa

from roadfuse.core.config import Deployment
from roadfuse.core.ledger import COLUMNS
from roadfuse.core.results import Table
from roadfuse.db import schema
from roadfuse.db.feeds import Feed
from roadfuse.db.parquet import packed, unpacked
from roadfuse.db.schema import runs
from roadfuse.db.store import Store, row_id
from roadfuse.networks.errors import InputError, suggestion
from roadfuse.networks.network import Network

_SENSOR_COLUMNS = ["sensor_id", "link_id", "offset_m"]


@dataclass(frozen=True)
class RunRecord:
    """A row of `runs`."""

    id: str
    status: str
    created_at: datetime
    finished_at: datetime | None
    rerun_of: str | None
    feed: Feed
    configuration: dict[str, Any]
    versions: dict[str, Any]
    start_s: float | None
    end_s: float | None
    tables: dict[str, Table]
    notes: list[str]
    error: str | None


def create_run(
    store: Store,
    deployment: Deployment,
    network: Network,
    sensors: pd.DataFrame,
    versions: Mapping[str, Any],
    *,
    status: str = "unfinished",
    rerun_of: str | None = None,
    feed: Feed | None = None,
) -> str:
    """Record a new run, which sees its own deliveries unless it is given another's `feed`."""
    now = datetime.now(UTC)
    run_id = f"{now:%Y%m%d}-{secrets.token_hex(4)}"
    feed = feed or Feed(run_id)
    with store.writing("schema") as connection:
        insert = runs.insert().values(
            id=run_id,
            status=status,
            created_at=now,
            rerun_of=rerun_of,
            feed_run_id=feed.run_id,
            last_delivery_id=feed.last_delivery_id,
            tables=[],
            notes=[],
            **_setup(connection, deployment, network, versions),
        )
        connection.execute(insert)
        _replace(connection, schema.sensors, run_id, sensors[_SENSOR_COLUMNS])
    return run_id


def reconfigure_run(
    store: Store,
    run_id: str,
    deployment: Deployment,
    network: Network,
    sensors: pd.DataFrame,
    versions: Mapping[str, Any],
) -> None:
    """For a live run that goes on under other settings."""
    with store.writing("schema") as connection:
        update_run(connection, run_id, **_setup(connection, deployment, network, versions))
        _replace(connection, schema.sensors, run_id, sensors[_SENSOR_COLUMNS])


def recorded(deployment: Deployment) -> dict[str, Any]:
    """The settings as they are stored: resolved, and with no password in a file's `url`."""

    def masked(value: Any, key: str = "") -> Any:
        if isinstance(value, dict):
            return {name: masked(each, name) for name, each in value.items()}
        if isinstance(value, list):
            return [masked(each) for each in value]
        if key == "url" and isinstance(value, str):
            return re.sub(r"(://[^:/@]*:).*@", r"\1***@", value).partition("?")[0]
        return value

    return dict(masked(deployment.model_dump(mode="json")))


def update_run(connection: sa.Connection, run_id: str, **values: Any) -> None:
    if "tables" in values:
        values["tables"] = [[table.name, table.columns, table.key] for table in values["tables"]]
    connection.execute(runs.update().where(runs.c.id == run_id).values(**values))


def save_priors(connection: sa.Connection, run_id: str, priors: Mapping[str, pd.DataFrame]) -> None:
    blobs = pd.DataFrame({"name": list(priors), "parquet": [packed(table) for table in priors.values()]}, dtype=object)
    _replace(connection, schema.priors, run_id, blobs)


def save_ledger(connection: sa.Connection, run_id: str, lines: pd.DataFrame) -> None:
    _replace(connection, schema.ledger, run_id, lines)


def get_run(store: Store, run_id: str) -> RunRecord:
    with store.reading() as connection:
        if found := connection.execute(sa.select(runs).where(runs.c.id == run_id)).first():
            return _record(found)
        hint = suggestion(run_id, connection.scalars(sa.select(runs.c.id)))
    raise InputError(f"{store.name}: no run has the id {run_id!r}{hint}")


def all_runs(store: Store, deployment: str | None = None, status: str | None = None) -> list[RunRecord]:
    """Oldest first."""
    query = sa.select(runs).join(schema.deployments).order_by(runs.c.created_at)
    query = query if deployment is None else query.where(schema.deployments.c.name == deployment)
    with store.reading() as connection:
        return [_record(row) for row in connection.execute(query.where(runs.c.status == status) if status else query)]


def network_of(store: Store, run_id: str) -> Network:
    with store.reading() as connection:
        query = sa.select(schema.networks.c.content).join(runs).where(runs.c.id == run_id)
        return Network.from_dict(connection.execute(query).scalar_one())


def sensors_of(store: Store, run_id: str) -> pd.DataFrame:
    table = _rows_of(store, schema.sensors, run_id, _SENSOR_COLUMNS).astype({"offset_m": float})
    return table.sort_values("sensor_id", ignore_index=True)


def priors_of(store: Store, run_id: str) -> dict[str, pd.DataFrame]:
    blobs = _rows_of(store, schema.priors, run_id, ["name", "parquet"])
    return {name: unpacked(data).to_pandas() for name, data in blobs.itertuples(index=False)}


def ledger_of(store: Store, run_id: str) -> pd.DataFrame:
    return _rows_of(store, schema.ledger, run_id, COLUMNS).astype({"rows": int}).sort_values(COLUMNS, ignore_index=True)


def _setup(
    connection: sa.Connection, deployment: Deployment, network: Network, versions: Mapping[str, Any]
) -> dict[str, Any]:
    content = network.to_dict()
    digest = hashlib.sha256(json.dumps(content).encode()).hexdigest()
    return {
        "deployment_id": row_id(connection, schema.deployments, {"name": deployment.name}),
        "network_id": row_id(connection, schema.networks, {"digest": digest}, content=content),
        "configuration": recorded(deployment),
        "versions": dict(versions),
    }


def _replace(connection: sa.Connection, table: sa.Table, run_id: str, rows: pd.DataFrame) -> None:
    connection.execute(table.delete().where(table.c.run_id == run_id))
    if len(rows):
        connection.execute(table.insert(), rows.assign(run_id=run_id).to_dict("records"))


def _rows_of(store: Store, table: sa.Table, run_id: str, names: list[str]) -> pd.DataFrame:
    with store.reading() as connection:
        found = connection.execute(sa.select(*(table.c[name] for name in names)).where(table.c.run_id == run_id))
        return pd.DataFrame(found.all(), columns=names)


def _record(row: sa.Row[Any]) -> RunRecord:
    values = {name: value for name, value in row._asdict().items() if name in RunRecord.__dataclass_fields__}
    values["tables"] = {name: Table(name, tuple(columns), tuple(key)) for name, columns, key in row.tables}
    return RunRecord(**values, feed=Feed(row.feed_run_id, row.last_delivery_id))
