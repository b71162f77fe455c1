"""Rank detectors by column selection on the singular vectors of what they measured."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import linalg

from roadfuse.analysis.base import Base
from roadfuse.analysis.findings import Findings, Sheet
from roadfuse.networks.arrays import Array
from roadfuse.networks.errors import InputError

SD_PER_MEDIAN_STEP = 1.048  # of white noise: 1 / (0.6745 sqrt 2)


def ranked(matrix: Array, rank: int, *, distinct: bool = False) -> tuple[Array, Array]:
    """The columns, best first, and each column's score: its mean square in the first `rank` right singular vectors.

    With `distinct`, the first `rank` are picked one by one, each for what it adds to those before it.
    """
    vectors = linalg.svd(matrix, full_matrices=False)[2][:rank]
    scores = np.mean(vectors**2, axis=0)
    order = np.argsort(-scores.round(12), kind="stable")
    if distinct:
        first = linalg.qr(vectors, mode="r", pivoting=True)[1][:rank]
        order = np.r_[first, order[~np.isin(order, first)]]
    return order, scores


def stacked(*quantities: pd.DataFrame) -> Array:
    """Tables by time and detector, one above the other, with gaps filled and each in units of its own noise."""
    blocks = []
    for table in quantities:
        steps = table.diff().abs().stack().dropna()
        noise = SD_PER_MEDIAN_STEP * (steps.median() or steps.mean()) if len(steps) else 0
        blocks.append(table.interpolate(limit_direction="both").to_numpy() / (noise or 1))
    return np.vstack(blocks)


def select_sensors(base: Base, keep: int | None = None, rank: int | None = None, *, distinct: bool = False) -> Findings:
    fixed = base.readings[base.readings.sensor_id != ""]
    tables = _by_time_and_detector(fixed)
    ids = tables[0].columns if tables else []
    if len(ids) < 2:
        raise InputError(f"run {base.run_id}: it has fewer than two sound detectors to choose from")
    keep, matrix = keep or len(ids) // 2, stacked(*tables)
    if keep > len(ids):
        raise InputError(f"--keep {keep}: there are only {len(ids)} detectors to choose from")
    if rank and rank >= len(ids):
        raise InputError(f"--rank {rank}: it must be below the {len(ids)} detectors, or all score the same")
    rank = min(rank or keep, len(ids) - 1, len(matrix))  # at full rank every score is the same
    order, scores = ranked(matrix, rank, distinct=distinct)

    places = fixed.drop_duplicates("sensor_id").set_index("sensor_id").loc[ids, ["link_id", "offset_m"]]
    rows = places.assign(score=scores).iloc[order].reset_index()
    rows.insert(0, "rank", np.arange(len(rows)) + 1)
    rows["kept"] = np.where(rows["rank"] <= keep, "yes", "no")
    notes = base.notes("not ranked, and left out")
    if others := sorted(set(fixed.sensor_id) - set(ids)):
        notes.append(f"These lack a quantity that the others measure, so they stay unranked: {', '.join(others)}.")
    without = list(dict.fromkeys([*base.deployment.without, *base.faulty, *sorted(rows.sensor_id[keep:])]))
    title = f"The best {keep} of {len(ids)} detectors, from {rank} singular vectors"
    return Findings({"ranking": Sheet(rows, title)}, notes, {"selected": {"without": without}})


def _by_time_and_detector(fixed: pd.DataFrame) -> list[pd.DataFrame]:
    """Flows and speeds of the detectors that measure both; failing two such, the quantity that most measure."""
    if fixed.empty:
        return []
    period_s = max(fixed.groupby("sensor_id").duration_s.median().max(), 1.0)
    timed = fixed.assign(period=(fixed.time + fixed.duration_s / 2) // period_s)
    tables = [rows.pivot_table("value", "period", "sensor_id") for _, rows in timed.groupby("quantity")]
    common = tables[0].columns.intersection(tables[-1].columns)
    return [table[common] for table in tables] if len(common) >= 2 else [max(tables, key=lambda each: each.shape[1])]
