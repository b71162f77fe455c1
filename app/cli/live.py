"""Commands of live operation."""

from __future__ import annotations

import time
from datetime import UTC, datetime
from importlib.util import find_spec
from typing import Annotated

import typer

from roadfuse.cli.options import Db, DeploymentFile, Set, Without, progress_bar
from roadfuse.networks.errors import InputError, missing_extra

DEFAULT_PORT = 8000
Port = Annotated[int, typer.Option(min=0, max=65535, metavar="N", help="The port to listen on; 0 takes a free one.")]
Speed = Annotated[float, typer.Option(min=0, metavar="X", help="Seconds of data per second; 0 for no waiting.")]


def require_extra() -> None:
    if not all(map(find_spec, ("fastapi", "httpx", "paho", "prometheus_client", "uvicorn"))):
        raise missing_extra("live operation", "serve")


def serve(
    deployment: DeploymentFile,
    port: Port = DEFAULT_PORT,
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="Any but loopback needs tokens.")] = "127.0.0.1",
    db: Db = None,
    settings: Set = None,
    without: Without = None,
    new_run: Annotated[bool, typer.Option("--new-run", help="Start afresh instead of resuming.")] = False,
) -> None:
    """Take feeds as they come, estimate, and answer over HTTP."""
    require_extra()
    from roadfuse.core.inputs.deployment import parse_overrides
    from roadfuse.runs.setup import Setup
    from roadfuse.service import server

    server.serve(
        Setup.read(deployment, parse_overrides(settings or []), without or []), db, host, port, new_run=new_run
    )


def replay(
    deployment: DeploymentFile,
    to: Annotated[str, typer.Option(metavar="URL", help="The server, such as http://127.0.0.1:8000.")],
    speed: Speed = 1,
    settings: Set = None,
) -> None:
    """Play a deployment's files into a running server."""
    require_extra()
    from roadfuse.core.inputs.deployment import parse_overrides
    from roadfuse.runs.setup import Setup
    from roadfuse.service.replay import replay as play

    with progress_bar() as progress:
        rows = play(Setup.read(deployment, parse_overrides(settings or [])), to, speed, progress)
    typer.echo(f"Sent {rows} rows.")


def purge(
    keep_days: Annotated[float | None, typer.Option(min=0, metavar="N", help="Keep this many days up to now.")] = None,
    before: Annotated[str | None, typer.Option(metavar="TIME", help="Or keep from this time (UTC by default).")] = None,
    deployment: Annotated[str | None, typer.Option(metavar="NAME", help="Only this deployment's rows.")] = None,
    db: Db = None,
) -> None:
    """Delete rows about single devices past a retention time. Results stay."""
    from roadfuse.db import feeds
    from roadfuse.db.store import Store

    if (keep_days is None) == (before is None):
        raise InputError("give either --keep-days or --before")
    before_s = _seconds(before) if before is not None else time.time() - (keep_days or 0) * 86_400
    with Store(db) as store:
        counts = feeds.purge(store, before_s, deployment)
    by_source = "".join(f"\n  {name}: {rows}" for name, rows in counts.items())
    typer.echo(f"Deleted {sum(counts.values())} rows.{by_source}")


def _seconds(text: str) -> float:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"--before: {text!r} is not an ISO 8601 time such as 2024-03-12T00:00") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
