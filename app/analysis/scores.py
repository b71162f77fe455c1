"""Errors against withheld measurements, kept as sums so that those of many runs add up."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from roadfuse.analysis.grid import TRIP_COLUMNS, Grid
from roadfuse.networks.network import Network

Z90 = 1.645
KMH_PER_MPH = 1.609344

# The I-95 Corridor Coalition's scorecard.
BANDS = ("0-30", "30-45", "45-60", "over 60")
BAND_EDGES_MPH = (30, 45, 60)
MOST_ERROR_MPH, MOST_BIAS_MPH = 10.0, 5.0
CARD_BIN_S = 300

KEYS = ["source", "sensor_id", "quantity", "band"]
SUMS = ["count", "error", "absolute", "squared", "relative", "with_sd", "inside"]


def tally(grid: Grid, readings: pd.DataFrame, trips: pd.DataFrame, network: Network) -> pd.DataFrame:
    """`SUMS` by `KEYS`. The quantities are `speed`, `flow`, `travel-time`, and `card` (5-minute speeds in mph)."""
    readings = readings[grid.covers(readings.time.to_numpy(float), readings.duration_s.to_numpy(float))]
    speeds, flows = (readings[readings.quantity == quantity] for quantity in ("speed", "flow"))

    def estimated(name: str, rows: pd.DataFrame) -> Any:
        piece = grid.piece_at(rows.link_id, rows.offset_m.to_numpy(float))
        return grid.mean(name, piece, rows.time.to_numpy(float), rows.duration_s.to_numpy(float))

    speeds = speeds.assign(estimate=estimated("speed_kmh", speeds), sd=estimated("speed_sd_kmh", speeds))
    flows = flows.assign(estimate=estimated("flow_vph", flows))
    trips = trips[grid.covers(trips.time.to_numpy(float), trips.duration_s.to_numpy(float))]
    seconds, metres = grid.drive(trips, network)
    trips = trips.assign(sensor_id="", quantity="travel-time", value=trips.duration_s, estimate=seconds, metres=metres)
    trips = trips[trips.metres > 0]
    trip_speeds = trips.assign(value=3.6 * trips.metres / trips.value, estimate=3.6 * trips.metres / trips.estimate)
    cards = _card_means(speeds[speeds.sensor_id != ""], []), _card_means(trip_speeds, TRIP_COLUMNS)
    return joined(_sums(pairs) for pairs in (speeds, flows, trips, *cards))


def joined(tallies: Iterable[pd.DataFrame]) -> pd.DataFrame:
    parts = [each for each in tallies if len(each)]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=KEYS + SUMS)


def figures(sums: pd.DataFrame) -> dict[str, Any]:
    """The headline figures; NaN where nothing was measured."""
    speed, flow, trip = (_means(sums[sums.quantity == quantity]) for quantity in ("speed", "flow", "travel-time"))
    return {
        "speeds": int(sums["count"][sums.quantity == "speed"].sum()),
        "speed_rmse_kmh": speed.squared**0.5,
        "speed_bias_kmh": speed.error,
        "speed_in_90": speed.inside / speed.with_sd if speed.with_sd else np.nan,
        "flow_rmse_vph": flow.squared**0.5,
        "trips": int(sums["count"][sums.quantity == "travel-time"].sum()),
        "trip_mape": trip.relative,
    }


def scorecard(sums: pd.DataFrame) -> list[dict[str, Any]]:
    """A line for each band of measured speed that occurred."""
    lines = []
    for band in BANDS:
        if len(rows := sums[(sums.quantity == "card") & (sums.band == band)]):
            mean = _means(rows)
            passes = mean.absolute <= MOST_ERROR_MPH and abs(mean.error) <= MOST_BIAS_MPH
            errors = {"mean_error_mph": mean.absolute, "bias_mph": mean.error, "verdict": "pass" if passes else "FAIL"}
            lines.append({"band_mph": band, "periods": int(rows["count"].sum()), **errors})
    return lines


def _card_means(speeds: pd.DataFrame, place: list[str]) -> pd.DataFrame:
    periods = speeds.assign(period=speeds.time // CARD_BIN_S).groupby(["source", "sensor_id", "period", *place])
    means = (periods[["value", "estimate"]].mean() / KMH_PER_MPH).reset_index()
    band = np.searchsorted(BAND_EDGES_MPH, means.value.to_numpy(float), side="right")
    return means.assign(quantity="card", band=np.array(BANDS)[band])


def _sums(pairs: pd.DataFrame) -> pd.DataFrame:
    error, sd = (pairs.estimate - pairs.value).astype(float), pairs.get("sd", np.nan)
    terms = pairs.assign(
        band=pairs.get("band", ""),
        count=1,
        error=error,
        absolute=error.abs(),
        squared=error**2,
        relative=error.abs() / pairs.value.where(pairs.value > 0),
        with_sd=np.isfinite(sd),
        inside=error.abs() <= Z90 * sd,
    )
    return terms[error.notna()].groupby(KEYS, as_index=False)[SUMS].sum()


def _means(sums: pd.DataFrame) -> pd.Series:
    totals = sums[SUMS].astype(float).sum()
    return totals / (totals["count"] or np.nan)
