"""One replay of a stored run with something withheld, scored against it. Nothing is written, so it may be repeated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from roadfuse.analysis import scores
from roadfuse.analysis.base import Base
from roadfuse.analysis.grid import Grid
from roadfuse.analysis.pool import Pool
from roadfuse.core.config import Deployment, Noise
from roadfuse.core.registry import Registry
from roadfuse.db.store import Store
from roadfuse.runs.plan import Plan, Playback, Progress, stored_plan

registry = cache(Registry)


@dataclass(frozen=True)
class Trial:
    """Withholds the sources or sensors that it is scored `against`, and those it must do `without`."""

    base: Base
    against: tuple[str, ...]
    overrides: Mapping[str, Any] = field(default_factory=dict)
    without: tuple[str, ...] = ()


@dataclass(frozen=True)
class Outcome:
    """`sums` as in `scores.tally`; none, and an `error`, where the estimator broke down."""

    sums: pd.DataFrame
    error: str = ""


def run_groups(pool: Pool, groups: Sequence[Sequence[Trial]], progress: Progress, stage: str) -> list[Outcome]:
    """One outcome for each group of trials, such as the folds of one configuration."""
    progress(stage, 0)
    trials = [trial for group in groups for trial in group]
    outcomes = iter(pool.map(run_trial, trials, lambda share: progress(stage, share)))
    merged = []
    for group in groups:
        own = [next(outcomes) for _ in group]
        error = next((each.error for each in own if each.error), "")
        merged.append(Outcome(scores.joined([] if error else [each.sums for each in own]), error))
    return merged


def run_trial(trial: Trial) -> Outcome:
    base = trial.base
    with Store(base.url) as store:
        plan = _lean(stored_plan(store, base.run_id, trial.overrides, trial.against + trial.without, registry()), base)
        try:
            state = Playback(store, plan).collect("state")["state"]
        except (RuntimeError, ArithmeticError, np.linalg.LinAlgError) as error:
            return Outcome(scores.joined([]), str(error) or type(error).__name__)
    readings = base.readings[base.readings.source.isin(trial.against) | base.readings.sensor_id.isin(trial.against)]
    readings = _less_new_means(readings, base.deployment, plan.site.deployment)
    trips = base.trips[base.trips.source.isin(trial.against)]
    return Outcome(scores.tally(Grid(state), readings, trips, plan.site.network))


def _lean(plan: Plan, base: Base) -> Plan:
    """Only the state is scored. What is withheld must not come back through its profile of earlier days."""
    deployment, priors = plan.site.deployment, dict(plan.site.priors)
    assert deployment.state is not None
    if "profiles" in priors:
        kept = ~base.readings.source.isin(deployment.without)
        gone = {*deployment.without, *(set(base.readings.sensor_id[~kept]) - set(base.readings.sensor_id[kept]))}
        priors["profiles"] = priors["profiles"][~priors["profiles"].sensor_id.isin(gone)]
    state = deployment.state.model_copy(update={"forecast_s": 0})
    deployment = deployment.model_copy(update={"od": None, "routes": [], "state": state})
    return replace(plan, site=replace(plan.site, deployment=deployment, priors=priors))


def _less_new_means(readings: pd.DataFrame, before: Deployment, now: Deployment) -> pd.DataFrame:
    """A source that is said to read too high does so when it is withheld too."""
    value = readings.value
    for old, new in zip(before.sources, now.sources, strict=True):
        for quantity in ("speed", "flow"):
            if more := new.noise.get(quantity, Noise()).mean - old.noise.get(quantity, Noise()).mean:
                value = value - more * ((readings.source == old.name) & (readings.quantity == quantity))
    return readings.assign(value=value)
