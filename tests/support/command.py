"""The `roadfuse` command, in this process or in one of its own."""

import io
import sys
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

from roadfuse.cli import main

PROGRAM = str(Path(sys.executable).with_name("roadfuse"))


@dataclass
class Outcome:
    status: int
    out: str
    err: str


def roadfuse(*arguments):
    out, err, status = io.StringIO(), io.StringIO(), 0
    with redirect_stdout(out), redirect_stderr(err):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code or 0
    return Outcome(status, out.getvalue(), err.getvalue())
