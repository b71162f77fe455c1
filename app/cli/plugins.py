"""Commands that list, check and start plugins."""

from __future__ import annotations

import json
import logging
import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

from roadfuse.cli.options import Json


def plugins(
    word: Annotated[str | None, typer.Argument(metavar="[KIND|NAME]", help="Show only these.")] = None,
    as_json: Json = False,
    check: Annotated[
        list[str] | None, typer.Option("--check", metavar="NAME", help="Check that a plugin keeps its contract.")
    ] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A setting of the plugin to check.")
    ] = None,
) -> None:
    """List the installed plugins with their settings, defaults and units, or check one."""
    from roadfuse.core.registry import Registry
    from roadfuse.plugin_list import chosen, describe

    registry = Registry()
    for problem in registry.problems:
        logging.getLogger(__name__).warning(problem)
    if check:
        raise typer.Exit(1 if _failures(check, settings or []) else 0)
    names = chosen(registry, word)
    typer.echo(json.dumps(names, indent=2) if as_json else "\n".join(describe(registry, names)))


def _failures(names: list[str], settings: list[str]) -> int:
    from roadfuse.core.inputs.deployment import nested, parse_overrides
    from roadfuse.testing import checks_for

    failures, own = 0, nested(parse_overrides(settings))
    for check in [check for name in names for check in checks_for(name, settings=own)]:
        try:
            check()
            typer.echo(f"ok      {check}")
        except AssertionError as failure:
            if os.environ.get("ROADFUSE_TRACEBACK"):
                raise
            typer.echo(f"FAILED  {failure}")
            failures += 1
    return failures


def new_plugin(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The sensor's name, such as aerial-photo.")],
    out: Annotated[Path | None, typer.Option("--out", metavar="DIR", help="Default: roadfuse-NAME.")] = None,
) -> None:
    """Write a package with a small sensor and its test."""
    from roadfuse.new_plugin import write_package

    folder = shlex.quote(str(write_package(name, out).absolute()))
    typer.echo(f"Wrote {folder}. Next:\n  pip install pytest --editable {folder}\n  pytest {folder}")


def schema() -> None:
    """Print the JSON Schema of deployment.toml, with the installed plugins' settings."""
    from roadfuse.core.registry import Registry
    from roadfuse.deployment_schema import deployment_schema

    typer.echo(json.dumps(deployment_schema(Registry()), indent=2))
