"""One interval of state estimation, from raw measurements to result rows."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from roadfuse.core.contracts.sensor import Matcher
from roadfuse.core.contracts.state import Field, Scene, Screen, StateEstimator
from roadfuse.core.ledger import Fate, Ledger
from roadfuse.core.measurements import Measurements
from roadfuse.core.results import ALARMS, FORECAST, READINGS, STATE, TRAVEL_TIMES, TRAVERSALS, Result
from roadfuse.core.site import Site
from roadfuse.core.state.alarms import AlarmBook
from roadfuse.core.state.forecast import ISSUE_S, Forecaster
from roadfuse.core.state.rows import ResultRows
from roadfuse.core.state.source_noise import noisy_sources, with_source_noise
from roadfuse.core.state.stations import merged
from roadfuse.core.state.travel_times import RouteTimes
from roadfuse.core.state.trips import paths
from roadfuse.core.tasks import Task

PAST_S = 1800.0  # of live estimates are shown to alarm rules and screens
SHORTEST_TRIP_M = 1.0
NO_WAY = "no way leads from its start to its end"


def matched(batch: Measurements, matchers: list[Matcher], end_s: float) -> Measurements:
    """The batch with what the matchers make of its sightings and fixes, in their place."""
    if not (matchers or len(batch.sightings.row) or len(batch.fixes.row)):
        return batch
    found = [matcher.match(batch, end_s) for matcher in matchers]
    return Measurements.join([Measurements(batch.readings, batch.traversals), *found])


class StateTask(Task):
    """Matchers, alarm rules, screens, the estimator, and then forecasts and travel times."""

    memory = ("matchers", "alarms", "screens", "estimator", "routes", "past", "unreported")

    def __init__(self, site: Site, ledger: Ledger) -> None:
        assert site.deployment.state is not None
        self.site, self.ledger, self.config = site, ledger, site.deployment.state
        config, self.interval_s = self.config, float(self.config.interval_s)
        self.matchers: list[Matcher] = [site.plugin("matcher", name, site, ledger) for name in config.matchers]
        self.alarms = AlarmBook(site, ledger, config.alarms)
        self.screens: list[Screen] = [site.plugin("screen", name, site) for name in config.screens]
        self.estimator: StateEstimator = site.plugin("estimator", config.estimator, site)
        self.cells = self.estimator.cells
        self._rows = ResultRows(site, self.cells)
        self._noisy_sources = noisy_sources(site.deployment)
        self.forecaster = Forecaster(self.estimator, config.forecast_s)
        self.routes = [RouteTimes(name, links, self.cells, self.interval_s) for name, links in site.routes.items()]
        self.past: deque[Field] = deque(maxlen=math.ceil(PAST_S / self.interval_s) + 1)
        self.unreported = 0  # intervals that wait to be smoothed
        self.patience_s = self.estimator.lag * self.interval_s
        self.tables = (STATE, TRAVEL_TIMES, ALARMS, READINGS, TRAVERSALS, *self.estimator.tables)
        self.tables += tuple(table for rule in self.alarms.rules for table in rule.tables)
        self.tables += (FORECAST,) if config.forecast_s else ()

    def step(self, batch: Measurements, end_s: float) -> Iterator[Result]:
        if not self.past:
            yield from (route.depart(end_s - self.interval_s, None) for route in self.routes)
        scene = Scene(end_s, self.cells, self.past)
        batch = matched(batch, self.matchers, end_s)
        batch = self.alarms.watch(with_source_noise(batch, self._noisy_sources), scene)
        yield from self.alarms.rows
        for alarm in self.alarms.accused:
            if alarm.sensor is not None:
                self.estimator.forget(alarm.sensor, alarm.since_s)
        batch = merged(self._usable(batch), end_s, self.interval_s)
        yield from self._rows.measurements(batch)
        for screen in self.screens:
            batch = screen.screen(batch, scene)

        self.estimator.step(batch, end_s)
        self.past.append(self.estimator.field(0))
        self.unreported += 1
        if self.unreported > (self.estimator.lag if self.config.smooth else 0):
            yield from self._report_oldest()
        yield from self.estimator.results()
        if self.routes or self.config.forecast_s:
            yield from self._look_ahead(end_s)

    def finish(self) -> Iterator[Result]:
        while self.unreported:
            yield from self._report_oldest()
        for rule in self.alarms.rules if self.past else ():
            yield from rule.results(self.past[-1].time_s + self.interval_s, final=True)

    def _usable(self, batch: Measurements) -> Measurements:
        readings = {}
        for name, each in batch.readings.items():
            if self.estimator.explains(name):
                readings[name] = each
                self.ledger.use(each.row)
            else:
                self.ledger.set_aside(each.row, Fate.UNMATCHED, f"the estimator has no use for {name}")
        if len(trips := batch.traversals):
            driven = np.array([metres.sum() >= SHORTEST_TRIP_M for _, metres in paths(trips, self.cells)], bool)
            driven &= trips.duration_s > 0
            self.ledger.set_aside(trips.row[~driven], Fate.UNMATCHED, NO_WAY)
            trips = trips[driven]
            self.ledger.use(trips.row)
        return Measurements(readings, trips)

    def _report_oldest(self) -> Iterator[Result]:
        self.unreported -= 1
        field = self.estimator.field(self.unreported) if self.unreported else self.past[-1]
        yield self._rows.state(field, self.interval_s)
        for route in self.routes:
            yield from route.arrive(field)

    def _look_ahead(self, end_s: float) -> Iterator[Result]:
        latest, deployment = self.past[-1], self.site.deployment
        trip_s = max((route.instantaneous_s(latest) for route in self.routes), default=0.0)
        ahead = self.forecaster.look_ahead(self.past, trip_s)
        for field, horizon_s in self.forecaster.issue(end_s, ahead):
            yield FORECAST.rows(**self._rows.state(field, ISSUE_S).columns, horizon_s=horizon_s)
        if deployment.end is None or end_s < deployment.seconds(deployment.end):
            yield from (route.depart(end_s, latest, ahead) for route in self.routes)
