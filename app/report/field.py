"""The state table as arrays by time and cell, averaged over time until they fit on a page."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from roadfuse.core.site import Site
from roadfuse.db.results import latest_s
from roadfuse.networks.arrays import Array, kernel
from roadfuse.report.data import ReportData, coded, floats

QUANTITIES = ("speed_kmh", "speed_sd_kmh", "flow_vph", "density_vpkm")
MOST_VALUES = 600_000  # for each quantity: 0.8 MB of page
MOST_TIMES = 1500  # about a screen's width
MOST_ROADS = 60


@dataclass(frozen=True)
class Field:
    """`values[quantity][t, c]` is the mean in cell c over `step_s` from `times_s[t]`.

    The totals are of the state before averaging: vehicle-km, vehicle-hours, and hours lost against the map's speed.
    """

    link: Array
    start_m: Array
    end_m: Array
    times_s: Array
    step_s: float
    values: dict[str, Array]
    vehicle_km: float
    vehicle_hours: float
    delay_hours: float


def field_of(data: ReportData) -> Field | None:
    if "field" not in data.shared:
        data.shared["field"] = _averaged(data)
    field: Field | None = data.shared["field"]
    return field


def roads(site: Site) -> dict[str, list[int]]:
    """The links of each route, and of each corridor that is not one, by a name for a menu."""
    named = {f"Route {name}": list(links) for name, links in site.routes.items()}
    corridors = site.corridors
    for corridor in np.argsort(corridors.is_ramp, kind="stable")[:MOST_ROADS]:
        if (links := corridors.links[corridor]) not in named.values():
            ends = " to ".join(dict.fromkeys(site.link_ids[[links[0], links[-1]]]))
            kind = "Ramp" if corridors.is_ramp[corridor] else "Road"
            named[f"{kind} {ends} ({corridors.length_m[corridor] / 1000:.1f} km)"] = links
    return named


def link_indices(site: Site, ids: pa.ChunkedArray | pd.Series) -> Array:
    """-1 for a link that the network does not have."""
    names, codes = coded(ids)
    return np.asarray(np.array([site.network.index.get(name or "", -1) for name in names])[codes])


def _places(site: Site, part: pa.Table) -> Array:
    """One sortable number for each row's link and start."""
    return np.asarray(link_indices(site, part["link_id"]) * 1e8 + part["start_m"].to_numpy())


def _averaged(data: ReportData) -> Field | None:
    if not data.deployment.state or not data.has("state"):
        return None
    if (last_s := latest_s(data.store, data.record.id, data.record.tables["state"])) is None or last_s < data.start_s:
        return None
    site, interval_s = data.site, data.deployment.state.interval_s
    last = next(data.parts("state", last_s))
    places, rows = np.unique(_places(site, last), return_index=True)
    places, rows = places[places >= 0], rows[places >= 0]
    link, start_m, end_m = (places // 1e8).astype(int), last["start_m"].to_numpy()[rows], last["end_m"].to_numpy()[rows]
    intervals = int((last_s - data.start_s) // interval_s) + 1
    step_s = interval_s * math.ceil(intervals / min(MOST_TIMES, max(MOST_VALUES // max(len(places), 1), 1)))
    first_s = last_s - (intervals - 1) * interval_s
    shape = (int((last_s - first_s) // step_s) + 1, len(places))
    sums, counts = np.zeros((2, *shape, len(QUANTITIES)))
    totals = np.zeros(3)
    km, free_kmh = (end_m - start_m) / 1000, np.array([each.free_speed_kmh for each in site.network.links])[link]
    for part in data.parts("state") if len(places) else ():
        rows = np.array([floats(part, name) for name in ("time", "duration_s", *QUANTITIES)])
        time = np.floor((rows[0] - first_s) / step_s).astype(np.int64)
        _add(_places(site, part), time, rows[1], rows[2:], places, km, free_kmh, sums, counts, totals)
    means = np.moveaxis(sums / np.where(counts > 0, counts, np.nan), 2, 0).copy()
    times_s = first_s + step_s * np.arange(shape[0])
    by_name = dict(zip(QUANTITIES, means, strict=True))
    return Field(link, start_m, end_m, times_s, step_s, by_name, *totals) if np.isfinite(means[0]).any() else None


@kernel
def _add(
    place: Array,
    time: Array,
    duration_s: Array,
    values: Array,
    places: Array,
    km: Array,
    free_kmh: Array,
    sums: Array,
    counts: Array,
    totals: Array,
) -> None:
    """Add rows of the state to the `sums` and `counts` by time, cell and quantity, and to the field's `totals`."""
    cell = 0
    for row in range(len(place)):
        cell = (cell + 1) % len(places)  # rows mostly come in the cells' order
        if places[cell] != place[row]:
            cell = min(int(np.searchsorted(places, place[row])), len(places) - 1)
        if places[cell] != place[row] or not 0 <= time[row] < len(sums):  # a live run may have changed its cells
            continue
        for quantity in range(len(values)):
            if np.isfinite(values[quantity, row]):
                sums[time[row], cell, quantity] += values[quantity, row]
                counts[time[row], cell, quantity] += 1
        km_hours = km[cell] * duration_s[row] / 3600
        distance, hours = values[2, row] * km_hours, values[3, row] * km_hours
        lost = hours - distance / free_kmh[cell]
        totals[0] += distance if np.isfinite(distance) else 0
        totals[1] += hours if np.isfinite(hours) else 0
        totals[2] += lost if lost > 0 else 0
