"""Measurements as columns. Times are seconds since the epoch; links, sensors and sources are indices into the site."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np

from roadfuse.core.memory import Record
from roadfuse.networks.arrays import Array

NO_SENSOR = -1
BLANK = "blank"  # the quantity of a fixed sensor's row that holds no value; only alarm rules have a use for it
INSTANT_S = 1e-3  # an instant on an interval's edge belongs to the interval that starts there
_WHOLE_NUMBERS = {"row", "source", "sensor", "to_sensor", "link", "to_link", "device"}


def known_s(time_s: Array, duration_s: Array | float = 0.0) -> Array:
    """When a row could first have been known."""
    return np.asarray(time_s + np.maximum(duration_s, INSTANT_S))


@dataclass(frozen=True)
class Columns(Record):
    """Arrays of one length. `row` is the ledger's number for the input row that a measurement came from."""

    row: Array
    source: Array
    time_s: Array
    duration_s: Array

    defaults: ClassVar[dict[str, Any]] = {"row": -1, "source": 0, "duration_s": 0.0}

    @classmethod
    def of(cls, **columns: Any) -> Self:
        """Build from arrays and single values, with defaults for what is left out."""
        values = cls.defaults | columns
        arrays = np.broadcast_arrays(*(np.atleast_1d(value) for value in values.values()))
        typed = zip(values, arrays, strict=True)
        return cls(**{name: array.astype(np.int64 if name in _WHOLE_NUMBERS else float) for name, array in typed})

    @classmethod
    @cache
    def empty(cls) -> Self:
        names = (name for name in cls.__dataclass_fields__ if name != "defaults")
        return cls(**{name: np.empty(0, np.int64 if name in _WHOLE_NUMBERS else float) for name in names})

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        parts = [part for part in parts if len(part.time_s)]
        if len(parts) <= 1:
            return parts[0] if parts else cls.empty()
        return cls._holding({name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])})

    @classmethod
    def _holding(cls, columns: dict[str, Array]) -> Self:
        """A frozen dataclass's constructor takes longer than slicing all its columns."""
        built = object.__new__(cls)
        vars(built).update(columns)
        return built

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, index: Array | slice) -> Self:
        return self._holding({name: column[index] for name, column in vars(self).items()})

    def but(self, **columns: Array) -> Self:
        """A copy with some columns replaced."""
        return replace(self, **columns)

    @property
    def known_s(self) -> Array:
        return known_s(self.time_s, self.duration_s)

    def ordered(self) -> Self:
        """Sorted by when each was known, then by content, so that the order of arrival changes nothing."""
        content = [column for name, column in vars(self).items() if name not in ("row", "device")]
        return self[np.lexsort([*content[::-1], self.known_s])] if len(self) > 1 else self


@dataclass(frozen=True)
class Readings(Columns):
    """Values of one quantity at points, each a mean from `time_s` over `duration_s` (0 for an instant).

    `sd` is the sensor's own error, or NaN to leave it to the observation model. `samples` is the number of vehicles
    behind the value. `doubt` is relative variance that screening has added.
    """

    sensor: Array
    link: Array
    offset_m: Array
    value: Array
    sd: Array
    samples: Array
    doubt: Array

    defaults: ClassVar = Columns.defaults | {"sensor": NO_SENSOR, "sd": np.nan, "samples": np.nan, "doubt": 0.0}


@dataclass(frozen=True)
class Traversals(Columns):
    """Trips by the quickest way between two places, leaving at `time_s` and taking `duration_s`.

    Each stands for `samples` vehicles. `sd` is the error in seconds, or NaN to leave it to the observation model.
    """

    sensor: Array
    link: Array
    offset_m: Array
    to_sensor: Array
    to_link: Array
    to_offset_m: Array
    samples: Array
    sd: Array

    defaults: ClassVar = Columns.defaults | {"sensor": NO_SENSOR, "to_sensor": NO_SENSOR, "samples": 1.0, "sd": np.nan}


@dataclass(frozen=True)
class Sightings(Columns):
    """Devices seen at readers. `device` is a pseudonym: no result may depend on its value or order."""

    sensor: Array
    device: Array


@dataclass(frozen=True)
class Fixes(Columns):
    """Positions of devices: `lon` and `lat`, or else `link` (otherwise -1) and `offset_m`."""

    device: Array
    lon: Array
    lat: Array
    link: Array
    offset_m: Array
    speed_kmh: Array

    defaults: ClassVar = (
        Columns.defaults | {"link": -1} | dict.fromkeys(("lon", "lat", "offset_m", "speed_kmh"), np.nan)
    )


@dataclass(frozen=True)
class Measurements(Record):
    """A batch of every kind. `readings` are keyed by quantity, which names the observation model that explains them.

    Built in are `flow` (veh/h), `speed` (space mean, km/h), `spot-speed` (arithmetic mean of passing vehicles,
    km/h), `occupancy` (0 to 1) and `density` (veh/km). Flow and density are totals over all lanes.
    """

    readings: dict[str, Readings] = field(default_factory=dict)
    traversals: Traversals = field(default_factory=Traversals.empty)
    sightings: Sightings = field(default_factory=Sightings.empty)
    fixes: Fixes = field(default_factory=Fixes.empty)

    @classmethod
    def join(cls, batches: Sequence[Measurements]) -> Measurements:
        quantities = sorted({quantity for batch in batches for quantity in batch.readings})
        return cls(
            {name: Readings.join([b.readings[name] for b in batches if name in b.readings]) for name in quantities},
            Traversals.join([batch.traversals for batch in batches]),
            Sightings.join([batch.sightings for batch in batches]),
            Fixes.join([batch.fixes for batch in batches]),
        )

    def __add__(self, other: Measurements) -> Measurements:
        return self.join([self, other])

    def __iter__(self) -> Iterator[Columns]:
        return iter([*self.readings.values(), self.traversals, self.sightings, self.fixes])

    def of(self, quantity: str) -> Readings:
        return self.readings[quantity] if quantity in self.readings else Readings.empty()

    def but(self, **kinds: Any) -> Measurements:
        return Measurements(**vars(self) | kinds)

    def apply(self, change: Callable[[Any], Any]) -> Measurements:
        """The batch with `change` applied to the columns of each kind that has any. Emptied quantities are left out."""
        readings = {quantity: kept for quantity, each in self.readings.items() if len((kept := change(each)).time_s)}
        others = [change(kind) if len(kind.time_s) else kind for kind in (self.traversals, self.sightings, self.fixes)]
        return Measurements(readings, *others)  # type: ignore[arg-type]
