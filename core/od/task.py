"""The OD task of the loop: keeps the window, shows it to the estimator, and reports the intervals that leave it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from roadfuse.core.contracts.od import Estimate, ODEstimator, Window
from roadfuse.core.ledger import Fate, Ledger
from roadfuse.core.measurements import NO_SENSOR, Measurements, Readings
from roadfuse.core.od.entries import EntryMeter
from roadfuse.core.od.historic import Historic
from roadfuse.core.od.path_sets import path_set
from roadfuse.core.od.reporter import Reporter
from roadfuse.core.od.routes import Routes
from roadfuse.core.od.tables import TABLES
from roadfuse.core.od.tracker import Tracker
from roadfuse.core.results import Result
from roadfuse.core.site import Site
from roadfuse.core.tasks import Task
from roadfuse.networks.arrays import Array
from roadfuse.networks.errors import InputError

SLOT_S = 30.0  # departures are taken as even within a slot of about this length
MOST_VPS_PER_LANE, MOST_EXTRA = 2.0, 10  # over three times any capacity, as a map may have the lanes wrong
SMOOTHING_S = 3600.0  # what is measured later than this says little more of an interval


class ODTask(Task):
    """The window holds the intervals that can be revised, and before them as many as the longest trip takes."""

    memory = ("tracker", "meter", "estimator", "reporter", "_counts", "_latest")
    tables = TABLES

    def __init__(self, site: Site, ledger: Ledger) -> None:
        config = site.deployment.od
        assert config is not None
        self.site, self.ledger, self.config, self.interval_s = site, ledger, config, config.interval_s
        paths, gap = path_set(site, config)
        self.tracker = Tracker(site, ledger, Routes(site, config, paths))
        layout = self.tracker.layout
        trip_s = layout.longest_trip_s
        self.patience_s = (config.lag_s + SMOOTHING_S * config.smooth) // self.interval_s * self.interval_s
        self._revisable = int(self.patience_s // self.interval_s) + 1
        self._intervals = self._revisable + int(np.ceil(1.3 * trip_s / self.interval_s))
        self._trip_s = float(trip_s)
        self._slots = max(round(self.interval_s / SLOT_S), 1)
        periods = site.priors.get("historic_od")
        self._historic = None if periods is None else Historic(periods, layout.pairs, site.deployment.timezone)

        self.meter = EntryMeter(len(layout.origins), self.interval_s / self._slots, config.equipped_share)
        self.estimator: ODEstimator = site.plugin("od", config.estimator, site, layout)
        self.reporter = Reporter(site, ledger, config, layout, self._historic, gap)
        self._on_paths = layout.passes.sum(axis=0) > 0
        self._lanes = np.array([link.lanes for link in site.network.links])
        self._counts = Readings.empty()
        self._latest: dict[int, Array] = {}  # by interval: its trips and their standard deviation

    def step(self, batch: Measurements, end_s: float) -> Iterator[Result]:
        window = self._window(batch, end_s)
        estimate = self.estimator.estimate(window)
        now = round((end_s - self.site.start_s) / self.interval_s) - 1
        rows = self._rows(estimate, now)
        self._latest |= {interval: row for interval, row in rows.items() if now - self._revisable < interval <= now}
        route_share = window.tracks.route_share if estimate.route_share is None else estimate.route_share
        yield from self.reporter.observe(window, batch, route_share)
        yield from self.reporter.forecast(
            now, [rows[each] for each in range(now, now + len(window.ahead) + 1) if each in rows]
        )
        if (due := now - self._revisable + 1) in self._latest:
            yield from self.reporter.release(due, self._latest.pop(due), self.tracker.layout)

    def finish(self) -> Iterator[Result]:
        for interval in sorted(self._latest):
            yield from self.reporter.release(interval, self._latest.pop(interval), self.tracker.layout)
        yield from self.reporter.finish(self.tracker.layout)

    def _window(self, batch: Measurements, end_s: float) -> Window:
        interval_s, slot_s = self.interval_s, self.interval_s / self._slots
        start_s = end_s - self._intervals * interval_s
        slots_s = start_s + slot_s * np.arange(self._intervals * self._slots)
        self._hold_counts(batch.of("flow"), start_s)
        tracks = self.tracker.track(batch.sightings, start_s, end_s, interval_s)
        historic, ahead_s = None, end_s + interval_s * np.arange(-(-self.config.forecast_s // interval_s))
        ahead = np.ones((len(ahead_s), len(tracks.layout.pairs)))
        if self._historic:
            historic = self._historic.trips(slots_s, slot_s)
            ahead = self._historic.trips(ahead_s, interval_s) if len(ahead) else ahead
        watched = slots_s + slot_s / 2 > self.site.start_s
        entries = self.meter.measure(self._counts, tracks, slots_s, watched, historic, self._slots)
        at_entry, complete_s = np.isin(self._counts.sensor, entries.counters), start_s + self._trip_s
        usable = at_entry | (self._counts.time_s >= complete_s)
        self.ledger.use(self._counts.row[usable])
        self.ledger.set_aside(self._counts.row[~usable], Fate.LATE, "the count reaches back beyond the OD lag window")
        on_the_way = self._counts[~at_entry]
        return Window(
            start_s,
            interval_s,
            self._intervals,
            self._revisable,
            complete_s,
            entries,
            on_the_way,
            tracks,
            historic,
            ahead,
        )

    def _hold_counts(self, flows: Readings, start_s: float) -> None:
        flows = flows[(flows.sensor != NO_SENSOR) & (flows.duration_s > 0)]
        most = MOST_VPS_PER_LANE * self._lanes[flows.link] * flows.duration_s + MOST_EXTRA
        possible = flows.value * flows.duration_s / 3600 <= most
        self.ledger.set_aside(flows.row[~possible], Fate.OUTLIER, "more vehicles than the road can carry")
        flows = flows[possible]
        on_paths = self._on_paths[flows.sensor]
        self.ledger.set_aside(flows.row[~on_paths], Fate.UNMATCHED, "the sensor is on no path between zones")
        counts = Readings.join([self._counts[self._counts.known_s > start_s], flows[on_paths]])
        counts = counts[np.lexsort((counts.value, counts.source, counts.duration_s, counts.time_s, counts.sensor))]
        repeats = (np.diff(counts.sensor, prepend=-1) == 0) & (counts.time_s < np.roll(counts.known_s, 1) - 1)
        self.ledger.set_aside(counts.row[repeats], Fate.DUPLICATE, "another count of the sensor covers its time")
        self._counts = counts[~repeats]

    def _rows(self, estimate: Estimate, now: int) -> dict[int, Array]:
        """The estimate by interval, once it is checked against the contract."""
        first = round((estimate.start_s - self.site.start_s) / self.interval_s)
        trips, sd, pairs = np.asarray(estimate.trips), np.asarray(estimate.sd), len(self.tracker.layout.pairs)
        problem = None
        if trips.ndim != 2 or trips.shape[1] != pairs or sd.shape != trips.shape:
            problem = f"trips and sd must have a row for each interval and {pairs} columns, one for each pair"
        elif not first <= now < first + len(trips):
            problem = "the estimate must cover the newest interval"
        elif not (np.isfinite(trips).all() and (trips >= 0).all()):
            problem = "trips must be finite and not negative"
        if problem:
            raise InputError(f"od plugin {self.config.estimator!r}: {problem}")
        return {first + row: np.stack([trips[row], sd[row]]) for row in range(len(trips)) if first + row >= 0}
