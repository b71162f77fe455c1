"""The command that lists plugins."""

from __future__ import annotations

import json
import logging

import typer

from roadfuse.cli.options import Json


def plugins(as_json: Json = False) -> None:
    """List the installed plugins, with their settings and defaults."""
    from roadfuse.core.registry import Registry
    from roadfuse.plugin_list import describe

    registry = Registry()
    for problem in registry.problems:
        logging.getLogger(__name__).warning(problem)
    if as_json:
        typer.echo(json.dumps({kind: registry.names(kind) for kind in registry.entries}, indent=2))
    else:
        typer.echo("\n".join(describe(registry)))
