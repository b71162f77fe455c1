"""The options and the progress bar that commands share."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

DeploymentFile = Annotated[Path, typer.Argument(metavar="DEPLOYMENT.toml", help="The deployment's file.")]
RunId = Annotated[str, typer.Argument(metavar="RUN_ID", help="A stored run, as `roadfuse runs` lists it.")]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the results.")]
Db = Annotated[
    str | None,
    typer.Option(
        "--db", metavar="URL", envvar="ROADFUSE_DB", help="The store: a SQLAlchemy URL. Default: ./roadfuse.db."
    ),
]
Set = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a setting, as in state.filter=ekf.")
]
Without = Annotated[list[str] | None, typer.Option("--without", metavar="NAME", help="Withhold a source or sensor.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this dask scheduler, whose workers must reach the store.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float | None], None]]:
    """A function that shows a stage and the fraction of it done (None: unknown), where stderr is a terminal."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not (console.is_terminal or sys.stderr.isatty())) as bar:
        tasks: dict[str, int] = {}

        def show(stage: str, fraction: float | None) -> None:
            from rich.markup import escape

            if stage not in tasks:
                for earlier in bar.task_ids:
                    bar.remove_task(earlier)
                tasks.clear()
                tasks[stage] = bar.add_task(escape(stage), total=None if fraction is None else 1)
            bar.update(bar.task_ids[0], completed=fraction or 0)

        yield show
