"""From a feed's rows to measurements."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pandas as pd

from roadfuse.core.contracts.plugin import Plugin
from roadfuse.core.measurements import Measurements, Readings
from roadfuse.networks.arrays import Array

if TYPE_CHECKING:
    from roadfuse.core.ledger import Ledger
    from roadfuse.core.site import Site


@dataclass(frozen=True)
class Column:
    """A column of a feed's clean form.

    In a clean table a `number` is a float (NaN: missing), a `time` is float seconds since the epoch, `text` and
    `sensor` (the id of a listed sensor) are strings ("": missing), and a `device` is an id as text until it is
    stored and an int64 pseudonym from then on. A `required` column must be there, with a value in each row.
    """

    name: str
    type: Literal["number", "time", "text", "sensor", "device"] = "number"
    required: bool = False
    low: float = -np.inf
    high: float = np.inf


SENSOR_ID = Column("sensor_id", "sensor", required=True)
TIME = Column("time", "time", required=True)
DURATION = Column("duration_s", required=True, low=1e-3, high=86_400)
DEVICE_ID = Column("device_id", "device", required=True)


@dataclass(frozen=True)
class Rows:
    """A batch of one source's clean rows, with every declared column. All name listed sensors."""

    table: pd.DataFrame
    row: Array
    source: int
    site: Site
    ledger: Ledger

    def __getitem__(self, column: str) -> Array:
        return np.asarray(self.table[column])

    def sensors(self, column: str = "sensor_id") -> Array:
        codes, names = self.table[column].array.factorize(use_na_sentinel=False)
        return np.asarray(self.site.sensor_ids.get_indexer(pd.Index(names, object))[codes])

    def readings(self, quantity: str, value: Array, sd: Any = np.nan, samples: Any = np.nan) -> Measurements:
        """One reading for each row, at its sensor and time. A NaN value is missing and gives none."""
        if not np.isfinite(np.asarray(value, float)).any():
            return Measurements({quantity: Readings.empty()})
        sensor = self.sensors()
        readings = Readings.of(
            row=self.row,
            source=self.source,
            time_s=self["time"],
            duration_s=np.nan_to_num(self["duration_s"]) if "duration_s" in self.table else 0.0,
            sensor=sensor,
            link=self.site.sensor_link[sensor],
            offset_m=self.site.sensor_offset_m[sensor],
            value=value,
            sd=sd,
            samples=samples,
        )
        return Measurements({quantity: readings[np.isfinite(readings.value)]})


class Sensor(Plugin):
    """Turns a feed's rows into measurements. Its settings are the further keys of a `[[sources]]` table."""

    kind = "sensor"
    columns: ClassVar[tuple[Column, ...]]
    needs: ClassVar[tuple[tuple[str, ...], ...]] = ()  # a feed must have all the columns of one of these groups

    @abstractmethod
    def measure(self, rows: Rows) -> Measurements:
        """Each row is taken alone, so that batches may be cut anywhere."""


class Matcher(Plugin):
    """Follows devices over time, turning sightings or fixes into traversals and readings."""

    kind = "matcher"

    def __init__(self, settings: Any, site: Site, ledger: Ledger) -> None:
        super().__init__(settings)
        self.site, self.ledger = site, ledger

    @abstractmethod
    def match(self, batch: Measurements, end_s: float) -> Measurements:
        """What follows from the measurements of the interval up to `end_s`. Gives the rows it reads their fate."""
