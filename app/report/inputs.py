"""Sections on what went in: notes and the ledger."""

from __future__ import annotations

import pandas as pd

from roadfuse.core.ledger import Fate
from roadfuse.report.blocks import Grid, Lines, Section
from roadfuse.report.data import ReportData


def notes(data: ReportData) -> Section | None:
    if not data.record.notes:
        return None
    return Section(
        "Notes", "What had to be assumed or left out, and how the files were read.", [Lines(data.record.notes)]
    )


def ledger(data: ReportData) -> Section | None:
    lines = data.ledger
    if lines.empty:
        return None
    unused = lines[lines.fate != Fate.USED]
    reasons = unused.groupby(["source", "fate", "reason"], as_index=False).rows.sum()
    blocks = [Grid(_by_fate(lines, ["source"]))]
    if len(reasons):
        reasons = reasons.sort_values(["source", "rows"], ascending=[True, False]).rename(columns=str.capitalize)
        blocks.append(Grid(reasons, "Why rows were not used"))
    blocks.append(Grid(_by_fate(lines, ["source", "sensor_id"]), "By sensor"))
    return Section("Ledger", "What became of every row that was read.", blocks)


def _by_fate(lines: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    counts = lines.pivot_table(index=keys, columns="fate", values="rows", aggfunc="sum", fill_value=0)
    counts = counts[[fate.value for fate in Fate if fate.value in counts]]
    counts.insert(0, "read", counts.sum(axis=1))
    return counts.reset_index().rename(columns={"sensor_id": "sensor"}).rename(columns=str.capitalize)
