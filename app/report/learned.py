"""Sections on what the estimator learned of the road: its parameters, and the fundamental diagrams."""

from __future__ import annotations

import numpy as np
import pandas as pd

from roadfuse.report.blocks import BLUE, GREY, ORANGE, Figure, Plots, Section, band, figure, label, line
from roadfuse.report.data import ReportData, numeric
from roadfuse.report.measured import measured_of

MOST_SERIES = 250
TIMES_ACROSS = 80
MOST_DIAGRAMS = 100
MOST_DIAGRAM_POINTS = 600
_SERIES = ["parameter", "link_id", "offset_m"]
_DIAGRAM = ["free_speed_kmh", "critical_density_vpkmpl", "capacity_vphpl"]
_UNITS = {"kmh": "km/h", "vph": "veh/h", "vpkm": "veh/km", "vphpl": "veh/h/lane", "vpkmpl": "veh/km/lane"}


def parameters(data: ReportData) -> Section | None:
    table = _thinned(data)
    if table.empty:
        return None
    series = table.groupby(_SERIES).ngroup()
    every = int(series.max()) // MOST_SERIES + 1
    figures = {}
    for (parameter, link_id, offset_m), rows in table[series % every == 0].groupby(_SERIES):
        times, value = data.clock(rows.time), rows.value.round(3)
        traces = [*band(times, value, rows.sd.round(3)), line("Estimate", times, value)]
        figures[f"{_title(parameter)}: {link_id} at {offset_m:.0f} m"] = figure(
            traces, data.time_title, _title(parameter)
        )
    lead = "What the model had learned at each time, for the stretch, entry or branch that starts at the place."
    lead += f" One series in {every} is shown; parameters.csv holds all." if every > 1 else ""
    return Section("Parameters", lead, [Plots(figures, "Parameter", 320)])


def diagrams(data: ReportData) -> Section | None:
    pairs = measured_of(data).pairs
    pairs = pairs[(pairs.speed > 0) & pairs.link_id.isin(data.site.network.index)]
    if pairs.empty:
        return None
    stretches, figures = _last_diagrams(data), {}
    sensors = list(pairs.groupby("sensor_id"))
    sensors = sensors[:: len(sensors) // MOST_DIAGRAMS + 1]
    slowest = min(sensors, key=lambda sensor: sensor[1].speed.quantile(0.1))  # shows the most of its diagram
    for sensor_id, rows in sorted(sensors, key=lambda sensor: sensor is not slowest):
        rows = rows.head(MOST_DIAGRAM_POINTS)
        marker = {"color": BLUE, "size": 6, "opacity": 0.45}
        points = {"x": (rows.flow / rows.speed).round(1), "y": rows.flow.round(), "mode": "markers", "marker": marker}
        link, corridors = data.site.network.index[rows.link_id.iloc[0]], data.site.corridors
        corridor, at_m = corridors.of_link[link], corridors.start_m[link] + rows.offset_m.iloc[0]
        lanes = data.site.network.links[link].lanes
        near = stretches[stretches.corridor == corridor]
        traces = [points | {"name": "Measured"}]
        if len(near):  # the stretch that holds the sensor, or else the nearest
            traces += _diagram(near.iloc[np.argmin(np.maximum(near.from_m - at_m, at_m - near.to_m + 1))], lanes)
        figures[sensor_id] = figure(traces, "Density (veh/km, all lanes)", "Flow (veh/h, all lanes)")
    lead = "Each detector's flow against its density (flow over speed), under the parameters that the run ended with."
    return Section("Fundamental diagrams", lead, [Plots(figures, "Detector", 400)])


def _diagram(stretch: pd.Series, lanes: int) -> list[Figure]:
    """The three parameters. The curve between them is the model's own."""
    free_kmh, critical_vpkm, capacity_vph = stretch[_DIAGRAM] * [1, lanes, lanes]
    peak = {"x": [critical_vpkm], "y": [capacity_vph], "mode": "markers", "marker": {"color": ORANGE, "size": 12}}
    guides = line("", [0, critical_vpkm, critical_vpkm], [capacity_vph, capacity_vph, 0], GREY, dash="dot", width=1)
    return [
        line(f"Free speed {free_kmh:.0f} km/h", [0, capacity_vph / free_kmh], [0, capacity_vph], ORANGE),
        guides | {"showlegend": False, "hoverinfo": "skip"},
        peak | {"name": f"Capacity {capacity_vph:,.0f} veh/h at {critical_vpkm:.0f} veh/km"},
    ]


def _last_diagrams(data: ReportData) -> pd.DataFrame:
    table = _thinned(data)
    table = table[table.parameter.isin(_DIAGRAM) & table.link_id.isin(data.site.network.index)]
    if set(table.parameter) != set(_DIAGRAM):
        return pd.DataFrame(columns=["corridor"])
    last = table.pivot_table("value", ["link_id", "offset_m", "length_m"], "parameter", "last").dropna().reset_index()
    corridor, from_m = data.site.corridors.locate(
        last.link_id.map(data.site.network.index).to_numpy(int), last.offset_m
    )
    return last.assign(corridor=corridor, from_m=from_m, to_m=from_m + last.length_m)


def _thinned(data: ReportData) -> pd.DataFrame:
    """The last row of each series in each of `TIMES_ACROSS` spans of time."""
    if "parameters" not in data.shared:
        bin_s, kept = max(data.end_s - data.start_s, 1) / TIMES_ACROSS, []
        for part in data.parts("parameters"):
            rows = numeric(part).to_pandas()
            kept.append(
                rows.assign(bin=(rows.time - data.start_s) // bin_s).drop_duplicates([*_SERIES, "bin"], keep="last")
            )
        empty = pd.DataFrame(columns=[*_SERIES, "bin"])
        data.shared["parameters"] = pd.concat(kept or [empty]).drop_duplicates(
            [*_SERIES, "bin"], keep="last", ignore_index=True
        )
    return data.shared["parameters"]


def _title(parameter: str) -> str:
    name, _, unit = parameter.rpartition("_")
    text = f"{name} ({_UNITS[unit]})" if unit in _UNITS else parameter
    return label(text.replace("_", " ").capitalize())
