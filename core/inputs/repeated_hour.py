"""Which pass of the repeated autumn hour a local time belongs to, judged by the order of the rows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from roadfuse.networks.arrays import Array

DISORDER_S = 120.0  # rows of different sensors may be this far out of order


def second_pass(time_s: Array, series: Array, backwards: bool, *, sampled: bool) -> Array | None:
    """True for the rows of the second pass, or None where their order does not tell.

    The rows are those of one repeated hour, in the file's order, which may run `backwards`. `series` labels their
    sensors or devices. A `sampled` series has at most one row for each time.
    """
    if backwards:
        found = second_pass(time_s[::-1], series[::-1], False, sampled=sampled)
        return None if found is None else found[::-1]
    second, undecided = np.zeros(len(time_s), bool), False
    for rows in pd.Series(series).groupby(series).indices.values():
        steps = np.diff(time_s[rows])
        turns = np.flatnonzero(steps < (0 if sampled else -DISORDER_S))
        if sampled and len(rows) == 2 and steps[0] == 0:
            turns = np.array([0])
        if len(turns) == 1:
            second[rows[turns[0] + 1 :]] = True
        undecided |= len(turns) != 1
    if not undecided:
        return second
    # Some series shows one pass only. That is no matter if the whole file is in order of time.
    turns = np.flatnonzero(np.diff(time_s) < -DISORDER_S)
    second = np.arange(len(time_s)) > turns[0] if len(turns) == 1 else second
    return second if len(turns) == 1 and np.isin(series[second], series[~second]).any() else None
