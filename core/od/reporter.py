"""Turns an interval's last estimate into the rows of the OD tables."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from roadfuse.core.contracts.od import Window
from roadfuse.core.contracts.sensor import Matcher
from roadfuse.core.ledger import Ledger
from roadfuse.core.measurements import Measurements, Readings
from roadfuse.core.memory import Stateful
from roadfuse.core.od import tables
from roadfuse.core.od.historic import Historic
from roadfuse.core.od.layout import Layout, table
from roadfuse.core.od.timing import Timing
from roadfuse.core.od_config import ODConfig
from roadfuse.core.results import Result
from roadfuse.core.site import Site
from roadfuse.networks.arrays import Array

LEAST_ROUTE_SHARE = 0.01  # of its pair's likeliest; lesser paths get no rows, and their trips go to the others
LONGEST_JOINED_S = 3600.0  # of an interval that adapts


def lag_shares(delay: Array) -> tuple[Array, Array]:
    """Vehicles that leave evenly over an interval arrive `delay` intervals later: the first lag, and its share."""
    lag = np.floor(delay).astype(int)
    return lag, 1 - (delay - lag)


class Reporter(Stateful):
    """An estimate is a pair of rows: trips by pair, and their standard deviation. Intervals are numbered from 0."""

    memory = ("matcher", "_timing", "_counts", "_route_share", "_listed", "_passing", "_joined", "_equipped")

    def __init__(
        self, site: Site, ledger: Ledger, config: ODConfig, layout: Layout, historic: Historic | None, gap: float
    ) -> None:
        self.site, self.config, self.historic, self.gap = site, config, historic, gap
        self.interval_s, self.pairs = config.interval_s, np.array(layout.pairs, object)
        self.matcher: Matcher = site.plugin("matcher", config.matcher, site, ledger)
        self._timing = Timing(site.start_s, layout.free_s[:, None], np.zeros((len(layout.free_s), 1)))
        self._counts, self._route_share, self._listed = Readings.empty(), layout.share, 0
        self._passing = np.zeros((2, 1, len(site.sensor_ids)))  # estimated and historic vehicles due, by lag and sensor
        self._joined: list[tuple[int, Array]] = []
        self._equipped: tuple[Array, list[str]] = np.empty(0), []

    def observe(self, window: Window, batch: Measurements, route_share: Array) -> Iterator[Result]:
        """Note what releasing an interval will need, and give the travel times between readers."""
        tracks, entries, ids = window.tracks, window.entries, self.site.sensor_ids.to_numpy()
        self._timing = Timing(tracks.timing.start_s, tracks.timing.mean_s, np.empty(0))
        self._counts, self._route_share = window.counts, route_share
        self._equipped = entries.equipped, entries.basis.tolist()
        if self._listed < len(route_share):
            yield self._paths(tracks.layout, self._listed)
            self._listed = len(route_share)
        if len(found := self.matcher.match(Measurements(sightings=batch.sightings), window.end_s).traversals):
            yield tables.READER_TIMES.rows(
                time=window.end_s - self.interval_s,
                duration_s=self.interval_s,
                from_sensor_id=ids[found.sensor],
                to_sensor_id=ids[found.to_sensor],
                travel_time_s=found.duration_s,
                samples=found.samples,
            )

    def forecast(self, now: int, estimates: Sequence[Array]) -> Iterator[Result]:
        for ahead, (trips, sd) in enumerate(estimates):
            key = self._key(now + ahead)
            yield tables.OD_FORECAST.rows(**key, trips=trips, trips_sd=sd, horizon_s=ahead * self.interval_s)

    def release(self, interval: int, estimate: Array, layout: Layout) -> Iterator[Result]:
        key, trips = self._key(interval), estimate[0]
        start_s = np.array([self.site.start_s + interval * self.interval_s])
        historic = self.historic.trips(start_s, self.interval_s)[0] if self.historic else np.full(len(trips), np.nan)
        self._joined.append((interval, np.stack([trips, estimate[1] ** 2, historic])))
        enough = np.mean(sum(rows[0] for _, rows in self._joined)) >= (self.config.adapt_trips or 0)
        if enough or (len(self._joined) + 1) * self.interval_s > LONGEST_JOINED_S:
            yield self._od()

        best = np.zeros(len(trips))
        np.maximum.at(best, layout.pair, self._route_share)
        share = layout.within_pair(self._route_share * (self._route_share >= LEAST_ROUTE_SHARE * best[layout.pair]))
        flows = trips[layout.pair] * share
        used = np.flatnonzero(flows)
        ends = {"origin": key["origin"][layout.pair[used]], "destination": key["destination"][layout.pair[used]]}
        yield tables.PATH_FLOWS.rows(**key | ends, path=used + 1, trips=flows[used])

        middle_s = start_s + self.interval_s / 2
        delay_s = self._timing.drive(layout, middle_s)[0] - middle_s
        yield tables.ZONE_TIMES.rows(**key, travel_time_s=np.bincount(layout.pair, share * delay_s[:, -1]))
        yield from self._fit(float(start_s[0]), np.stack([flows, historic[layout.pair] * share]), delay_s, layout)

    def finish(self, layout: Layout) -> Iterator[Result]:
        if self._joined:
            yield self._od()
        if self._listed:
            yield self._paths(layout, 0)
            share, basis = self._equipped
            origins = np.array(layout.origins, object)
            yield tables.EQUIPPED.rows(origin=origins, equipped_share=share, basis=np.array(basis, object))

    def _key(self, interval: int) -> dict[str, Any]:
        time = self.site.start_s + interval * self.interval_s
        return {
            "time": time,
            "duration_s": self.interval_s,
            "origin": self.pairs[:, 0],
            "destination": self.pairs[:, 1],
        }

    def _od(self) -> Result:
        joined, self._joined = self._joined, []
        trips, variance, historic = np.sum([rows for _, rows in joined], axis=0)
        key = self._key(joined[0][0]) | {"duration_s": len(joined) * self.interval_s}
        return tables.OD.rows(**key, trips=trips, trips_sd=np.sqrt(variance), historic_trips=historic)

    def _paths(self, layout: Layout, first: int) -> Result:
        ids = self.site.link_ids
        return tables.PATHS.rows(
            path=np.arange(first, len(layout.paths)) + 1,
            origin=self.pairs[layout.pair[first:], 0],
            destination=self.pairs[layout.pair[first:], 1],
            links=np.array([shlex.join(ids[list(path.links)]) for path in layout.paths[first:]], object),
            share=self._route_share[first:],
            free_time_s=layout.path_free_s[first:],
            equilibrium_gap=self.gap,
        )

    def _fit(self, start_s: float, flows: Array, delay_s: Array, layout: Layout) -> Iterator[Result]:
        """Drive the interval's path flows to the sensors. All that pass them in this interval have then been driven."""
        path, sensor = layout.passes.nonzero()
        lag, first = lag_shares(delay_s[path, layout.step_at[path, sensor]] / self.interval_s)
        shape = max(lag.max(initial=0) + 2, self._passing.shape[1]), self._passing.shape[2]
        passing = np.pad(self._passing, ((0, 0), (0, shape[0] - self._passing.shape[1]), (0, 0)))
        for sums, flow in zip(passing, flows[:, path], strict=True):
            sums += table(lag, sensor, flow * first, shape) + table(lag + 1, sensor, flow * (1 - first), shape)
        self._passing = passing[:, 1:]

        counts, end_s = self._counts, start_s + self.interval_s
        overlap_s = np.maximum(np.minimum(counts.known_s, end_s) - np.maximum(counts.time_s, start_s), 0)
        known = np.bincount(counts.sensor, overlap_s, shape[1]) > 0.99 * self.interval_s
        known[sensor[start_s - (lag + 1) * self.interval_s < self.site.start_s]] = False  # some left before the run
        if known.any():
            yield tables.COUNT_FIT.rows(
                time=start_s,
                duration_s=self.interval_s,
                sensor_id=self.site.sensor_ids.to_numpy()[known],
                counted=np.bincount(counts.sensor, overlap_s * counts.value / 3600, shape[1])[known],
                estimated=passing[0, 0, known],
                historic=passing[1, 0, known],
            )
