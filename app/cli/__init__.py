"""The `roadfuse` command. Its modules import the heavy parts late, so that `--help` answers at once."""

from __future__ import annotations

import logging
import os
import sys
from importlib import import_module

import typer

from roadfuse.networks.errors import InputError

# Name -> "module:attribute" in this package: a function, or a `typer.Typer` for a group of commands.
COMMANDS = {
    "run": "runs:run",
    "rerun": "runs:rerun",
    "runs": "runs:runs",
    "demo": "demo:demo",
    "init": "files:init",
    "check": "files:check",
    "convert": "files:convert",
    "history": "od:history",
    "place-sensors": "od:place_sensors",
    "select-sensors": "analysis:select_sensors",
    "evaluate": "analysis:evaluate",
    "calibrate": "analysis:calibrate",
    "sweep": "analysis:sweep",
    "compare": "analysis:compare",
    "export": "export:export",
    "plugins": "plugins:plugins",
    "new-plugin": "plugins:new_plugin",
    "schema": "plugins:schema",
    "serve": "live:serve",
    "replay": "live:replay",
    "purge": "live:purge",
}


def application() -> typer.Typer:
    app = typer.Typer(
        help="Fuse road sensors into traffic state, travel times, OD matrices and alarms.",
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )
    for name, target in COMMANDS.items():
        module, attribute = target.split(":")
        command = getattr(import_module(f"{__name__}.{module}"), attribute)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


class _Messages(logging.Handler):
    """Looks up `sys.stderr` each time, since a progress bar replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(f"{record.levelname.lower()}: {self.format(record)}", file=sys.stderr, flush=True)


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0 when done, 2 for bad input and 1 for anything else."""
    log = logging.getLogger("roadfuse")
    log.handlers = [_Messages()]
    log.setLevel(logging.INFO)
    try:
        application()(arguments, prog_name="roadfuse")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:  # a full disk or a lost database is no fault of the program's
        if os.environ.get("ROADFUSE_TRACEBACK"):
            raise
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1)
