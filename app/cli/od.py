"""Commands for OD matrices: their history in the store, and where to put readers."""

from __future__ import annotations

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from roadfuse.cli.options import Db, DeploymentFile, Json, Out, RunId, Set


class DayType(StrEnum):
    WEEKDAY = "weekday"
    SATURDAY = "saturday"
    SUNDAY = "sunday"


class Goal(StrEnum):
    COVER = "cover"
    PAIRS = "pairs"
    PATHS = "paths"


AsDayType = Annotated[
    DayType | None, typer.Option("--day-type", help="Count it as this type of day, whatever its date.")
]
MatrixOut = Annotated[
    Path, typer.Option("--out", metavar="FILE", help="A .csv, .omx, or .xml (SUMO tazRelation) file.")
]

history = typer.Typer(help="Keep historic OD matrices in the store, by type of day.", no_args_is_help=True)


@history.command("import")
def import_matrix(
    deployment: DeploymentFile,
    file: Annotated[Path, typer.Argument(metavar="MATRIX", help="A matrix in any format that is read.")],
    day_type: AsDayType = None,
    keys: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="How to read the file, as in defaults.duration_s=3600."),
    ] = None,
    db: Db = None,
) -> None:
    """Make a matrix the history, at the times of day that it covers."""
    from roadfuse.core.inputs.deployment import parse_overrides
    from roadfuse.od import history as stored

    kinds = stored.import_matrix(db, deployment, file, day_type and day_type.value, parse_overrides(keys or []))
    typer.echo(f"Imported {file} into the {' and '.join(kinds)} history.")


@history.command()
def blend(
    run_id: RunId,
    weight: Annotated[float, typer.Option(help="How far the history moves towards the run, up to 1.")] = 0.5,
    day_type: AsDayType = None,
    db: Db = None,
) -> None:
    """Blend a run's estimate into the history, so that later days start from a better matrix."""
    from roadfuse.od import history as stored

    kinds = stored.blend_run(db, run_id, weight, day_type and day_type.value)
    typer.echo(f"Blended run {run_id} into the {' and '.join(kinds)} history.")


@history.command("list")
def list_history(db: Db = None, as_json: Json = False) -> None:
    """List what the histories are made of, in the order of blending."""
    from roadfuse.od import history as stored

    table = stored.list_history(db)
    if as_json:
        typer.echo(json.dumps(table.to_dict("records"), indent=2))
    else:
        typer.echo(table.to_string(index=False) if len(table) else "The store holds no history.")


@history.command()
def export(
    deployment: DeploymentFile,
    out: MatrixOut,
    day_type: Annotated[DayType, typer.Option("--day-type", help="The type of day.")] = DayType.WEEKDAY,
    db: Db = None,
) -> None:
    """Write the history of a type of day."""
    from roadfuse.od import history as stored

    stored.export_history(db, deployment, day_type.value, out)
    typer.echo(f"Wrote {out}.")


@history.command("export-run")
def export_run(run_id: RunId, out: MatrixOut, db: Db = None) -> None:
    """Write one run's estimate as a matrix."""
    from roadfuse.od import history as stored

    stored.export_run(db, run_id, out)
    typer.echo(f"Wrote {out}.")


def place_sensors(
    deployment: DeploymentFile,
    out: Out,
    goal: Annotated[Goal, typer.Option(help="See every path, or also tell all pairs or all paths apart.")] = Goal.COVER,
    budget: Annotated[
        int | None, typer.Option(min=0, help="See the most flow with at most this many new readers.")
    ] = None,
    afresh: Annotated[bool, typer.Option("--afresh", help="Ignore the readers that exist.")] = False,
    interior: Annotated[bool, typer.Option("--interior", help="Leave out each path's entry and exit link.")] = False,
    time_limit: Annotated[float, typer.Option(min=1, metavar="SECONDS", help="For the solver.")] = 60,
    settings: Set = None,
) -> None:
    """Find the fewest readers that see all paths or tell them apart, or the best for a budget."""
    from roadfuse.core.inputs.deployment import parse_overrides
    from roadfuse.od import placement

    changes = parse_overrides(settings or [])
    plan = placement.place_sensors(deployment, goal.value, budget, afresh, interior, time_limit, changes)
    plan.write(out)
    typer.echo("\n".join([*plan.summary(), f"Wrote readers.csv, inseparable.csv and layout.svg to {out}."]))
