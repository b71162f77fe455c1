"""Matrices from earlier days, applied by type of day and local time of day."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from roadfuse.networks.arrays import Array

DAY_S = 86_400
DAY_TYPES = ("weekday", "saturday", "sunday")
PERIOD_COLUMNS = ["origin", "destination", "second_of_day", "duration_s", "trips"]

Pair = tuple[str, str]


def local_s(time_s: Array, timezone: str) -> Array:
    """What the local clock reads, in seconds since its midnight of 1 January 1970."""
    local = pd.to_datetime(np.asarray(time_s, float), unit="s", utc=True).tz_convert(timezone).tz_localize(None)
    return np.asarray((local - pd.Timestamp(0)).total_seconds())


def day_type(clock_s: Array) -> Array:
    """The index in `DAY_TYPES` of local clock readings."""
    return np.asarray(np.maximum((clock_s // DAY_S + 3) % 7 - 4, 0), int)  # day 0 was a Thursday


class Day:
    """Trips a second by pair between `edges_s`, from a table of `PERIOD_COLUMNS`, and where the table has any row."""

    def __init__(self, periods: pd.DataFrame, pairs: Sequence[Pair]) -> None:
        index = {pair: number for number, pair in enumerate(pairs)}
        pair = np.array([index.get(each, -1) for each in zip(periods.origin, periods.destination, strict=True)])
        start_s, duration_s = periods.second_of_day.to_numpy(float), periods.duration_s.to_numpy(float)
        self.edges_s = np.unique(np.concatenate([[0, DAY_S], start_s, (start_s + duration_s) % DAY_S]).round(3))
        # Two days long, so that a period may run past midnight; the second day is then folded onto the first.
        edges_s = np.append(self.edges_s[:-1], self.edges_s + DAY_S)
        changes = np.zeros((len(edges_s), len(pairs) + 2))  # the last columns: periods open, and other pairs
        for time_s, sign in ((start_s, 1.0), (start_s + np.minimum(duration_s, DAY_S), -1.0)):
            edge = np.searchsorted(edges_s, time_s - 1e-3)
            np.add.at(changes, (edge, pair), sign * periods.trips.to_numpy(float) / duration_s)
            np.add.at(changes, (edge, -2), sign)
        rates = changes.cumsum(axis=0)[:-1].reshape(2, -1, len(pairs) + 2).sum(axis=0)
        self.covered, self.rates = rates[:, -2] > 0.5, np.where(rates[:, :-2] > 1e-12, rates[:, :-2], 0.0)

    def period(self, second: Array) -> Array:
        return np.asarray(np.searchsorted(self.edges_s, second, side="right") - 1)

    def nearest(self, second: Array) -> Array:
        """The rates at each time of day, or else those of the nearest period that is covered."""
        period, covered = self.period(second), np.flatnonzero(self.covered)
        before, after = (covered[(np.searchsorted(covered, period) + by) % len(covered)] for by in (-1, 0))
        nearer = (second - self.edges_s[before + 1]) % DAY_S < (self.edges_s[after] - second) % DAY_S
        return np.asarray(self.rates[np.where(self.covered[period], period, np.where(nearer, before, after))])


def blended(days: Iterable[tuple[pd.DataFrame, float | None]]) -> pd.DataFrame:
    """One day's periods from several. Each moves the result by its weight towards itself, at the times it covers.

    Weights of None give the plain mean.
    """
    given = list(days)
    pairs = sorted({pair for periods, _ in given for pair in zip(periods.origin, periods.destination, strict=True)})
    edges_s = np.unique(np.concatenate([Day(periods, []).edges_s for periods, _ in given]))
    rates, layers = np.zeros((len(edges_s) - 1, len(pairs))), np.zeros(len(edges_s) - 1)
    for periods, weight in given:
        day = Day(periods, pairs)
        period = day.period(edges_s[:-1])
        step = np.where(layers > 0, 1 / (layers + 1) if weight is None else weight, 1.0) * day.covered[period]
        rates += step[:, None] * (day.rates[period] - rates)
        layers += day.covered[period]
    period, pair = np.nonzero(np.broadcast_to(layers[:, None], rates.shape))
    duration_s, ends = np.diff(edges_s)[period], np.array(pairs, object)[pair]
    columns = *ends.T, edges_s[period], duration_s, (rates[period, pair] * duration_s).round(6)
    return pd.DataFrame(dict(zip(PERIOD_COLUMNS, columns, strict=True)))


class Historic:
    """From a table of `day_type` and `PERIOD_COLUMNS`. A type of day that it lacks takes the nearest that it has."""

    def __init__(self, periods: pd.DataFrame, pairs: Sequence[Pair], timezone: str) -> None:
        self.timezone, self.pairs = timezone, len(pairs)
        days = {DAY_TYPES.index(name): Day(rows, pairs) for name, rows in periods.groupby("day_type")}
        self._days = [days[min(days, key=lambda has: (abs(has - kind), -has))] for kind in range(len(DAY_TYPES))]

    def trips(self, start_s: Array, duration_s: float) -> Array:
        """Trips by pair in each of the intervals that start at the given times."""
        parts = max(int(duration_s // 30), 1)
        clock_s = local_s((start_s[:, None] + (np.arange(parts) + 0.5) * duration_s / parts).ravel(), self.timezone)
        rates, kinds = np.empty((len(clock_s), self.pairs)), day_type(clock_s)
        for kind in np.unique(kinds):
            rates[kinds == kind] = self._days[kind].nearest(clock_s[kinds == kind] % DAY_S)
        return np.asarray(rates.reshape(len(start_s), parts, self.pairs).mean(axis=1) * duration_s)
