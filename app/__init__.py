"""Fuse road sensors into traffic state, travel times, OD matrices and alarms.

import roadfuse

run = roadfuse.run("deployment.toml")
run.state  # a pandas DataFrame
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from roadfuse.core.hookspecs import hookimpl
    from roadfuse.facade import Run, list_runs, open_run, rerun, run
    from roadfuse.networks.errors import InputError

__all__ = ["InputError", "Run", "hookimpl", "list_runs", "open_run", "rerun", "run"]

# Imported on first use, so that the command starts at once. Names not listed here are the facade's.
_HOMES = {"InputError": "networks.errors", "hookimpl": "core.hookspecs"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'facade')}"), name)


def __dir__() -> list[str]:
    return __all__
