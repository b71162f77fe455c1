"""The headline figures, and the map with its space-time diagram."""

from __future__ import annotations

import base64
from typing import Any

import numpy as np
import pandas as pd

from roadfuse.core.ledger import Fate
from roadfuse.core.site import Site
from roadfuse.networks.arrays import Array
from roadfuse.networks.network import Network
from roadfuse.report.blocks import Drawing, Section, Tiles
from roadfuse.report.data import ReportData
from roadfuse.report.field import Field, field_of, link_indices, roads
from roadfuse.report.measured import measured_of, trips_of

METRES_PER_DEGREE = 111_195
NO_VALUE = 255  # values travel as one byte each
_LAYERS = {  # name, unit, and the step to which the top of the colour scale is rounded
    "speed_kmh": ("Speed", "km/h", 10),
    "speed_sd_kmh": ("Uncertainty of speed (standard deviation)", "km/h", 5),
    "flow_vph": ("Flow", "veh/h", 500),
    "density_vpkm": ("Density", "veh/km", 20),
}


def overview(data: ReportData) -> Section:
    tiles = [(f"{data.site.network.length_m.sum() / 1000:,.1f} km", f"of road, with {len(data.site.sensors)} sensors")]
    if field := field_of(data):
        if field.vehicle_hours > 0:
            tiles += [
                (
                    f"{field.vehicle_km / field.vehicle_hours:.0f} km/h",
                    f"mean speed over {field.vehicle_km:,.0f} veh-km",
                ),
                (f"{field.delay_hours:,.0f} veh-h", "lost against the map's speeds"),
            ]
        free_kmh = np.array([link.free_speed_kmh for link in data.site.network.links])[field.link]
        queued_km = (field.values["speed_kmh"] < free_kmh / 2) @ (field.end_m - field.start_m) / 1000
        when = f", at {data.moment(field.times_s[queued_km.argmax()])[11:]}" if queued_km.any() else ""
        tiles.append((f"{queued_km.max():.1f} km", f"of queues at the worst{when}"))
    if data.has("od"):
        trips = sum(np.nansum(part["trips"].to_numpy()) for part in data.parts("od"))
        tiles.append((f"{trips:,.0f}", "trips between zones"))
    if data.deployment.state and data.deployment.state.alarms:
        raised = len(data.table("alarms"))
        tiles.append((f"{raised}", "alarm" if raised == 1 else "alarms"))
    if read := data.ledger.rows.sum():
        tiles.append((f"{data.ledger.rows[data.ledger.fate == Fate.USED].sum() / read:.0%}", f"of {read:,} rows used"))
    return Section("Overview", "", [Tiles(tiles)])


def traffic(data: ReportData) -> Section | None:
    if not (field := field_of(data)):
        return None
    site, measured, trips = data.site, measured_of(data), trips_of(data)
    alarms = (
        data.table("alarms").reindex(columns=["kind", "time", "end", "link_id", "offset_m"]).dropna(subset="offset_m")
    )
    shapes, turned = _turned_to_fit(_shapes_m(site.network))
    spots = _cut(shapes, site.sensor_link, site.sensor_offset_m, site.sensor_offset_m)

    def marks(rows: pd.DataFrame, **more: Any) -> dict[str, Any]:
        return _places(site, rows.link_id, rows.offset_m) | {"time": (rows.time + data.offset_s).round()} | more

    content = {
        "first": field.times_s[0] + data.offset_s,
        "step": field.step_s,
        "times": len(field.times_s),
        "slowest": np.nan_to_num(field.values["speed_kmh"] @ (field.end_m - field.start_m), nan=np.inf).argmin(),
        "live": data.record.status == "live",
        "turned": turned,
        "timeTitle": data.time_title,
        "layers": [_layer(field, quantity) for quantity in _LAYERS],
        "links": {
            "id": site.link_ids,
            "length": site.network.length_m,
            "lanes": [each.lanes for each in site.network.links],
        },
        "cells": {
            "link": field.link,
            "start": field.start_m,
            "end": field.end_m,
            "shape": _cut(shapes, field.link, field.start_m, field.end_m),
        },
        "roads": list(roads(site).items()),
        "sensors": {"id": site.sensor_ids, "at": [spot[:2] for spot in spots]},
        "detectors": marks(measured.detectors, value=measured.detectors.value.round()),
        "probes": marks(measured.probes, value=measured.probes.value.round()),
        "trips": marks(trips, duration=trips.duration_s.round(), to=_places(site, trips.to_link_id, trips.to_offset_m)),
        "alarms": marks(alarms, kind=alarms.kind),
    }
    lead = (
        "Drag the slider, or click in the diagram, to see the map at that time. In the diagram traffic drives upwards."
        " Squares are detectors' speeds, dots are probes', and lines are a sample of timed trips."
    )
    if data.deployment.state and field.step_s > data.deployment.state.interval_s:
        lead += f" Values are means over {field.step_s / 60:g} minutes; state.csv holds every interval."
    return Section("Traffic", lead, [Drawing("road", content)])


