"""The data's clock: the newest stamp that can be believed."""

from __future__ import annotations

import numpy as np
import pandas as pd

from roadfuse.core.memory import Stateful
from roadfuse.core.serve_config import ServeConfig
from roadfuse.networks.arrays import Array

LONGEST_ROW_S = 3600  # a row's duration carries the clock no further than this
LONGEST_PAUSE_S = 2 * 86_400  # the model runs through a weekend with no data; after longer it starts afresh

# What bears out a jump: this many rows over this long, from half of the sensors or in this many batches running.
JUMP_ROWS, JUMP_SPAN_S, JUMP_BATCHES = 3, 300, 10
LONG_JUMP_BATCHES = 3  # past the longest pause, even half of the sensors must say so this often
MOST_AHEAD = 100_000  # rows kept as evidence


class Clock(Stateful):
    """`newest_s` is None until rows agree on a time. `resumed_s` is where the data began, or came back after a pause.

    Stamps that follow on within `jump_s` move it at once. Those further ahead may be a wrong date or the end of an
    outage, so they are kept as evidence, which any row that is on time refutes.
    """

    memory = ("newest_s", "resumed_s", "_heard", "_ahead", "_batches_ahead")

    def __init__(self, config: ServeConfig, start_s: float | None) -> None:
        self.config, self.newest_s, self.resumed_s = config, start_s, start_s
        self._heard: set[str] = set()
        self._ahead: pd.DataFrame | None = None
        self._batches_ahead = 0

    def tick(self, time_s: float) -> None:
        self.newest_s = max(self.newest_s or time_s, time_s)

    def see(self, senders: Array, time_s: Array, known_s: Array, wall_s: float) -> bool:
        """Take a batch's stamps. True if any was on time."""
        begin_s = np.maximum(time_s, known_s - LONGEST_ROW_S)
        rows = pd.DataFrame({"sender": pd.Series(senders, dtype=object), "begin_s": begin_s, "known_s": known_s})
        on_time = False
        if self.newest_s is not None:
            if self.newest_s <= wall_s + self.config.jump_s:  # unless the data is set in the future as a whole
                rows = rows[known_s <= wall_s + self.config.jump_s]
            rows = rows[rows.known_s > self.newest_s - self.config.jump_s]
            on_time = bool((rows.begin_s <= self.newest_s + self.config.jump_s).any())
        if on_time:
            self._ahead, self._batches_ahead = None, 0
        if len(rows):
            self._batches_ahead += 1
            ahead = self._follow(pd.concat([self._ahead, rows]).sort_values("begin_s", kind="stable"))
            while len(ahead) and self._jump(ahead):
                ahead = self._follow(ahead)
            self._ahead, self._batches_ahead = (
                (ahead.tail(MOST_AHEAD), self._batches_ahead) if len(ahead) else (None, 0)
            )
        return on_time

    def _follow(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Move along the sorted rows as far as they follow on. Gives the rest."""
        if self.newest_s is None:
            return rows
        reached = np.maximum.accumulate(np.append(self.newest_s, rows.known_s))
        count = int(np.append(rows.begin_s > reached[:-1] + self.config.jump_s, True).argmax())
        self.newest_s = float(reached[count])
        self._heard.update(rows.sender.iloc[:count].unique())
        return rows.iloc[count:]

    def _jump(self, ahead: pd.DataFrame) -> bool:
        """Go to the first group of rows that is borne out."""
        for _, rows in ahead.groupby((ahead.begin_s.diff() > LONGEST_PAUSE_S / 2).cumsum().to_numpy()):
            first_s = float(rows.begin_s.iloc[0])
            is_long = self.newest_s is None or first_s - self.newest_s > LONGEST_PAUSE_S
            span_s = JUMP_SPAN_S if self._heard else self.config.delay_s  # at first, no interval could close sooner
            if len(rows) < JUMP_ROWS or rows.known_s.max() - first_s < span_s:
                continue
            by_many = 2 * len(self._heard.intersection(rows.sender.unique())) >= len(self._heard)
            needed = JUMP_BATCHES if not by_many else LONG_JUMP_BATCHES if is_long and self._heard else 1
            if self._batches_ahead >= needed:
                self.newest_s, self.resumed_s = first_s, first_s if is_long else self.resumed_s
                self._batches_ahead = 1
                return True
        return False
