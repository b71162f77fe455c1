"""Sections on what the estimator learned of the road: its parameters, and the fundamental diagrams."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pyarrow as pa

from roadfuse.db.results import joined
from roadfuse.networks.arrays import Array
from roadfuse.report.blocks import BLUE, GREY, ORANGE, Figure, Plots, Section, band, figure, label, line
from roadfuse.report.data import ReportData, floats, numeric
from roadfuse.report.field import link_indices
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
    series = _groups(table, _SERIES)
    every = (len(series) - 1) // MOST_SERIES + 1
    names, figures = table[_SERIES].iloc[[rows[0] for rows in series[::every]]].itertuples(index=False), {}
    time_s, values, sds = table.time.to_numpy(), table.value.to_numpy().round(3), table.sd.to_numpy().round(3)
    for (parameter, link_id, offset_m), rows in zip(names, series[::every], strict=True):
        times = data.clock(time_s[rows])
        traces = [*band(times, values[rows], sds[rows]), line("Estimate", times, values[rows])]
        figures[f"{_title(parameter)}: {link_id} at {offset_m:.0f} m"] = figure(
            traces, data.time_title, _title(parameter)
        )
    lead = "What the model had learned at each time, for the stretch, entry or branch that starts at the place."
    lead += f" One series in {every} is shown; parameters.csv holds all." if every > 1 else ""
    return Section("Parameters", lead, [Plots(figures, "Parameter", 320)])


def diagrams(data: ReportData) -> Section | None:
    pairs = measured_of(data).pairs
    links = link_indices(data.site, pairs.link_id)
    pairs = pairs.assign(link=links)[(pairs.speed > 0) & (links >= 0)]
    if pairs.empty:
        return None
    stretches, corridors, figures = _last_diagrams(data), data.site.corridors, {}
    speeds, flows, links, offsets_m = (pairs[name].to_numpy() for name in ("speed", "flow", "link", "offset_m"))
    sensors = _groups(pairs, ["sensor_id"])
    sensors = sensors[:: len(sensors) // MOST_DIAGRAMS + 1]
    slowest = min(sensors, key=lambda rows: np.quantile(speeds[rows], 0.1))  # shows the most of its diagram
    for rows in sorted(sensors, key=lambda rows: rows is not slowest):
        sensor_id, link = pairs.sensor_id.iloc[rows[0]], links[rows[0]]
        speed, flow = speeds[rows[:MOST_DIAGRAM_POINTS]], flows[rows[:MOST_DIAGRAM_POINTS]]
        marker = {"color": BLUE, "size": 6, "opacity": 0.45}
        points = {"x": (flow / speed).round(1), "y": flow.round(), "mode": "markers", "marker": marker}
        traces = [points | {"name": "Measured"}]
        at_m = corridors.start_m[link] + offsets_m[rows[0]]
        near = stretches[stretches["corridor"] == corridors.of_link[link]]
        if len(near):  # the stretch that holds the sensor, or else the nearest
            stretch = near[np.argmin(np.maximum(near["from_m"] - at_m, at_m - near["to_m"] + 1))]
            traces += _diagram(stretch, data.site.network.links[link].lanes)
        figures[sensor_id] = figure(traces, "Density (veh/km, all lanes)", "Flow (veh/h, all lanes)")
    lead = "Each detector's flow against its density (flow over speed), under the parameters that the run ended with."
    return Section("Fundamental diagrams", lead, [Plots(figures, "Detector", 400)])


def _diagram(stretch: np.void, lanes: int) -> list[Figure]:
    """The three parameters. The curve between them is the model's own."""
    free_kmh, critical_vpkm, capacity_vph = np.array([stretch[name] for name in _DIAGRAM]) * [1, lanes, lanes]
    peak = {"x": [critical_vpkm], "y": [capacity_vph], "mode": "markers", "marker": {"color": ORANGE, "size": 12}}
    guides = line("", [0, critical_vpkm, critical_vpkm], [capacity_vph, capacity_vph, 0], GREY, dash="dot", width=1)
    return [
        line(f"Free speed {free_kmh:.0f} km/h", [0, capacity_vph / free_kmh], [0, capacity_vph], ORANGE),
        guides | {"showlegend": False, "hoverinfo": "skip"},
        peak | {"name": f"Capacity {capacity_vph:,.0f} veh/h at {critical_vpkm:.0f} veh/km"},
    ]


def _last_diagrams(data: ReportData) -> Array:
    """A record for each stretch: its `corridor`, `from_m`, `to_m` and the diagram's parameters."""
    table = _thinned(data)
    table = table[table.parameter.isin(_DIAGRAM) & (link_indices(data.site, table.link_id) >= 0)]
    if table.parameter.nunique() < len(_DIAGRAM):
        return np.empty(0, [("corridor", int)])
    last = table.groupby(["link_id", "offset_m", "length_m", "parameter"]).value.last().unstack().dropna().reset_index()
    corridor, from_m = data.site.corridors.locate(link_indices(data.site, last.link_id), last.offset_m)
    stretches = last[_DIAGRAM].assign(corridor=corridor, from_m=from_m, to_m=from_m + last.length_m)
    return np.asarray(stretches.to_records(index=False))


def _groups(table: pd.DataFrame, keys: list[str]) -> list[Array]:
    """The positions of each key's rows, in the keys' order."""
    group = table.groupby(keys).ngroup().to_numpy()
    order = np.argsort(group, kind="stable")[: np.isfinite(group).sum()]  # a row that lacks a key has no group
    return np.split(order, np.flatnonzero(np.diff(group[order])) + 1) if len(order) else []


def _thinned(data: ReportData) -> pd.DataFrame:
    """The last row of each series in each of `TIMES_ACROSS` spans of time."""
    bin_s = max(data.end_s - data.start_s, 1) / TIMES_ACROSS

    def last_rows(part: pa.Table) -> pa.Table:
        more = {"bin": (floats(part, "time") - data.start_s) // bin_s, "row": np.arange(len(part))}
        keys = pa.table({name: part[name] for name in _SERIES} | more)
        last = keys.group_by([*_SERIES, "bin"], use_threads=False).aggregate([("row", "max")])
        return part.take(np.sort(last["row_max"].to_numpy()))

    if "parameters" not in data.shared:
        kept = [last_rows(part) for part in data.parts("parameters")]
        empty = pd.DataFrame(columns=_SERIES)
        data.shared["parameters"] = numeric(last_rows(joined(kept))).to_pandas() if kept else empty
    return data.shared["parameters"]


def _title(parameter: str) -> str:
    name, _, unit = parameter.rpartition("_")
    text = f"{name} ({_UNITS[unit]})" if unit in _UNITS else parameter
    return label(text.replace("_", " ").capitalize())
