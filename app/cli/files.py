"""Commands for first steps with one's own files."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from roadfuse.cli.options import DeploymentFile, Set

Timezone = Annotated[str | None, typer.Option(metavar="NAME", help="The zone of times that have no offset.")]


def convert(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Files, folders or archives.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the clean files.")],
    timezone: Timezone = None,
    sensor: Annotated[str | None, typer.Option(metavar="NAME", help="The feeds' sensor plugin.")] = None,
    options: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A reading option, as in units.speed_kmh=mph."),
    ] = None,
) -> None:
    """Write feeds, networks, tables of sensors and matrices in the clean form."""
    from roadfuse.core.inputs.deployment import parse_overrides
    from roadfuse.files.convert import convert

    _say(convert(files, out, timezone, sensor, parse_overrides(options or [])))


def init(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="A network, sensors and feeds.")] = Path(),
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: FOLDER/deployment.toml.")] = None,
    timezone: Timezone = None,
) -> None:
    """Write a deployment for a folder of files."""
    from roadfuse.files.draft import draft

    target = out if out and out.suffix.lower() == ".toml" else (out or folder) / "deployment.toml"
    _say([*draft(folder, target, timezone), f"Wrote {target}. Next: roadfuse check {target}"])


def check(deployment: DeploymentFile, settings: Set = None) -> None:
    """Read a deployment's files and say what was understood. Nothing is stored."""
    from roadfuse.core.inputs.deployment import parse_overrides
    from roadfuse.files.check import check

    _say(check(deployment, parse_overrides(settings or [])))


def _say(lines: Iterable[str]) -> None:
    for line in lines:
        typer.echo("".join(each if each.isprintable() else " " for each in line))