def _layer(field: Field, quantity: str) -> dict[str, Any]:
    name, unit, rounding = _LAYERS[quantity]
    values = field.values[quantity]
    known = np.append(values[np.isfinite(values)], 1e-6)
    step = known.max() / (NO_VALUE - 1)
    codes = np.where(np.isfinite(values), np.round(np.maximum(values, 0) / step), NO_VALUE).astype(np.uint8)
    top = max(np.ceil(np.quantile(known, 0.99) / rounding), 1) * rounding
    return {
        "key": quantity,
        "name": name,
        "unit": unit,
        "top": top,
        "step": step,
        "codes": base64.b64encode(codes.tobytes()).decode(),
    }


def _places(site: Site, link_ids: pd.Series, offsets_m: pd.Series) -> dict[str, Array]:
    links = link_indices(site, link_ids) if len(link_ids) else np.empty(0, int)
    return {"link": links, "offset": offsets_m.to_numpy(float).round()}


def _shapes_m(network: Network) -> list[Array]:
    """For each link, rows of x and y in metres on a local plane, and the offset along the link."""
    degrees = [network.shape(link)[:, :2] for link in range(len(network.links))]
    centre = np.concatenate(degrees).mean(axis=0)
    shapes = []
    for points, length_m in zip(degrees, network.length_m, strict=True):
        plane = (points - centre) * METRES_PER_DEGREE * [np.cos(np.radians(centre[1])), 1]
        drawn = np.append(0, np.cumsum(np.hypot(*np.diff(plane, axis=0).T) + 1e-9))
        shapes.append(np.column_stack([plane, drawn / drawn[-1] * length_m]))
    return shapes


def _turned_to_fit(shapes: list[Array]) -> tuple[list[Array], float]:
    """A long, thin network lies along the page. Also gives the angle, in radians clockwise."""
    variances, axes = np.linalg.eigh(np.cov(np.concatenate(shapes)[:, :2].T))
    east, north = axes[:, 1] * (1 if axes[0, 1] >= 0 else -1)
    if variances[1] < 4 * variances[0] or abs(north) < 0.3:
        return shapes, 0.0
    turn = np.array([[east, -north, 0], [north, east, 0], [0, 0, 1]])
    return [shape @ turn for shape in shapes], float(np.arctan2(north, east))


def _cut(shapes: list[Array], link: Array, start_m: Array, end_m: Array) -> list[list[int]]:
    """x, y, x, y, ... of each of some parts of links."""
    x, y, along = np.concatenate(shapes).T
    # With the links laid on one line, a metre apart, all parts are cut at once.
    origins = np.cumsum([0, *(shape[-1, 2] + 1 for shape in shapes)])
    along = along + origins[:-1].repeat([len(shape) for shape in shapes])
    ends = np.minimum(origins[link] + [start_m, end_m], origins[link + 1] - 1)
    starts, stops = np.stack([np.interp(ends, along, x), np.interp(ends, along, y)], -1).round().astype(int).tolist()
    corners = np.column_stack([x, y]).round().astype(int).ravel().tolist()
    firsts, lasts = np.searchsorted(along, ends[0], "right").tolist(), np.searchsorted(along, ends[1]).tolist()
    return [
        start + corners[2 * first : 2 * last] + stop
        for start, first, last, stop in zip(starts, firsts, lasts, stops, strict=True)
    ]
