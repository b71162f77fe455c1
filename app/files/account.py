"""What was read of a feed, in words."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator

from roadfuse.core.inputs.reader import Chunk

NAMED_LINES = 3


class Account:
    def __init__(self) -> None:
        self.rows = 0
        self._notes: dict[str, None] = {}
        self._counts = Counter[tuple[str, str]]()
        self._places: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)

    def add(self, chunk: Chunk) -> None:
        self.rows += len(chunk.table)
        self._notes |= dict.fromkeys([*chunk.understood, *chunk.notes])
        for verdict, rows in chunk.set_aside.groupby(["fate", "reason"]):
            self._counts[verdict] += len(rows)
            for row in rows.head(NAMED_LINES - len(self._places[verdict])).itertuples():
                self._places[verdict][f"{row.file.rpartition('/')[2]} line {row.line}"] = None

    def remarks(self) -> Iterator[str]:
        yield from self._notes
        for (fate, reason), rows in self._counts.most_common():
            places = list(self._places[fate, reason])
            where = ", ".join(places) + ", ..." * (rows > len(places))
            yield f"{counted(rows, 'row')} set aside as {fate}: {reason} ({where})"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
