"""The state table as arrays by time and cell, averaged over time until they fit on a page."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from roadfuse.core.site import Site
from roadfuse.db.results import latest_s
from roadfuse.networks.arrays import Array
from roadfuse.report.data import ReportData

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
    coded = (pa.chunked_array([ids]) if isinstance(ids, pd.Series) else ids).combine_chunks().dictionary_encode()
    known = [site.network.index.get(link_id, -1) for link_id in coded.dictionary.to_pylist()]
    return np.asarray(np.array([*known, -1])[coded.indices.fill_null(-1).to_numpy()])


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
    sums, counts = np.zeros((2, len(QUANTITIES), shape[0] * shape[1]))
    totals = np.zeros(3)
    free_kmh = np.array([each.free_speed_kmh for each in site.network.links])[link]
    for part in data.parts("state") if len(places) else ():
        place, time = _places(site, part), ((part["time"].to_numpy() - first_s) // step_s).astype(int)
        cell = np.minimum(np.searchsorted(places, place), len(places) - 1)
        shown = (places[cell] == place) & (time >= 0) & (time < shape[0])  # a live run may have changed its cells
        cell, values = cell[shown], np.array([part[name].cast(pa.float64()).to_numpy()[shown] for name in QUANTITIES])
        for number, quantity in enumerate(values):
            known = np.isfinite(quantity)
            index = (time[shown] * shape[1] + cell)[known]
            np.add.at(sums[number], index, quantity[known])
            np.add.at(counts[number], index, 1.0)
        km_hours = (end_m - start_m)[cell] / 1000 * part["duration_s"].to_numpy()[shown] / 3600
        distance, hours = values[2] * km_hours, values[3] * km_hours
        totals += np.nansum([distance, hours, np.maximum(hours - distance / free_kmh[cell], 0)], axis=1)
    means = (sums / np.where(counts > 0, counts, np.nan)).reshape(len(QUANTITIES), *shape)
    times_s = first_s + step_s * np.arange(shape[0])
    by_name = dict(zip(QUANTITIES, means, strict=True))
    return Field(link, start_m, end_m, times_s, step_s, by_name, *totals) if np.isfinite(means[0]).any() else None
