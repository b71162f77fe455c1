"""Observation models: what a measurement should read in given traffic."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from roadfuse.core.contracts.plugin import Plugin
from roadfuse.networks.arrays import Array

if TYPE_CHECKING:
    from roadfuse.core.measurements import Readings
    from roadfuse.networks.cells import Cells

CRAWL_KMH = 3.0  # slower traffic counts as this fast wherever speed divides
SPEED_OFFSET_KMH = 18.0  # in a queue, speed plus the wave speed is inversely proportional to density
FLOW_OFFSET_VPH = 300.0


def jam_share(speed_kmh: Array, free_speed_kmh: Array | float) -> Array:
    """From 0 in free flow to 1 in a queue, changing over at about 72 % of the free speed."""
    return np.asarray(0.5 - 0.5 * np.tanh(8 * (speed_kmh / free_speed_kmh - 0.72)))


class Traffic(ABC):
    """A batch of possible traffic, as means by cell and interval. Age 0 is the interval that ends at `end_s`.

    The fields take ages and cells, one pair for each value wanted, and give one column for each of the batch.
    """

    cells: Cells
    end_s: float
    interval_s: float
    window: int  # ages are below this
    free_speed_kmh: Array  # the best estimate, by cell

    @abstractmethod
    def speed_kmh(self, ages: Array, cells: Array) -> Array: ...

    @abstractmethod
    def flow_vph(self, ages: Array, cells: Array) -> Array: ...

    def density_vpkm(self, ages: Array, cells: Array) -> Array:
        return np.asarray(self.flow_vph(ages, cells) / np.maximum(self.speed_kmh(ages, cells), CRAWL_KMH))

    def age(self, time_s: Array) -> Array:
        """The intervals that hold some times, as far as the window goes."""
        ages = np.ceil((self.end_s - time_s) / self.interval_s) - 1
        return np.asarray(np.minimum(np.maximum(ages, 0), self.window - 1), np.int64)

    def at(self, field: Callable[[Array, Array], Array], readings: Readings) -> Array:
        """The mean of a field, such as `traffic.speed_kmh`, at each reading's place and over its time."""
        left, right, share = self.cells.around(readings.link, readings.offset_m)
        oldest, newest = self.age(readings.time_s), self.age(readings.known_s - 5e-4)
        count = len(readings)

        def between_cells(ages: Array) -> Array:
            both = field(np.concatenate([ages, ages]), np.concatenate([left, right]))
            return np.asarray(both[:count] + share[:, None].astype(both.dtype) * (both[count:] - both[:count]))

        total, intervals = between_cells(newest), oldest - newest + 1
        for back in range(1, int(intervals.max(initial=0))):
            total = total + (back < intervals)[:, None] * between_cells(np.minimum(newest + back, oldest))
        return np.asarray(total / intervals[:, None].astype(total.dtype))


@dataclass(frozen=True)
class Observation:
    """Values with their errors, and `expect`, which gives what they should read for a batch of traffic.

    With an `offset`, they are compared as log(value + offset), which suits errors that grow with the value.
    Each belongs to a `cell`, or to a stretch of `span_m` around it.
    """

    value: Array
    sd: Array
    expect: Callable[[Traffic], Array]
    cell: Array
    offset: float | None = None
    span_m: Array | float = 0.0


class ObservationModel(Plugin):
    """Explains readings of the quantity that it is named after, or traversals."""

    kind = "observation"
    of_trips: ClassVar[bool] = False  # it explains traversals

    @abstractmethod
    def observe(self, measured: Any, traffic: Traffic) -> Observation:
        """`measured` are `Readings` or `Traversals`. `traffic` is the best estimate before them, a batch of one."""
