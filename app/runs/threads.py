"""Work that Arrow and the kernels do outside Python's lock, shared among threads."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")


def mapped(function: Callable[[Item], Answer], items: Iterable[Item], threads: int) -> Iterator[Answer]:
    """Like `map`, but up to `threads` items are worked on ahead of the one that is given."""
    if threads == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as executor:
        begun: deque[Future[Answer]] = deque()
        for item in items:
            begun.append(executor.submit(function, item))
            if len(begun) > threads:
                yield begun.popleft().result()
        yield from (each.result() for each in begun)


@contextmanager
def meanwhile(function: Callable[[], Answer], threads: int) -> Iterator[Callable[[], Answer]]:
    """A function that gives the answer. With several threads it is worked out from now on, with one when asked for."""
    with ThreadPoolExecutor(1) as executor:
        yield function if threads == 1 else executor.submit(function).result
