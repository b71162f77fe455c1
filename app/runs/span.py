"""Where a run starts and ends, and how its times are written."""

from __future__ import annotations

import math
from collections.abc import Mapping
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from roadfuse.core.config import Deployment
from roadfuse.networks.errors import InputError

DAY_S = 86_400
LONGEST_GAP_S = 10 * DAY_S  # one weekday's data over several weeks passes; a swapped day and month does not
LONGEST_STATED_GAP_S = 300 * DAY_S  # where both ends are stated, only a wrong year is doubted


def local_time(seconds: float, timezone: str) -> str:
    """ISO 8601 with the offset."""
    return datetime.fromtimestamp(seconds, ZoneInfo(timezone)).isoformat()


def floored_to_interval(deployment: Deployment, time_s: float) -> float:
    """The latest moment up to `time_s` at which the intervals of state and OD start by the local clock."""
    asked = [getattr(task, "interval_s", None) for task in (deployment.state, deployment.od)]
    intervals = [each for each in asked if isinstance(each, int)] or [60]
    step = math.lcm(*intervals) if math.lcm(*intervals) <= 3600 else intervals[0]
    local = datetime.fromtimestamp(math.floor(time_s), ZoneInfo(deployment.timezone))
    return float(math.floor(time_s) - (local.hour * 3600 + local.minute * 60 + local.second) % step)


def span_of(deployment: Deployment, batches: pd.DataFrame, origins: Mapping[int, str]) -> tuple[float, float]:
    """The stated start and end, or else those of the measurements. `origins` names each source id in messages."""
    start_s, end_s = (deployment.seconds(time) if time else None for time in (deployment.start, deployment.end))
    inside = batches[(batches.last_s > (start_s or -np.inf)) & (batches.first_s < (end_s or np.inf))]
    if inside.empty and (start_s is None or end_s is None):
        where = f"; they run {extent(deployment, batches)}" if len(batches) else ""
        key = "end" if end_s is not None else "start"
        raise InputError(f"{key}: no measurement lies in the run{where}; to run without any, set both start and end")
    limit_s = LONGEST_GAP_S if start_s is None or end_s is None else LONGEST_STATED_GAP_S
    start_s = floored_to_interval(deployment, inside.first_s.min()) if start_s is None else start_s
    end_s = float(inside.last_s.max()) if end_s is None else end_s
    _check_gaps(deployment, inside, origins, start_s, end_s, limit_s)
    return start_s, end_s


def extent(deployment: Deployment, batches: pd.DataFrame) -> str:
    first, last = (local_time(int(each), deployment.timezone) for each in (batches.first_s.min(), batches.last_s.max()))
    return f"from {first} to {last}"


def _check_gaps(
    deployment: Deployment,
    batches: pd.DataFrame,
    origins: Mapping[int, str],
    start_s: float,
    end_s: float,
    limit_s: float,
) -> None:
    resumed = np.append(batches.first_s.to_numpy(float), end_s)
    paused = np.maximum.accumulate(np.append(start_s, batches.last_s.to_numpy(float)))
    gap = int(np.argmax(resumed - paused))
    if (length_s := resumed[gap] - paused[gap]) <= limit_s:
        return
    since, until = (local_time(int(each[gap]), deployment.timezone) for each in (paused, resumed))
    silence = f"nothing was measured in the {length_s / DAY_S:.0f} days from {since} to {until}"
    if gap in (0, len(batches)):
        raise InputError(f"{'end' if gap else 'start'}: {silence}; is the date right?")
    stray = batches.iloc[gap - 1 if batches.rows[:gap].sum() < batches.rows[gap:].sum() else gap]
    raise InputError(
        f"{origins[stray.source_id]} has a row at {local_time(int(stray.first_s), deployment.timezone)}, but {silence};"
        " mend its date, or set start and end"
    )
