"""Sections on OD flows: the matrix, its pairs over time, and how it fits the counts."""

from __future__ import annotations

import numpy as np
import pandas as pd

from roadfuse.core.od.fit import Fit, geh
from roadfuse.report.blocks import (
    BLUE,
    GREY,
    ORANGE,
    Figure,
    Grid,
    Lines,
    Plots,
    Section,
    Tiles,
    band,
    figure,
    label,
    line,
)
from roadfuse.report.data import ReportData, numeric

TIMES_ACROSS = 120  # a longer run is shown in longer intervals
MOST_PAIRS = 150  # in the menu, and as desire lines
GOOD_GEH = 5.0
_PAIR = ["origin", "destination"]


def matrix(data: ReportData) -> Section | None:
    rows = _summed(data, "od", _PAIR, ["trips", "variance", "historic_trips"])
    if rows.empty:
        return None
    totals = rows.groupby(_PAIR)[["trips", "historic_trips"]].sum(min_count=1)
    origins, paths = data.table("od_origins"), data.table("od_paths")
    tiles = [(f"{totals.trips.sum():,.0f}", "trips"), (f"{len(totals):,}", "pairs"), (f"{len(paths):,}", "paths")]
    maps = {"Trips": _heat_map(totals.trips, "Trips", colorscale="Blues", reversescale=True, zmin=0)}
    if totals.historic_trips.sum() > 0:
        tiles.append((f"{totals.trips.sum() / totals.historic_trips.sum() - 1:+.0%}", "against history"))
        change = totals.trips - totals.historic_trips
        maps["Trips less history"] = _heat_map(change, "More trips", colorscale="RdBu", zmid=0)
    if paths.equilibrium_gap.notna().any():
        tiles.append((f"{paths.equilibrium_gap.max():.1%}", "gap of the equilibrium"))
    busiest = totals.trips.nlargest(MOST_PAIRS)
    by_pair = rows.groupby(_PAIR)
    series = {f"{pair[0]} to {pair[1]}": _over_time(data, by_pair.get_group(pair)) for pair in busiest.index}
    doubts = ["Nothing counts all vehicles, so the totals are a guess. Add counters, or set od.equipped_share."]
    shares = pd.DataFrame(
        {
            "Origin": origins.origin,
            "Equipped (%)": 100 * origins.equipped_share.astype(float),
            "Known from": origins.basis,
        }
    )
    blocks: list[Tiles | Lines | Plots | Grid] = [
        Tiles(tiles),
        *([Lines(doubts)] if (origins.basis == "assumed").any() else []),
        Plots(maps, "Matrix", 460),
        Plots({"Desire lines": _desire_lines(data, busiest)}, height_px=520),
        Plots(series, "Pair", 320),
        *([Grid(shares, "Share of vehicles with a device, by origin")] if len(shares) else []),
    ]
    lead = "All vehicles, by when they left. A desire line bends to the right of its direction; its width is its trips."
    lead += f" The {MOST_PAIRS} busiest pairs are drawn; od.csv holds all." if len(totals) > MOST_PAIRS else ""
    return Section("Origins and destinations", lead, blocks)


def count_fit(data: ReportData) -> Section | None:
    rows = _summed(data, "od_counts", ["sensor_id"], ["counted", "estimated", "historic"])
    if rows.empty:
        return None
    sums = rows.groupby("sensor_id")[["counted", "estimated", "historic", "duration_s"]].sum(min_count=1)
    flows, lines, traces = sums.div(sums.duration_s / 3600, axis=0), [], []
    for name, column, colour in (("Historic matrix", "historic", ORANGE), ("Estimate", "estimated", BLUE)):
        if rows[column].notna().all():
            fit, good = (
                Fit.of(rows[column].to_numpy(), rows.counted.to_numpy()),
                geh(flows[column], flows.counted) < GOOD_GEH,
            )
            lines.append((name, 100 * good.mean(), fit.rmse, 100 * fit.rmsen, f"{fit.theil_u:.3f}", *fit.shares))
            points = {"x": flows.counted.round(), "y": flows[column].round(), "text": flows.index.map(label)}
            traces.append(points | {"name": name, "mode": "markers", "marker": {"color": colour, "size": 8}})
    head = ["Matrix", "Counters with GEH < 5 (%)", "RMSE (veh)", "RMSEN (%)", "Theil's U", "Bias", "Spread", "Rest"]
    equal = line("Equal", [0, flows.counted.max()], [0, flows.counted.max()], GREY, dash="dot", width=1)
    each = pd.DataFrame(
        {
            "Counter": flows.index,
            "Counted (veh/h)": flows.counted.round(),
            "Estimate (veh/h)": flows.estimated.round(),
            "GEH": geh(flows.estimated, flows.counted),
        }
    )
    lead = (
        "Each matrix is driven along its paths to the counters on the way. GEH is of each counter's mean hourly flow. "
        f"The others are of counts over {rows.duration_s.max():.0f} s; the last three are shares of the squared error."
    )
    plot = Plots({"Flows": figure([equal, *traces], "Counted (veh/h)", "From the matrix (veh/h)")})
    return Section(
        "Fit to the counts", lead, [Grid(pd.DataFrame(lines[::-1], columns=head)), plot, Grid(each, "By counter")]
    )


