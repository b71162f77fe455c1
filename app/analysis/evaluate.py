"""How good a deployment is on its own road, told from its own sensors."""

from __future__ import annotations

from typing import Any

import pandas as pd

from roadfuse.analysis.base import Base
from roadfuse.analysis.findings import Findings, Sheet
from roadfuse.analysis.pool import Pool
from roadfuse.analysis.scores import MOST_BIAS_MPH, MOST_ERROR_MPH, figures, scorecard
from roadfuse.analysis.trials import Trial, run_groups
from roadfuse.networks.errors import InputError
from roadfuse.runs.plan import Progress, no_progress

BASELINES = ("interpolation", "adaptive-smoothing")
DETECTORS = "detectors"
_OF_TRIPS = ["trips", "trip_mape"]


def evaluate(base: Base, pool: Pool, fold_count: int, progress: Progress = no_progress) -> Findings:
    folds, heard = base.folds(fold_count), {*base.readings.source, *base.trips.source}
    sources = [source.name for source in base.deployment.sources if source.name in heard]
    if len(sources) < 2:  # nothing would be left
        sources = []
    if not folds and not sources:
        raise InputError(f"run {base.run_id}: nothing can be withheld: that takes detectors of speed, or two sources")
    assert base.deployment.state is not None
    own = base.deployment.state.estimator
    plain = {name: {"state.estimator": name, "state.screens": [], "state.alarms": []} for name in BASELINES}
    estimators: dict[str, dict[str, Any]] = {own: {}} | {name: plain[name] for name in plain if name != own}

    groups: dict[tuple[str, str, str], list[Trial]] = {}  # by kind, source and estimator
    for name, overrides in estimators.items():
        groups["folds", "", name] = [Trial(base, fold, overrides) for fold in folds]
        groups |= {("source", source, name): [Trial(base, (source,), overrides)] for source in sources}
    groups |= {("worth", source, own): [Trial(base, fold, {}, (source,)) for fold in folds] for source in sources}
    outcomes = dict(zip(groups, run_groups(pool, list(groups.values()), progress, "Withholding"), strict=True))
    sums = {key: outcome.sums for key, outcome in outcomes.items()}

    by_fold = {name: sums["folds", "", name] for name in estimators if folds}
    by_source = {(source, name): sums["source", source, name] for source in sources for name in estimators}
    cards = {(DETECTORS, name): each for name, each in by_fold.items()}
    cards |= {(f"trips of {source}", name): each[each.sensor_id == ""] for (source, name), each in by_source.items()}
    without = {source: sums["worth", source, own] for source in sources if folds}
    sheets = {
        "detectors": Sheet(
            _lines([{"estimator": name, **figures(each)} for name, each in by_fold.items()], _OF_TRIPS),
            f"Against withheld detectors ({sum(map(len, folds))}, in {len(folds)} folds)",
        ),
        "sources": Sheet(
            _lines([{"source": key[0], "estimator": key[1], **figures(each)} for key, each in by_source.items()]),
            "Against each source, withheld whole",
        ),
        "worth": Sheet(_worth(by_fold.get(own), without), "What each source is worth, at the withheld detectors"),
        "scorecard": Sheet(
            _lines(
                [{"against": key[0], "estimator": key[1], **line} for key in cards for line in scorecard(cards[key])]
            ),
            f"I-95 Corridor Coalition scorecard (mean error at most {MOST_ERROR_MPH:g} mph, "
            f"bias within {MOST_BIAS_MPH:g} mph)",
        ),
        "by_detector": Sheet(_by_detector(by_fold)),
    }
    notes = [*base.notes(), "Errors include the withheld sensors' own, which also lower the share in the 90 % band."]
    notes += sorted(
        {f"{key[2]} broke down, so figures are missing: {each.error}" for key, each in outcomes.items() if each.error}
    )
    return Findings({name: sheet for name, sheet in sheets.items() if len(sheet.rows)}, notes)


def _worth(with_all: pd.DataFrame | None, without: dict[str, pd.DataFrame]) -> pd.DataFrame:
    lines = []
    for source, sums in without.items():
        full, less = figures(with_all), figures(sums)
        line = {"source": source}
        for quantity, unit in (("speed", "kmh"), ("flow", "vph")):
            name = f"{quantity}_rmse_{unit}"
            line |= {f"{quantity}_rmse_without_{unit}": less[name], f"{quantity}_worth_{unit}": less[name] - full[name]}
        lines.append(line)
    return _lines(lines)


def _by_detector(by_fold: dict[str, pd.DataFrame]) -> pd.DataFrame:
    lines = [
        {"sensor_id": sensor_id, "estimator": name, **figures(own)}
        for name, sums in by_fold.items()
        for sensor_id, own in sums.groupby("sensor_id")
    ]
    return _lines(lines, _OF_TRIPS)


def _lines(lines: list[dict[str, Any]], leave_out: list[str] | None = None) -> pd.DataFrame:
    return pd.DataFrame(lines).drop(columns=leave_out or [], errors="ignore")
