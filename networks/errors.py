"""The one error that means "your input is wrong". It lives in the lowest layer so that every layer can raise it."""

from __future__ import annotations

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(Exception):
    """Bad input. The message names the file, the row or key, and the cause; the command exits 2."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A hint to append to a message about an unknown name."""
    names = sorted(choices)
    if close := get_close_matches(word, names, n=1):
        return f"; did you mean {close[0]!r}?"
    return f"; choose from {', '.join(names)}" if 0 < len(names) <= 20 else ""


def missing_extra(purpose: str, extra: str) -> InputError:
    return InputError(f'{purpose} needs an extra: run pip install ".[{extra}]" in a checkout of roadfuse')
