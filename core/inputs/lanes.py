"""Combine the lanes and vehicle classes of a cross-section."""

from __future__ import annotations

import numpy as np
import pandas as pd

from roadfuse.core.contracts.sensor import Column
from roadfuse.networks.arrays import Array

LANE, VEHICLE_CLASS = "lane", "vehicle_class"
PARTS = (Column(LANE, "text"), Column(VEHICLE_CLASS, "text"))
_WHOLE = ("all", "total", "any", "anyvehicle", "sum")
_KEYS = ["sensor_id", "time", "duration_s"]


def combined(count: Array, speed: Array, occupancy: Array, present: Array) -> dict[str, Array]:
    """From one column per lane to totals. `present` marks the lanes that each row's cross-section has.

    The count is missing if any lane's is. Speeds are weighted by counts, and occupancies averaged.
    """
    weight = np.where(np.isnan(speed), 0, np.where(np.isnan(count).all(axis=1, keepdims=True), 1, np.nan_to_num(count)))
    with np.errstate(all="ignore"):
        return {
            "count": np.where(present.any(axis=1), np.where(present, count, 0).sum(axis=1), np.nan),
            "speed": (weight * np.nan_to_num(speed)).sum(axis=1) / weight.sum(axis=1),
            "occupancy": np.nansum(occupancy, axis=1) / np.isfinite(occupancy).sum(axis=1),
        }


def combine_rows(table: pd.DataFrame) -> pd.DataFrame:
    """One row for each sensor and interval, from a clean table with a row for each lane or class."""
    table = table.drop_duplicates([*_KEYS, LANE, VEHICLE_CLASS])
    return _combine(_combine(table, VEHICLE_CLASS, [*_KEYS, LANE]), LANE, _KEYS)


def _combine(table: pd.DataFrame, part: str, keys: list[str]) -> pd.DataFrame:
    """A row for the whole stands in for its parts."""
    whole = table[part].str.lower().isin(_WHOLE) | (table[part] == "")
    if whole.all():
        return table.drop(columns=part)
    has_whole = whole.groupby([table[key].to_numpy() for key in keys]).transform("any").to_numpy()
    table, whole = (each[whole.to_numpy() | ~has_whole] for each in (table, whole))
    line, table = table.index, table.reset_index(drop=True)
    blank = pd.Series(np.nan, table.index)
    count, speed, occupancy = (table.get(name, blank) for name in ("count", "speed_kmh", "occupancy"))
    weight = count.fillna(1).where(speed.notna(), 0)
    terms = table.assign(_line=line, _count=count, _weight=weight, _sum=weight * speed, _occupancy=occupancy)
    # Each lane must report, but a class with no vehicles is often left out.
    expected = terms.groupby("sensor_id")[part].transform(
        lambda parts: parts[~parts.str.lower().isin(_WHOLE)].nunique()
    )
    groups = terms.assign(_expected=np.where(whole.to_numpy() | (part != LANE), 1, expected)).groupby(keys, sort=False)
    result = groups.first()
    complete = groups._count.count() >= np.maximum(result._expected, groups.size())
    totals = {
        "count": groups._count.sum().where(complete),
        "speed_kmh": groups._sum.sum() / groups._weight.sum(),
        "occupancy": groups._occupancy.mean() if part == LANE else groups._occupancy.sum(min_count=1).clip(upper=1),
    }
    result = result.assign(**{name: total for name, total in totals.items() if name in table}).reset_index()
    return result.set_index("_line")[table.columns.drop(part)].astype(table.dtypes.drop(part))
