"""The analyst's commands."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from roadfuse.cli.options import Db, Scheduler, Set, Without, progress_bar

if TYPE_CHECKING:
    from roadfuse.analysis.base import Base
    from roadfuse.analysis.findings import Findings

_SUBJECT = "A deployment's file, or a stored run's id."
Subject = Annotated[str, typer.Argument(metavar="DEPLOYMENT.toml|RUN_ID", help=_SUBJECT)]
Out = Annotated[Path | None, typer.Option("--out", metavar="DIR", help="Also write the tables and settings there.")]
Folds = Annotated[int, typer.Option(min=2, metavar="K", help="Withhold every K-th detector at a time, in K runs.")]
Workers = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Local processes. Default: one for each core; 1 starts none.")
]


def select_sensors(
    subject: Subject,
    keep: Annotated[int | None, typer.Option(min=1, metavar="M", help="How many to keep. Default: half.")] = None,
    rank: Annotated[int | None, typer.Option(min=1, metavar="K", help="Singular vectors used. Default: M.")] = None,
    distinct: Annotated[bool, typer.Option("--distinct", help="Avoid detectors that repeat each other.")] = False,
    out: Out = None,
    db: Db = None,
    settings: Set = None,
    without: Without = None,
) -> None:
    """Rank the detectors, and write settings that run on the best."""
    from roadfuse.analysis import selection

    (base,) = _bases([subject], out, db, settings, without)
    _present(selection.select_sensors(base, keep, rank, distinct=distinct), out)


def evaluate(
    subject: Subject,
    folds: Folds = 4,
    out: Out = None,
    db: Db = None,
    settings: Set = None,
    without: Without = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Score the estimate against withheld sensors, beside two baselines."""
    from roadfuse.analysis.evaluate import evaluate
    from roadfuse.analysis.pool import Pool

    with Pool(workers, scheduler) as pool:
        (base,) = _bases([subject], out, db, settings, without)
        with progress_bar() as progress:
            findings = evaluate(base, pool, folds, progress)
    _present(findings, out)


def calibrate(
    subject: Subject,
    folds: Folds = 2,
    trials: Annotated[int, typer.Option(min=2, metavar="N", help="The most settings to try.")] = 40,
    out: Out = None,
    db: Db = None,
    settings: Set = None,
    without: Without = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Tune the noises against withheld detectors, and write them as settings."""
    from roadfuse.analysis.calibrate import calibrate
    from roadfuse.analysis.pool import Pool

    with Pool(workers, scheduler) as pool:
        (base,) = _bases([subject], out, db, settings, without)
        with progress_bar() as progress:
            findings = calibrate(base, pool, folds, trials, progress)
    _present(findings, out)


def sweep(
    subjects: Annotated[list[str], typer.Argument(metavar="DEPLOYMENT.toml|RUN_ID ...", help=_SUBJECT)],
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B", help="Try each value, as in state.filter=enkf,ekf.")
    ] = None,
    each_day: Annotated[bool, typer.Option("--each-day", help="Run and score each day by itself.")] = False,
    folds: Folds = 2,
    out: Out = None,
    db: Db = None,
    settings: Set = None,
    without: Without = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Rerun over deployments, days and a grid of settings, into one table."""
    from roadfuse.analysis.pool import Pool
    from roadfuse.analysis.sweep import parse_grid, sweep

    grid = parse_grid(vary or [])
    with Pool(workers, scheduler) as pool:
        bases = _bases(subjects, out, db, settings, without)
        with progress_bar() as progress:
            findings = sweep(bases, grid, pool, folds, each_day=each_day, progress=progress)
    _present(findings, out)


def compare(
    first: Annotated[str, typer.Argument(metavar="FIRST", help=_SUBJECT)],
    second: Annotated[str, typer.Argument(metavar="SECOND", help=_SUBJECT)],
    out: Out = None,
    db: Db = None,
) -> None:
    """Set two runs side by side."""
    from roadfuse.analysis.compare import compare

    _present(compare(*_bases([first, second], out, db, None, None)), out)


def _bases(subjects: list[str], out: Path | None, db: str | None, settings: Set, without: Without) -> list[Base]:
    from roadfuse.analysis.base import base_run
    from roadfuse.core.inputs.deployment import parse_overrides
    from roadfuse.runs.files import prepare_folder

    changes = parse_overrides(settings or [])
    if out is not None:
        prepare_folder(out)
    with progress_bar() as progress:
        return [base_run(subject, db, changes, without or [], progress) for subject in subjects]


def _present(findings: Findings, out: Path | None) -> None:
    findings.show()
    if out is None:
        if findings.settings:
            typer.echo("Give --out DIR to write these as settings.")
        return
    paths = findings.write(out)
    typer.echo(f"Wrote {', '.join(path.name for path in paths)} in {out.resolve()}")
    for path in paths:
        if path.suffix == ".toml":
            typer.echo(
                f"To use the settings, start the deployment's file with: include = [{path.resolve().as_posix()!r}]"
            )
