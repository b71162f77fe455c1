"""Stored batches as the tables that a deployment's sensor plugins expect."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import sqlalchemy as sa

from roadfuse.core.contracts.sensor import SENSOR_ID, Sensor
from roadfuse.db.feeds import Source
from roadfuse.db.store import Store
from roadfuse.networks.errors import InputError

Conditions = Mapping[str, sa.ColumnElement[bool]]


def read_rows(
    store: Store,
    batches: pd.DataFrame,
    sources: Mapping[int, Source],
    sensors: Mapping[str, Sensor],
    only: Conditions | None = None,
) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each source's name and rows. Sources that the deployment no longer has are passed over.

    `only` has conditions on the `sensor_id` of some sources.
    """
    for source_id, batch_ids in batches.groupby("source_id").id:
        source = sources[source_id]
        if source.name in sensors:
            conditions = (
                [only[source.name]] if only and source.name in only and SENSOR_ID.name in source.rows.columns else []
            )
            with store.reading() as connection:
                table = source.rows.read(connection, batch_ids.tolist(), *conditions)
            if len(table):
                yield source.name, _conformed(source.name, table, sensors[source.name])


def _conformed(name: str, table: pd.DataFrame, sensor: Sensor) -> pd.DataFrame:
    """The plugin may have gained columns since the rows were stored."""
    for column in sensor.columns:
        if column.name not in table:
            if column.required or column.type == "device":
                raise InputError(f"sources.{name}.sensor: it needs {column.name!r}, which the stored rows do not have")
            table[column.name] = np.nan if column.type in ("number", "time") else ""
    return table
