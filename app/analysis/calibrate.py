"""Tune the means and deviations of the noises, one at a time, against withheld detectors."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle

import pandas as pd

from roadfuse.analysis.base import Base
from roadfuse.analysis.findings import Findings, Sheet
from roadfuse.analysis.pool import Pool
from roadfuse.analysis.scores import figures
from roadfuse.analysis.trials import Trial, registry, run_groups
from roadfuse.core.config import Noise
from roadfuse.core.inputs.deployment import nested
from roadfuse.networks.errors import InputError
from roadfuse.runs.plan import Progress, no_progress

Values = dict[str, float | None]

MODEL_NOISES = ("noise_jam", "noise_free", "noise_mean")  # tuned where the estimator has them
MODEL_MEAN_STEP = 0.005  # of density in a minute
SD_FACTOR = 2.0  # a deviation's first step
USUAL_ERROR = 0.06  # of a source's mean value: where the search for a deviation starts, and a mean's first step
LEAST_GAIN = 0.005  # a smaller relative gain is chance
FINEST_STEP = 1 / 8  # of the first


@dataclass(frozen=True)
class Knob:
    """A mean moves by `scale`. A deviation moves by a factor, from `scale` while it is unset or 0."""

    key: str
    default: float | None
    value: float | None
    scale: float

    def around(self, value: float | None, step: float) -> list[float]:
        if self.key.endswith("mean"):
            moved = [(value or 0) + sign * step * self.scale for sign in (-1, 1)]
        else:
            moved = [(value or self.scale) * SD_FACTOR ** (sign * step) for sign in (-1, 1)]
        return [float(f"{each:.3g}") for each in moved]


def calibrate(base: Base, pool: Pool, fold_count: int, most_trials: int, progress: Progress = no_progress) -> Findings:
    folds, knobs = base.scored_folds(fold_count), list(_knobs(base))
    history: list[dict[str, object]] = []

    def errors_kmh(candidates: Sequence[Values], stage: str, seed: int = base.deployment.seed) -> list[float]:
        groups = [[Trial(base, fold, values | {"seed": seed}) for fold in folds] for values in candidates]
        errors = [figures(each.sums)["speed_rmse_kmh"] for each in run_groups(pool, groups, progress, stage)]
        return [math.inf if math.isnan(each) else float(each) for each in errors]

    start: Values = {knob.key: knob.value for knob in knobs}
    defaults: Values = {knob.key: knob.default for knob in knobs}
    rivals = {"the deployment": start} | ({"the defaults": defaults} if defaults != start else {})
    before = errors_kmh(list(rivals.values()), "Scoring the present settings")
    if math.isinf(before[0]):
        raise InputError(f"run {base.run_id}: its estimator breaks down with detectors withheld; try more --folds")

    best, least, steps = start, before[0], dict.fromkeys(start, 1.0)
    for knob in cycle(knobs):
        if len(history) + 2 > most_trials or max(steps.values()) < FINEST_STEP:
            break
        if steps[knob.key] < FINEST_STEP:
            continue
        candidates = [best | {knob.key: value} for value in knob.around(best[knob.key], steps[knob.key])]
        errors = errors_kmh(candidates, f"Trial {len(history) + 1} of {most_trials}: {knob.key}")
        for values, error in zip(candidates, errors, strict=True):
            history.append({"setting": knob.key, "value": values[knob.key], "speed_rmse_kmh": error})
        if min(errors) < least * (1 - LEAST_GAIN):
            best, least = candidates[errors.index(min(errors))], min(errors)
        else:
            steps[knob.key] /= 2

    # The search may have fitted its own random draws, so the result must also win with others.
    if best != start:
        rivals, before = rivals | {"calibrated": best}, [*before, least]
    again = errors_kmh(list(rivals.values()), "Checking with other draws", base.deployment.seed + 1)
    scored = pd.DataFrame({"settings": list(rivals), "speed_rmse_kmh": before, "other_draws_rmse_kmh": again})
    return _findings(base, rivals, scored, pd.DataFrame(history, columns=["setting", "value", "speed_rmse_kmh"]))


def _findings(base: Base, rivals: dict[str, Values], scored: pd.DataFrame, history: pd.DataFrame) -> Findings:
    errors, start = scored.set_index("settings"), rivals["the deployment"]
    wins = "calibrated" in rivals and (errors.loc["calibrated"] <= errors.min()).all()
    sheets = {"calibration": Sheet(scored, f"Against withheld detectors, after {len(history)} trials")}
    sheets["trials"], notes = Sheet(history), base.notes()
    if not wins and "the defaults" in rivals and (errors.loc["the defaults"] < errors.loc["the deployment"]).any():
        return Findings(sheets, [*notes, "No settings are written: remove the deployment's own, as the defaults win."])
    best = rivals["calibrated"] if wins else start
    changes = [(key, start[key], value) for key, value in best.items() if value != start[key]]
    sheets["changes"] = Sheet(pd.DataFrame(changes, columns=["setting", "before", "after"]), "Changes")
    notes.append(
        "The gain is that on the day tuned on; check it on another with `roadfuse evaluate`."
        if wins
        else "Nothing scored better with both sets of draws, so the settings stay as they are."
    )
    written = nested({key: value for key, value in best.items() if value or start[key]})
    return Findings(sheets, notes, {"calibrated": written or {"plugins": {}}})  # an empty file cannot be included


def _knobs(base: Base) -> Iterator[Knob]:
    """Those that matter most come first."""
    deployment = base.deployment
    assert deployment.state is not None
    name = deployment.state.estimator
    fields, given = registry().get("estimator", name).Settings.model_fields, deployment.plugins.get("estimator", {})
    for key in (key for key in MODEL_NOISES if key in fields):
        default = fields[key].default
        value = given.get(name, {}).get(key, default)
        yield Knob(f"plugins.estimator.{name}.{key}", default, value, default or MODEL_MEAN_STEP)

    readings, trips = base.readings, base.trips.assign(quantity="travel-time", value=base.trips.duration_s)
    levels = {
        key: rows.value.mean() for table in (readings, trips) for key, rows in table.groupby(["source", "quantity"])
    }
    # Means are only known relative to each other, so that of the source with most detector speeds stays.
    anchor = readings.source[(readings.sensor_id != "") & (readings.quantity == "speed")].mode()[0]
    tuned = (("speed", "sd"), ("travel-time", "sd"), ("speed", "mean"), ("travel-time", "mean"), ("flow", "sd"))
    for quantity, moment in tuned:
        for number, source in enumerate(deployment.sources):
            if levels.get((source.name, quantity)) and (source.name, quantity, moment) != (anchor, "speed", "mean"):
                key = f"sources.{number if '.' in source.name else source.name}.noise.{quantity}.{moment}"
                values = (getattr(noise, moment) for noise in (Noise(), source.noise.get(quantity, Noise())))
                yield Knob(key, next(values), next(values), USUAL_ERROR * levels[source.name, quantity])
