"""The command that exports a stored run."""

from __future__ import annotations

from typing import Annotated

import typer

from roadfuse.cli.options import Db, Out, RunId


def export(
    run_id: RunId,
    exporter: Annotated[str, typer.Option("--format", metavar="NAME", help="parquet, netcdf, geojson or a plugin.")],
    out: Out,
    db: Db = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A setting of the exporter.")
    ] = None,
) -> None:
    """Write a stored run's results as Parquet, NetCDF or GeoJSON."""
    from roadfuse import facade
    from roadfuse.core.inputs.deployment import nested, parse_overrides

    paths = facade.open_run(run_id, db=db).export(exporter, out, nested(parse_overrides(settings or [])))
    typer.echo("\n".join(f"Wrote {path}" for path in paths) or f"The run has nothing that {exporter} can hold.")
