"""The demo command."""

from __future__ import annotations

import threading
from pathlib import Path
from typing import Annotated

import typer

from roadfuse.cli import runs
from roadfuse.cli.live import DEFAULT_PORT, Port, Speed, require_extra
from roadfuse.cli.options import Out


def demo(
    out: Out = Path("demo-results"),
    db: Annotated[str | None, typer.Option(metavar="URL", help="The store. Default: roadfuse.db in DIR.")] = None,
    live: Annotated[bool, typer.Option("--live", help="Serve it and replay its feeds, until Ctrl-C.")] = False,
    port: Port = DEFAULT_PORT,
    speed: Speed = 30,
) -> None:
    """Run a bundled, simulated morning peak: traffic state and OD."""
    from roadfuse.demo import unpack

    deployment, store = unpack(out), db or f"sqlite:///{out / 'roadfuse.db'}"
    if not live:
        runs.run(deployment, out, store)
        return
    require_extra()
    from roadfuse.runs.setup import Setup
    from roadfuse.service.replay import replay
    from roadfuse.service.server import serve

    def play(url: str) -> None:
        typer.echo(f"Open {url} to watch, and {url}/docs for the API. Ctrl-C stops.")
        replay(Setup.read(deployment), url, speed)
        typer.echo("The feeds have ended. The server stays up.")

    def start_playing(url: str) -> None:
        threading.Thread(target=play, args=(url,), daemon=True).start()

    serve(Setup.read(deployment), store, "127.0.0.1", port, new_run=True, on_ready=start_playing)
