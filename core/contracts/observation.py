"""Observation models: what a measurement should read in given traffic."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from roadfuse.core.contracts.plugin import Plugin
from roadfuse.core.measurements import INSTANT_S, Readings
from roadfuse.networks.arrays import Array

if TYPE_CHECKING:
    from roadfuse.networks.cells import Cells

CRAWL_KMH = 3.0  # slower traffic counts as this fast wherever speed divides
SPEED_OFFSET_KMH = 18.0  # in a queue, speed plus the wave speed is inversely proportional to density
FLOW_OFFSET_VPH = 300.0


def jam_share(speed_kmh: Any, free_speed_kmh: Any) -> Any:
    """From 0 in free flow to 1 in a queue, changing over at about 72 % of the free speed."""
    return 0.5 - 0.5 * np.tanh(8 * (speed_kmh / free_speed_kmh - 0.72))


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
        return _ages(self.end_s - time_s, self.interval_s, self.window)

    def at(self, field: Callable[[Array, Array], Array], readings: Readings) -> Array:
        """The mean of a field, such as `traffic.speed_kmh`, at each reading's place and over its time."""
        when = (self.end_s - readings.time_s, readings.duration_s)
        seen = stencil(self.cells, self.interval_s, self.window, readings.link, readings.offset_m, *when)
        values = field(seen.ages, seen.cells)
        return np.asarray(
            np.add.reduceat(values * seen.weights[:, None], seen.starts[:-1]), np.result_type(values, 1.0)
        )


class Stencil(NamedTuple):
    """The ages and cells that some readings see, and their weights. `starts` says where each reading's begin."""

    ages: Array
    cells: Array
    weights: Array
    starts: Array


def stencil(
    cells: Cells, interval_s: float, window: int, link: Array, offset_m: Array, ago_s: Array, duration_s: Array
) -> Stencil:
    left, right, share = cells.around(link, offset_m)
    ended_ago_s = ago_s - np.maximum(duration_s, INSTANT_S) + INSTANT_S / 2
    newest = _ages(ended_ago_s, interval_s, window)
    intervals = np.maximum(_ages(ago_s, interval_s, window) - newest, 0) + 1
    starts = np.concatenate([[0], np.cumsum(intervals)])
    owner = np.repeat(np.arange(len(link)), intervals)
    ages = newest[owner] + np.arange(len(owner)) - starts[owner]
    weights = (np.column_stack([1 - share, share]) / intervals[:, None])[owner].ravel()
    return Stencil(np.repeat(ages, 2), np.column_stack([left, right])[owner].ravel(), weights, 2 * starts)


def _ages(ago_s: Array, interval_s: float, window: int) -> Array:
    return np.asarray(np.minimum(np.maximum(np.ceil(ago_s / interval_s) - 1, 0), window - 1), np.int64)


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
