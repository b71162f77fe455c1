"""A run as the report's sections see it."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import datetime
from functools import cached_property
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa

from roadfuse.core.config import Deployment
from roadfuse.core.registry import Registry
from roadfuse.core.settings import validated
from roadfuse.core.site import Site
from roadfuse.db import results, runs
from roadfuse.db.store import Store
from roadfuse.networks.arrays import Array


class ReportData:
    """With `window_s`, only that much of the run's end. Times in tables are seconds since the epoch.

    Times are shown at the UTC offset of the run's end throughout, so that no axis folds over when clocks go back.
    """

    def __init__(self, store: Store, run_id: str, window_s: float | None = None) -> None:
        self.store, self.record = store, runs.get_run(store, run_id)
        self.deployment = validated(Deployment, self.record.configuration)
        self.start_s = self.record.start_s or 0.0
        self.end_s = self.record.end_s or self.start_s
        self._from_s = None if window_s is None else self.end_s - window_s
        self.start_s = max(self.start_s, self._from_s or self.start_s)
        end = datetime.fromtimestamp(self.end_s, ZoneInfo(self.deployment.timezone))
        self.offset_s = int(end.replace(tzinfo=ZoneInfo("UTC")).timestamp() - end.timestamp())
        self.time_title = f"Time (UTC{end.isoformat()[-6:]})"
        self.shared: dict[str, Any] = {}  # what one section has worked out and another needs

    @cached_property
    def site(self) -> Site:
        """The network, sensors, routes, corridors and priors."""
        stored = (self.store, self.record.id)
        network, sensors, priors = runs.network_of(*stored), runs.sensors_of(*stored), runs.priors_of(*stored)
        return Site(self.deployment, network, sensors, Registry(), self.start_s, priors)

    @cached_property
    def ledger(self) -> pd.DataFrame:
        return runs.ledger_of(self.store, self.record.id)

    def has(self, name: str) -> bool:
        return name in self.record.tables

    def parts(self, name: str, from_s: float | None = None) -> Iterator[pa.Table]:
        """A table piece by piece, for those too large to hold. Nothing where the run has no such table."""
        if self.has(name):
            since_s = self._from_s if from_s is None else from_s
            yield from results.read_parts(self.store, self.record.id, self.record.tables[name], since_s)

    def table(self, name: str, from_s: float | None = None) -> pd.DataFrame:
        """A whole table; empty where the run has none."""
        parts = list(self.parts(name, from_s))
        if not parts:
            return pd.DataFrame(columns=list(self.record.tables[name].columns) if self.has(name) else [])
        return numeric(results.joined(parts)).to_pandas()

    def clock(self, seconds: Any) -> Array:
        """Texts for a plot's time axis."""
        local = np.round(np.asarray(seconds, float) + self.offset_s).astype("datetime64[s]")
        return np.asarray(np.datetime_as_string(local))

    def moment(self, seconds: float) -> str:
        """A time for a table or a sentence."""
        return "" if pd.isna(seconds) else str(self.clock(seconds)).replace("T", " ")[:16]


def floats(part: pa.Table, name: str) -> Array:
    """A column, with NaN where it has no value."""
    return np.asarray(part[name].cast(pa.float64()).to_numpy())


def coded(texts: pa.ChunkedArray | pd.Series) -> tuple[list[str | None], Array]:
    """The distinct texts, and each row's place among them."""
    column = pa.chunked_array([texts]) if isinstance(texts, pd.Series) else texts
    codes = column.dictionary_encode().combine_chunks()
    return [*codes.dictionary.to_pylist(), None], codes.indices.fill_null(len(codes.dictionary)).to_numpy()


def numeric(part: pa.Table) -> pa.Table:
    """Columns with no value at all as NaN."""
    return part.cast(pa.schema((f.name, pa.float64() if pa.types.is_null(f.type) else f.type) for f in part.schema))
