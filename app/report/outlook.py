"""Sections on travel times and forecasts."""

from __future__ import annotations

import numpy as np
import pandas as pd

from roadfuse.report.blocks import BLUE, GREEN, GREY, ORANGE, PURPLE, Figure, Plots, Section, band, figure, line
from roadfuse.report.data import ReportData, floats
from roadfuse.report.field import field_of, link_indices, roads

MOST_ROUTE_POINTS = 20_000  # over all routes
MOST_FORECAST_ROADS = 8
_KINDS = {
    "instantaneous_s": ("Instantaneous", BLUE),
    "forecast_s": ("Forecast at departure", ORANGE),
    "reconstructed_s": ("Of the vehicle arriving", GREY),
    "experienced_s": ("Experienced (known afterwards)", "#1c2530"),
}


def travel_times(data: ReportData) -> Section | None:
    table = data.table("travel_times")
    if table.empty:
        return None
    figures = {}
    for route in (each.name for each in data.deployment.routes):
        rows = table[table.route == route][:: len(table) // MOST_ROUTE_POINTS + 1]
        times, minutes = data.clock(rows.time), (rows[[*_KINDS, "sd_s"]] / 60).round(2)
        traces = band(times, minutes.instantaneous_s, minutes.sd_s) if minutes.sd_s.notna().any() else []
        for column, (name, colour) in _KINDS.items():
            if minutes[column].notna().any():
                dash = "dot" if column == "reconstructed_s" else "solid"
                traces.append(line(name, times, minutes[column], colour, dash=dash))
        figures[route] = figure(traces, data.time_title, "Travel time (minutes)", hovermode="x unified")
    return Section("Travel times", "By time of departure.", [Plots(figures, "Route")])


def forecasts(data: ReportData) -> Section | None:
    if not data.has("forecast") or not (field := field_of(data)):
        return None
    chosen = dict(list(roads(data.site).items())[:MOST_FORECAST_ROADS])
    sums, figures = _forecast_sums(data, list(chosen.values())), {}
    for road, (name, links) in enumerate(chosen.items()):
        if len(total := sums[sums.road == road].groupby(["horizon_s", "time"]).sum()):
            lengths = (field.end_m - field.start_m) * np.isin(field.link, links)
            speeds = (
                np.nan_to_num(field.values["speed_kmh"])
                @ lengths
                / (np.isfinite(field.values["speed_kmh"]) @ lengths + 1e-9)
            )
            estimate = line(
                "Estimated at the time", data.clock(field.times_s + field.step_s / 2), speeds.round(1), "#1c2530"
            )
            traces = [estimate, *_by_horizon(data, total.weighted / total.length)]
            figures[name] = figure(traces, data.time_title, "Mean speed along the road (km/h)", hovermode="x unified")
    lead = "What was forecast for each moment, beside what was estimated when it came."
    return Section("Forecasts", lead, [Plots(figures, "Road")]) if figures else None


def _forecast_sums(data: ReportData, links_by_road: list[list[int]]) -> pd.DataFrame:
    """The `length` that was forecast and the speeds `weighted` by it, by `road`, `horizon_s` and `time`, in parts."""
    holds = [np.isin(np.arange(len(data.site.link_ids) + 1), links) for links in links_by_road]  # none holds link -1
    sums = [np.empty((0, 5))]
    for part in data.parts("forecast"):
        link, length = link_indices(data.site, part["link_id"]), floats(part, "end_m") - floats(part, "start_m")
        weighted = np.nan_to_num(length * floats(part, "speed_kmh"))
        horizon_s, time = floats(part, "horizon_s"), floats(part, "time") + floats(part, "duration_s") / 2
        # The cells of one forecast follow each other.
        firsts = np.flatnonzero(np.append(True, (np.diff(horizon_s) != 0) | (np.diff(time) != 0)))
        for road, held in enumerate(holds):
            totals = [np.add.reduceat(values * held[link], firsts) for values in (weighted, length)]
            rows = np.column_stack([np.full(len(firsts), road), horizon_s[firsts], time[firsts], *totals])
            sums.append(rows[totals[1] > 0])
    return pd.DataFrame(np.concatenate(sums), columns=["road", "horizon_s", "time", "weighted", "length"])


def _by_horizon(data: ReportData, speeds: pd.Series) -> list[Figure]:
    horizons = speeds.index.unique("horizon_s").to_numpy()
    shown = np.unique(horizons[np.linspace(0, len(horizons) - 1, 3).astype(int)])
    traces = []
    for horizon_s, colour in zip(shown, (GREEN, ORANGE, PURPLE), strict=False):
        series = speeds.loc[horizon_s]
        series = series.iloc[:: len(series) // 1000 + 1]
        traces.append(line(f"{horizon_s / 60:g} minutes ahead", data.clock(series.index), series.round(1), colour))
    return traces