def _summed(data: ReportData, name: str, key: list[str], values: list[str]) -> pd.DataFrame:
    """A table's sums over at most `TIMES_ACROSS` spans of time."""
    if data.deployment.od is None:
        return pd.DataFrame()
    interval_s, parts = data.deployment.od.interval_s, []
    span_s = interval_s * max(np.ceil((data.end_s - data.start_s) / interval_s / TIMES_ACROSS), 1)
    rules = {"time": "min", "duration_s": "sum"} | dict.fromkeys(values, "sum")

    def summed(rows: pd.DataFrame) -> pd.DataFrame:
        sums = rows.groupby([(rows.time - data.start_s).floordiv(span_s).rename("span"), *key]).agg(rules)
        return sums.assign(**{column: np.nan for column in values if rows[column].isna().all()}).reset_index(key)

    for part in data.parts(name):
        rows = numeric(part).to_pandas()
        parts.append(summed(rows.assign(variance=rows.get("trips_sd", 0) ** 2)))
    return summed(pd.concat(parts, ignore_index=True)) if parts else pd.DataFrame()


def _heat_map(values: pd.Series, title: str, **style: object) -> Figure:
    grid = values.unstack()
    hover = "%{y} to %{x}: %{z:,.0f}<extra></extra>"
    trace = {"type": "heatmap", "x": grid.columns.map(label), "y": grid.index.map(label), "z": grid.to_numpy().round(1)}
    trace |= {
        "colorbar": {"title": {"text": title}},
        "hovertemplate": hover,
        "hoverongaps": False,
        "xgap": 1,
        "ygap": 1,
    }
    axis = {"type": "category", "showgrid": False}
    layout = {
        "xaxis": axis | {"title": {"text": "Destination"}},
        "yaxis": axis | {"title": {"text": "Origin"}, "autorange": "reversed"},
    }
    return {"data": [trace | style], "layout": layout}


def _desire_lines(data: ReportData, trips: pd.Series) -> Figure:
    network = data.site.network
    nodes = pd.DataFrame([vars(node) for node in network.nodes.values()])
    zones, squeeze = nodes.groupby("zone")[["lon", "lat"]].mean(), np.cos(np.radians(nodes.lat.mean()))
    roads = np.vstack([part for link in range(len(network.links)) for part in (network.shape(link), [np.nan] * 2)])
    traces = [line("Roads", roads[:, 0], roads[:, 1], "#4a535c", width=1) | {"hoverinfo": "skip"}]
    along = np.linspace(0, 1, 13)[:, None]
    for (origin, destination), total in trips[trips >= 0.5].items():
        start, end = zones.loc[origin].to_numpy(), zones.loc[destination].to_numpy()
        right = (end - start)[::-1] * [1 / squeeze, -squeeze]
        curve = start + along * (end - start) + 0.5 * along * (1 - along) * right
        text = f"{label(origin)} to {label(destination)}: {total:,.0f} trips"
        style = {"width": round(0.5 + 11 * total / trips.max(), 1), "shape": "spline"}
        traces.append(
            line("", curve[:, 0], curve[:, 1], BLUE, **style) | {"opacity": 0.35, "hoverinfo": "text", "text": text}
        )
    names: Figure = {
        "text": zones.index.map(label),
        "mode": "markers+text",
        "textposition": "top center",
        "hoverinfo": "skip",
    }
    names |= {"x": zones.lon, "y": zones.lat, "marker": {"color": ORANGE, "size": 8}, "cliponaxis": False}
    y_axis = {"visible": False, "scaleanchor": "x", "scaleratio": 1 / squeeze}
    return {"data": [*traces, names], "layout": {"showlegend": False, "xaxis": {"visible": False}, "yaxis": y_axis}}


def _over_time(data: ReportData, rows: pd.DataFrame) -> Figure:
    times, per_hour = data.clock(rows.time + rows.duration_s / 2), 3600 / rows.duration_s
    rate = (rows.trips * per_hour).round()
    traces = [*band(times, rate, (np.sqrt(rows.variance) * per_hour).round()), line("Estimate", times, rate)]
    if rows.historic_trips.notna().any():
        traces.append(line("History", times, (rows.historic_trips * per_hour).round(), ORANGE, dash="dash"))
    return figure(traces, data.time_title, "Trips per hour")
