"""A matrix from earlier days, applied by local time of day."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from roadfuse.networks.arrays import Array

DAY_S = 86_400
PERIOD_COLUMNS = ["origin", "destination", "second_of_day", "duration_s", "trips"]


def local_s(time_s: Array, timezone: str) -> Array:
    """What the local clock reads, in seconds since its midnight of 1 January 1970."""
    local = pd.to_datetime(np.asarray(time_s, float), unit="s", utc=True).tz_convert(timezone).tz_localize(None)
    return np.asarray((local - pd.Timestamp(0)).total_seconds())


class Historic:
    """Built from a table of `PERIOD_COLUMNS`. At a time of day that it does not cover, its nearest period applies."""

    def __init__(self, periods: pd.DataFrame, pairs: Sequence[tuple[str, str]], timezone: str) -> None:
        self.timezone = timezone
        index = {pair: number for number, pair in enumerate(pairs)}
        pair = np.array([index.get(each, -1) for each in zip(periods.origin, periods.destination, strict=True)])
        start_s, duration_s = periods.second_of_day.to_numpy(float), periods.duration_s.to_numpy(float)
        # Two days long, so that a period may run past midnight; the second day is then folded onto the first.
        self._edges_s = np.unique(np.concatenate([[0, DAY_S], start_s, (start_s + duration_s) % DAY_S]))
        edges_s = np.append(self._edges_s[:-1], self._edges_s + DAY_S)
        changes = np.zeros((len(edges_s), len(pairs) + 2))  # the last columns: periods open, and other pairs
        for time_s, sign in ((start_s, 1.0), (start_s + duration_s, -1.0)):
            edge = np.minimum(np.searchsorted(edges_s, time_s - 1e-6), len(edges_s) - 1)
            np.add.at(changes, (edge, pair), sign * periods.trips.to_numpy(float) / duration_s)
            np.add.at(changes, (edge, -2), sign)
        rates = changes.cumsum(axis=0)[:-1].reshape(2, -1, len(pairs) + 2).sum(axis=0)
        covered = np.flatnonzero(rates[:, -2] > 0.5)
        self._covered = rates[:, -2] > 0.5
        self._rates = np.where(rates[:, :-2] > 1e-12, rates[:, :-2], 0.0)
        self._before, self._after = (
            covered[(np.searchsorted(covered, np.arange(len(rates))) + shift) % len(covered)] for shift in (-1, 0)
        )

    def trips(self, start_s: Array, duration_s: float) -> Array:
        """Trips by pair in each of the intervals that start at the given times."""
        parts = max(int(duration_s // 30), 1)
        middles_s = (start_s[:, None] + (np.arange(parts) + 0.5) * duration_s / parts).ravel()
        second = local_s(middles_s, self.timezone) % DAY_S
        period = np.searchsorted(self._edges_s, second, side="right") - 1
        before, after = self._before[period], self._after[period]
        nearer = (second - self._edges_s[before + 1]) % DAY_S < (self._edges_s[after] - second) % DAY_S
        period = np.where(self._covered[period], period, np.where(nearer, before, after))
        return np.asarray(self._rates[period].reshape(len(start_s), parts, -1).mean(axis=1) * duration_s)
