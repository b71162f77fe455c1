"""Forecasts."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from roadfuse.core.contracts.state import Field, StateEstimator
from roadfuse.core.memory import Stateful
from roadfuse.core.state.rows import TRAFFIC

ISSUE_S = 300.0


class Forecaster(Stateful):
    def __init__(self, estimator: StateEstimator, horizon_s: float) -> None:
        self.estimator, self.interval_s = estimator, estimator.interval_s
        self.horizon_s = math.ceil(horizon_s / ISSUE_S) * ISSUE_S

    def look_ahead(self, past: Sequence[Field], trip_s: float) -> list[Field]:
        if not self.horizon_s:
            return []
        return self.estimator.forecast(math.ceil(self.horizon_s / self.interval_s) + 1) or []

    def issue(self, end_s: float, ahead: Sequence[Field]) -> Iterator[tuple[Field, float, float]]:
        return iter(())
