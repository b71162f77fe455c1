"""Tables of measurements. Each sensor plugin has one, made from the columns that it declares."""

from __future__ import annotations

import hashlib
import io
import json
import re
from collections.abc import Sequence
from contextlib import closing
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import sqlalchemy as sa

from roadfuse.core.contracts.sensor import Column
from roadfuse.db import schema
from roadfuse.networks.arrays import Array

_SQL_TYPES: dict[str, Any] = {"number": sa.Double, "time": sa.Double, "device": sa.BigInteger}  # else text
_DTYPES = {"number": float, "time": float, "device": np.int64}
_IDS_PER_QUERY = 500
_VALUES_PER_INSERT = 999  # the most that any SQLite allows; a statement for each row takes twice as long


class RowTable:
    """`columns` gives each column's type by name. Rows go in and out through the driver, for speed."""

    def __init__(self, name: str, columns: dict[str, str]) -> None:
        self.name, self.columns = name, columns

    @classmethod
    def of(cls, connection: sa.Connection, sensor: str, declared: Sequence[Column]) -> Self:
        """The sensor's table, made if need be. Hold the schema lock."""
        pairs = [[column.name, column.type] for column in declared]
        known = connection.execute(sa.select(schema.row_tables)).all()
        if name := next((each.name for each in known if (each.sensor, each.columns) == (sensor, pairs)), None):
            return cls(name, dict(pairs))
        name = "measurements_" + re.sub(r"[^a-z0-9]+", "_", sensor.lower())[:24]
        if name in {each.name for each in known}:  # the plugin has changed its columns
            name += "_" + hashlib.sha256(json.dumps([sensor, pairs]).encode()).hexdigest()[:8]
        table = cls(name, dict(pairs))
        table.sql.create(connection)
        connection.execute(schema.row_tables.insert().values(name=name, sensor=sensor, columns=pairs))
        return table

    @cached_property
    def sql(self) -> sa.Table:
        columns = (sa.Column(name, _SQL_TYPES.get(kind, sa.Text)) for name, kind in self.columns.items())
        owner = sa.Column("roadfuse_batch", sa.Integer, nullable=False, index=True)
        return sa.Table(self.name, sa.MetaData(), owner, *columns)

    def named(self, kind: str) -> list[str]:
        return [name for name in self.columns if self.columns[name] == kind]

    def fingerprints(self, table: pd.DataFrame) -> Array:
        """A 64-bit hash of each row, the same before and after storing."""
        hashes = np.zeros(len(table), np.uint64)
        for name, kind in self.columns.items():
            if kind in _DTYPES:
                values = table[name].to_numpy(_DTYPES[kind])
                part = pd.util.hash_array(
                    values if kind == "device" else np.where(np.isnan(values), np.nan, values + 0)
                )
            else:
                codes, texts = pd.factorize(table[name])
                part = pd.util.hash_array(np.asarray(texts, object), categorize=False)[codes]
            hashes = pd.util.hash_array(hashes ^ part)
        return hashes

    def insert(self, connection: sa.Connection, batch_id: int, table: pd.DataFrame) -> None:
        quote = connection.dialect.identifier_preparer.quote
        target = f"{quote(self.name)} ({', '.join(quote(column.name) for column in self.sql.columns)})"
        with closing(connection.connection.cursor()) as cursor:
            if connection.dialect.name == "sqlite":  # which stores NaN as NULL
                cells, row = table[list(self.columns)].to_numpy(object), f"({batch_id:d}{', ?' * len(self.columns)})"
                size = max(_VALUES_PER_INSERT // len(self.columns), 1)
                for rows in (cells[first : first + size] for first in range(0, len(cells), size)):
                    cursor.execute(f"INSERT INTO {target} VALUES {', '.join([row] * len(rows))}", rows.ravel().tolist())
                return
            arrays = [np.full(len(table), batch_id), *(pa.array(table[name]) for name in self.columns)]
            text = io.BytesIO()
            pyarrow.csv.write_csv(
                pa.table(arrays, self.sql.columns.keys()), text, pyarrow.csv.WriteOptions(include_header=False)
            )
            with cursor.copy(f"COPY {target} FROM STDIN (FORMAT csv)") as copy:
                copy.write(text.getbuffer())

    def read(self, connection: sa.Connection, batch_ids: Sequence[int], *only: sa.ColumnElement[bool]) -> pd.DataFrame:
        record = np.dtype([("", _DTYPES.get(kind, object)) for kind in self.columns.values()])
        parts = [np.empty(0, record)]
        for first in range(0, len(batch_ids), _IDS_PER_QUERY):
            chosen = self.sql.c["roadfuse_batch"].in_(batch_ids[first : first + _IDS_PER_QUERY])
            with closing(connection.execute(sa.select(*list(self.sql.columns)[1:]).where(chosen, *only))) as result:
                parts.append(np.fromiter(cast(Any, result.cursor), record))
        columns = (np.concatenate([part[field] for part in parts]) for field in record.names or ())
        return pd.DataFrame(
            {name: pd.Series(values, dtype=values.dtype) for name, values in zip(self.columns, columns, strict=True)}
        )
