"""Sections on alarms and on the detectors' health."""

from __future__ import annotations

import numpy as np
import pandas as pd

from roadfuse.report.blocks import Grid, Section
from roadfuse.report.data import ReportData

_HEALTH_TITLES = {
    "sensor_id": "Sensor",
    "verdict": "Verdict",
    "availability": "Available (%)",
    "speed_bias_kmh": "Speed bias (km/h)",
    "speed_noise_kmh": "Speed noise (km/h)",
    "flow_bias": "Flow bias (%)",
    "flow_noise": "Flow noise (%)",
    "why": "Why",
}


def alarms(data: ReportData) -> Section | None:
    table = data.table("alarms", from_s=-np.inf)
    if len(table):
        table = table[~(table.end < data.start_s)]  # an alarm from before the window may still be open
    if table.empty:
        return None
    table = table.sort_values("time", ascending=data.record.status != "live")
    places = zip(table.link_id, table.offset_m, strict=True)
    shown = {
        "Kind": table.kind.str.replace("_", " ").str.capitalize(),
        "Raised": table.time.map(data.moment),
        "Ended": table.end.map(data.moment).replace("", "still open"),
        "Place": [link if pd.isna(link) or pd.isna(at_m) else f"{link} at {at_m:,.0f} m" for link, at_m in places],
        "Sensor": table.sensor_id.astype(object),
        "Evidence": table.evidence,
    }
    return Section("Alarms", "Each was raised from what was known at the time.", [Grid(pd.DataFrame(shown))])


def health(data: ReportData) -> Section | None:
    table = data.table("health")
    if table.empty:
        return None
    table[["availability", "flow_bias", "flow_noise"]] *= 100
    rarest_first = table.groupby("verdict").verdict.transform("size").sort_values(kind="stable").index
    shown = table.loc[rarest_first, list(_HEALTH_TITLES)].round(1).rename(columns=_HEALTH_TITLES)
    return Section("Detector health", "", [Grid(shown)])
