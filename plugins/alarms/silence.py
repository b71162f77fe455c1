"""Detectors, and whole feeds, that have stopped."""

from __future__ import annotations

import numpy as np

from roadfuse.core.contracts.state import Alarm
from roadfuse.core.measurements import BLANK, NO_SENSOR, Measurements
from roadfuse.core.memory import Stateful
from roadfuse.core.site import Site
from roadfuse.networks.arrays import Array
from roadfuse.plugins.alarms.trail import CHANNELS

MISSED_READINGS = 2.5
FEED_SHARE = 0.8  # of a feed's working detectors falling quiet together is the feed's fault...
FEED_DETECTORS = 3  # ...if they are at least this many
BACK_S = 300.0  # of readings end an alarm


class Silence(Stateful):
    """A sensor is expected to report once a row of it has come, even an empty one. `source` is -1 until then."""

    memory = ("source", "period_s", "heard_s", "back_s", "silent", "with_feed")

    def __init__(self, site: Site, silent_s: float) -> None:
        self.site, self.silent_s, sensors = site, silent_s, len(site.sensor_ids)
        self.source: Array = np.full(sensors, -1)
        self.period_s, self.back_s = np.zeros(sensors), np.zeros(sensors)
        self.heard_s: Array = np.full(sensors, site.start_s)
        self.silent, self.with_feed = np.zeros(sensors, bool), np.zeros(sensors, bool)

    def listen(self, batch: Measurements, end_s: float) -> Array:
        """Take an interval's readings, and give the time that each sensor's cover."""
        covered_s = np.zeros(len(self.source))
        for quantity, readings in batch.readings.items():
            if quantity in CHANNELS or quantity == BLANK:
                timed = (readings.sensor != NO_SENSOR) & (readings.duration_s > 0)
                sensor, duration_s = readings.sensor[timed], readings.duration_s[timed]
                self.source[sensor], self.period_s[sensor] = readings.source[timed], duration_s
                if quantity != BLANK:
                    covered_s = np.maximum(covered_s, np.bincount(sensor, duration_s, len(covered_s)))
        self.heard_s[covered_s > 0] = end_s
        quiet = (end_s - self.heard_s) / np.maximum(self.silent_s, MISSED_READINGS * self.period_s) * (self.source >= 0)
        self.back_s = np.where(quiet >= 1, 0, self.back_s + covered_s)
        self.silent &= self.back_s < BACK_S
        if (new := (quiet >= 1) & ~self.silent).any():
            self._blame_feeds(new, quiet)
            self.silent |= new
        if self.with_feed.any():
            self.with_feed &= self.silent
            for source in np.unique(self.source[self.with_feed]):
                if ((self.source == source) & ~self.silent & (quiet < 0.5)).sum() > self._waiting(source).sum():
                    self.with_feed[self.source == source] = False  # the feed is back: the rest answer for themselves
        return covered_s

    def words(self, sensor: int, end_s: float) -> str:
        if self.heard_s[sensor] == self.site.start_s:
            return "is dead: all its rows have been empty"
        return f"is silent: no reading for {(end_s - self.heard_s[sensor]) / 60:,.0f} min"

    def feed_alarms(self, end_s: float) -> list[Alarm]:
        alarms = []
        for source in np.unique(self.source[self.with_feed]) if self.with_feed.any() else ():
            sensors, name = np.flatnonzero(self._waiting(source)), self.site.deployment.sources[source].name
            since_s = float(self.heard_s[sensors].max())
            evidence = (
                f"The feed {name!r} has stopped: {len(sensors)} of its detectors have sent nothing for "
                f"{(end_s - since_s) / 60:,.0f} min. This one alarm stands for them all."
            )
            alarms.append(Alarm("detector_fault", f"feed {name}", evidence, since_s, *self.site.place(sensors[0])))
        return alarms

    def _waiting(self, source: int) -> Array:
        return np.asarray(self.with_feed & (self.source == source))

    def _blame_feeds(self, new: Array, quiet: Array) -> None:
        for source in np.unique(self.source[new]):
            working = (self.source == source) & (~self.silent | self.with_feed)
            if (working & (quiet >= 0.5)).sum() >= max(FEED_SHARE * working.sum(), FEED_DETECTORS):
                self.with_feed |= new & working
