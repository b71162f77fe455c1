"""From counts, sightings and history to trips by pair and departure interval."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from roadfuse.core.contracts.plugin import Plugin
from roadfuse.networks.arrays import Array

if TYPE_CHECKING:
    from roadfuse.core.measurements import Readings
    from roadfuse.core.od.entries import Entries
    from roadfuse.core.od.layout import Layout
    from roadfuse.core.od.tracker import Tracks
    from roadfuse.core.site import Site


@dataclass(frozen=True)
class Window:
    """What is known of the recent past. It is `intervals` long, and each interval is cut into slots of about 30 s.

    `entries` and `historic` (trips by pair, or None) have a row for each slot. `counts` are the flows at counters
    other than the entries'. The last `revisable` intervals can still be revised. The earlier ones are there for their
    vehicles: from `complete_s` on, every vehicle on the road left within the window. `ahead` is the historic matrix of
    each interval to forecast, or ones.
    """

    start_s: float
    interval_s: float
    intervals: int
    revisable: int
    complete_s: float
    entries: Entries
    counts: Readings
    tracks: Tracks
    historic: Array | None
    ahead: Array

    @property
    def end_s(self) -> float:
        return self.start_s + self.intervals * self.interval_s

    @property
    def slot_s(self) -> float:
        return self.intervals * self.interval_s / len(self.entries.vehicles)

    def by_interval(self, by_slot: Array) -> Array:
        """The sums of rows over each interval's slots."""
        return np.asarray(by_slot.reshape(self.intervals, -1, *by_slot.shape[1:]).sum(axis=1))


@dataclass(frozen=True)
class Estimate:
    """Trips of all vehicles and their standard deviation, by pair (column) and interval (row) from `start_s` on.

    Rows past the window's end are forecasts. `route_share` is each path's share of its pair, if the estimator knows
    it better than the tracks do.
    """

    start_s: float
    trips: Array
    sd: Array
    route_share: Array | None = None


class ODEstimator(Plugin):
    """Is shown the window at the end of each interval. An interval's last estimate is the one that is reported."""

    kind = "od"

    def __init__(self, settings: Any, site: Site, layout: Layout) -> None:
        super().__init__(settings)
        self.site, self.layout = site, layout

    @abstractmethod
    def estimate(self, window: Window) -> Estimate:
        """Estimate at least the newest interval. Columns are `layout.pairs`."""
