"""A state table as arrays by interval and piece of road, to look up at any place and time."""

from __future__ import annotations

import numpy as np
import pandas as pd

from roadfuse.core.state.driving import drive
from roadfuse.networks.arrays import Array
from roadfuse.networks.network import Network, Place

INSTANT_S = 0.01
ROUNDING_S = 0.02  # stored times are rounded
TRIP_COLUMNS = ["link_id", "offset_m", "to_link_id", "to_offset_m"]


class Grid:
    def __init__(self, state: pd.DataFrame) -> None:
        self.start_s, self.interval_s = float(state.time.min()), float(state.duration_s.iloc[0])
        by_piece = state.groupby(["link_id", "start_m"])
        self.pieces: pd.DataFrame = by_piece.end_m.first().reset_index()
        self._on_link = self.pieces.groupby("link_id").indices
        self._start_m, self._end_m = self.pieces.start_m.to_numpy(float), self.pieces.end_m.to_numpy(float)
        interval = np.round((state.time.to_numpy() - self.start_s) / self.interval_s).astype(np.int64)
        self.intervals, piece = int(interval.max()) + 1, by_piece.ngroup().to_numpy()
        self.values: dict[str, Array] = {}
        for name in ("speed_kmh", "speed_sd_kmh", "flow_vph", "density_vpkm"):
            self.values[name] = np.full((self.intervals, len(self.pieces)), np.nan)
            self.values[name][interval, piece] = state[name].to_numpy(float)

    @property
    def end_s(self) -> float:
        return self.start_s + self.intervals * self.interval_s

    def covers(self, time_s: Array, duration_s: Array | float) -> Array:
        return np.asarray((time_s >= self.start_s - ROUNDING_S) & (time_s + duration_s <= self.end_s + ROUNDING_S))

    def piece_at(self, link_ids: pd.Series, offset_m: Array) -> Array:
        """-1 on a link that it lacks."""
        piece = np.full(len(offset_m), -1)
        for link_id, rows in link_ids.groupby(link_ids.to_numpy()).indices.items():
            if (own := self._on_link.get(link_id)) is not None:
                piece[rows] = own[np.minimum(np.searchsorted(self._end_m[own], offset_m[rows]), len(own) - 1)]
        return piece

    def mean(self, name: str, piece: Array, time_s: Array, duration_s: Array | float) -> Array:
        """A column's mean over spans of time. NaN where it has no values."""
        values = self.values[name]
        first = np.clip((time_s - self.start_s) / self.interval_s, 0, self.intervals - INSTANT_S / self.interval_s)
        last = np.minimum(first + np.maximum(duration_s, INSTANT_S) / self.interval_s, self.intervals)

        def integral(of: Array) -> Array:
            before = np.cumsum(of, axis=0) - of
            ends = np.array(np.broadcast_arrays(first, last))
            whole = np.minimum(ends.astype(np.int64), self.intervals - 1)
            start, end = (before[k, piece] + (at - k) * of[k, piece] for at, k in zip(ends, whole, strict=True))
            return np.asarray(end - start)

        with np.errstate(invalid="ignore", divide="ignore"):
            return np.asarray(integral(np.nan_to_num(values)) / integral(np.isfinite(values).astype(float)))

    def drive(self, trips: pd.DataFrame, network: Network) -> tuple[Array, Array]:
        """The seconds and metres of a virtual vehicle that leaves with each of a table of traversals."""
        seconds, metres = np.full((2, len(trips)), np.nan)
        left_s = trips.time.to_numpy(float) - self.start_s
        for (link_id, from_m, to_link_id, to_m), rows in trips.groupby(TRIP_COLUMNS).indices.items():
            links = network.path(Place(network.index[link_id], from_m), Place(network.index[to_link_id], to_m))
            if not links:
                continue
            parts = [self._on_link[network.links[link].id] for link in links]
            pieces = np.concatenate(parts)
            start_m, end_m = self._start_m[pieces], self._end_m[pieces]
            start_m[: len(parts[0])] = np.maximum(start_m[: len(parts[0])], from_m)
            end_m[-len(parts[-1]) :] = np.minimum(end_m[-len(parts[-1]) :], to_m)
            lengths_m = np.maximum(end_m - start_m, 0)
            speeds_kmh = np.ascontiguousarray(self.values["speed_kmh"][:, pieces])
            seconds[rows] = [drive(speeds_kmh, lengths_m, self.interval_s, each) for each in left_s[rows]]
            metres[rows] = lengths_m.sum()
        return seconds, metres
