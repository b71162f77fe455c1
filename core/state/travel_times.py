"""Travel times of the deployment's routes, from the estimated fields."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from roadfuse.core.contracts.observation import CRAWL_KMH
from roadfuse.core.contracts.state import Field
from roadfuse.core.memory import Stateful
from roadfuse.core.results import TRAVEL_TIMES, Result
from roadfuse.core.state.driving import drive
from roadfuse.networks.cells import Cells

LONGEST_TRIP_S = 3 * 3600.0
PRESENT_WEIGHT = 0.25  # forecast speeds are blurred, and a trip through blurred waves comes out too quick
ERROR_LENGTH_M = 1500.0  # errors of speed are alike over about this far, and average out beyond


class RouteTimes(Stateful):
    """One route's rows. Each is given at departure, and again once its vehicle has arrived.

    The vehicle of a row's `forecast_s` and `experienced_s` leaves in the middle of the row's interval.
    """

    memory = ("live", "final", "waiting")

    def __init__(self, name: str, links: Sequence[int], cells: Cells, interval_s: float) -> None:
        self.name, self.interval_s = name, interval_s
        self.cells, self.metres = cells.along(links)
        kept = math.ceil(LONGEST_TRIP_S / interval_s)
        self.live: deque[np.ndarray] = deque(maxlen=kept)
        self.final: deque[np.ndarray] = deque()  # speeds since the first waiting row's departure
        self.waiting: deque[dict[str, float]] = deque()

    def instantaneous_s(self, field: Field) -> float:
        return float(np.sum(3.6 * self.metres / np.maximum(field.speed_kmh[self.cells], CRAWL_KMH)))

    def depart(self, time_s: float, latest: Field | None, ahead: Sequence[Field] = ()) -> Result:
        """The row for a departure, from the live estimate that ends then and the forecast that starts then."""
        row = dict.fromkeys(TRAVEL_TIMES.columns[2:], np.nan) | {"time": time_s}
        if latest is not None:
            speeds_kmh = np.maximum(latest.speed_kmh[self.cells], CRAWL_KMH)
            self.live.appendleft(speeds_kmh[::-1])
            spread_s = np.sum(3.6 * self.metres * latest.speed_sd_kmh[self.cells] / (speeds_kmh + CRAWL_KMH) ** 2)
            row["sd_s"] = spread_s * math.sqrt(min(ERROR_LENGTH_M / self.metres.sum(), 1))
            row["instantaneous_s"] = self.instantaneous_s(latest)
            row["reconstructed_s"] = drive(np.array(self.live), self.metres[::-1].copy(), self.interval_s, 0.0)
        if ahead:
            speeds_kmh = np.array([field.speed_kmh[self.cells] for field in ahead])
            driven_s = drive(speeds_kmh, self.metres, self.interval_s, self.interval_s / 2)
            row["forecast_s"] = driven_s * (row["instantaneous_s"] / driven_s) ** PRESENT_WEIGHT
        self.waiting.append(row)
        return self._result(row)

    def arrive(self, field: Field) -> Iterator[Result]:
        """Take the next final estimate, and give the rows whose vehicles have arrived by its end."""
        self.final.append(field.speed_kmh[self.cells])
        while self.final:
            taken_s = drive(np.array(self.final), self.metres, self.interval_s, self.interval_s / 2)
            if taken_s <= (len(self.final) - 0.5) * self.interval_s:
                yield self._result(self.waiting[0] | {"experienced_s": taken_s})
            elif len(self.final) * self.interval_s < LONGEST_TRIP_S:
                return
            self.final.popleft()
            self.waiting.popleft()

    def _result(self, row: dict[str, float]) -> Result:
        return TRAVEL_TIMES.rows(route=np.array([self.name], object), **row)
