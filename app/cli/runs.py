"""Commands that make and list runs."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated

import typer

from roadfuse.cli.options import Db, DeploymentFile, Json, Out, RunId, Scheduler, Set, Without, progress_bar
from roadfuse.tuning import tune_process

Workers = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Share a large network's unconnected parts among N processes.")
]


def run(
    deployment: DeploymentFile,
    out: Out,
    db: Db = None,
    settings: Set = None,
    without: Without = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Load a deployment's files into the store, estimate, and write the results."""
    tune_process()
    from roadfuse import facade
    from roadfuse.core.inputs.deployment import parse_overrides

    changes = parse_overrides(settings or [])
    with progress_bar() as progress:
        done = facade.run(
            deployment,
            out=out,
            db=db,
            overrides=changes,
            without=without or [],
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    announce(done.id, out)


def rerun(
    run_id: RunId,
    out: Out,
    db: Db = None,
    settings: Set = None,
    without: Without = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Estimate again from what a stored run saw. No input file is read."""
    tune_process()
    from roadfuse import facade
    from roadfuse.core.inputs.deployment import parse_overrides

    changes = parse_overrides(settings or [])
    with progress_bar() as progress:
        done = facade.rerun(
            run_id,
            out=out,
            db=db,
            overrides=changes,
            without=without or [],
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    announce(done.id, out)


def runs(db: Db = None, as_json: Json = False) -> None:
    """List the stored runs, oldest first."""
    from roadfuse import facade

    table = facade.list_runs(db=db)
    if as_json:
        typer.echo(json.dumps(table.to_dict("records"), indent=2))
    else:
        typer.echo(table.to_string(index=False) if len(table) else "The store holds no run.")


def announce(run_id: str, out: Path) -> None:
    typer.echo(f"Run {run_id} finished. Open {(out / 'report.html').resolve()}")
