"""Forecasts: the estimator's own view of what comes, steadied by what has been."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from roadfuse.core.contracts.state import Field, StateEstimator
from roadfuse.core.state.rows import TRAFFIC
from roadfuse.networks.arrays import Array

ISSUE_S = 300.0
LONGEST_S = 3600.0
TRIP_MARGIN = 1.5  # a trip may take this much longer than it looks at departure
# A model's errors and those of holding still are largely independent, so a mix beats either.
LATEST_WEIGHT = 0.3
USUAL_WEIGHT = 0.1  # of the last half hour's mean, reached after `USUAL_AFTER_S`
USUAL_AFTER_S = 900.0


def _mean(fields: Sequence[Field], weights: Array, time_s: float) -> Field:
    means = {name: np.average([getattr(field, name) for field in fields], axis=0, weights=weights) for name in TRAFFIC}
    return replace(fields[0], time_s=time_s, **means)


class Forecaster:
    """Forecasts are issued every five minutes, from the last interval that ended by then."""

    def __init__(self, estimator: StateEstimator, horizon_s: float) -> None:
        self.estimator, self.interval_s = estimator, estimator.interval_s
        self.horizons_s = ISSUE_S * np.arange(1, math.ceil(horizon_s / ISSUE_S) + 1)

    def look_ahead(self, past: Sequence[Field], trip_s: float) -> list[Field]:
        """The intervals after `past`, as far as a trip of about `trip_s` and any forecast now due need."""
        if not len(self.horizons_s):
            return []
        latest = past[-1]
        end_s = latest.time_s + self.interval_s
        needed_s = [min(TRIP_MARGIN * trip_s, LONGEST_S), *(self._issues_s(end_s) - end_s + self.horizons_s[-1])]
        count = math.ceil(max(needed_s) / self.interval_s)
        if not count:
            return []
        usual = _mean(past, np.ones(len(past)), end_s)
        ahead = []
        for number, own in enumerate(self.estimator.forecast(count) or [latest] * count):
            lead_s = number * self.interval_s
            settled = USUAL_WEIGHT * min(lead_s / USUAL_AFTER_S, 1)
            weights = np.array([1 - LATEST_WEIGHT - settled / 2, LATEST_WEIGHT - settled / 2, settled])
            mixed = _mean([own, latest, usual], weights, end_s + lead_s)
            disagreement_kmh = (own.speed_kmh - latest.speed_kmh) / 2
            sd_kmh = np.sqrt(own.speed_sd_kmh**2 + latest.speed_sd_kmh**2 + disagreement_kmh**2)
            ahead.append(replace(mixed, speed_sd_kmh=sd_kmh))
        return ahead

    def issue(self, end_s: float, ahead: Sequence[Field]) -> Iterator[tuple[Field, float]]:
        """The five-minute means that are due before the next interval ends, each with its horizon."""
        starts_s = np.array([field.time_s for field in ahead])
        for issued_s in self._issues_s(end_s):
            for horizon_s in self.horizons_s:
                until_s = issued_s + horizon_s
                overlap_s = np.minimum(starts_s + self.interval_s, until_s) - np.maximum(starts_s, until_s - ISSUE_S)
                within = np.flatnonzero(overlap_s > 0)
                yield (
                    _mean([ahead[number] for number in within.tolist()], overlap_s[within], until_s - ISSUE_S),
                    horizon_s,
                )

    def _issues_s(self, end_s: float) -> Array:
        return np.arange(math.ceil(end_s / ISSUE_S) * ISSUE_S, end_s + self.interval_s, ISSUE_S)
