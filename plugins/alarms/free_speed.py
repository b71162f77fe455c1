"""Light traffic that drives slower than it did: weather, or a lowered limit."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from pydantic import Field

from roadfuse.core import settings
from roadfuse.core.contracts.state import Alarm, AlarmRule, Scene
from roadfuse.core.measurements import Measurements
from roadfuse.core.site import Site
from roadfuse.networks.arrays import Array
from roadfuse.plugins.alarms.road import DOWN, UP, Road
from roadfuse.plugins.alarms.trail import Trail

WINDOW_S = 300.0
LIGHT_VPKMPL = 22.0  # denser traffic may be slow of itself
LIGHT_OCCUPANCY = 0.16
FEWEST_VEHICLES = 15.0  # in the window: a few trucks at night are no weather
SLOWING_PER_VPHPL = 0.27 / 2000  # the most that free traffic slows as its flow grows: 27 % from empty to capacity
LIGHTER_VPHPL = 200.0  # lighter traffic is expected to be faster only this far, as on many roads it is not
MEMORY_S = 2 * 3600.0
LEARNT_S = 900.0
MOST_STATIONS = 0.7
EVEN_DROP = 0.05  # weather and limits slow all stations alike, to within this share; congestion does not
LOCAL_FACTOR = 2.0  # on the least drop, where only three stations in a row show it
RAISE_S = 240.0
CALM_S = 900.0


class FreeSpeedDrop(AlarmRule):
    """Light traffic is slower than it was, at most stations or markedly at three in a row. One alarm covers all."""

    class Settings(settings.Settings):
        least_drop: float = Field(0.08, gt=0, lt=1)
        """The share by which the speed of light traffic must fall."""

    memory = ("trail", "usual", "seen_s", "lowered_s", "calm_s", "affected", "alarm")

    def __init__(self, settings: Any, site: Site) -> None:
        super().__init__(settings, site)
        self.road = Road(site)
        self.trail = Trail(len(self.road), self.interval_s, WINDOW_S)
        self.usual: Array = np.zeros((2, len(self.road)))  # speed, and the flow by lane at which it was driven
        self.seen_s: Array = np.zeros(len(self.road))
        self.lowered_s = self.calm_s = 0.0
        self.affected: Array = np.zeros(len(self.road), bool)
        self.alarm: Alarm | None = None

    def watch(self, batch: Measurements, scene: Scene) -> Iterable[Alarm]:
        if self.trail.add(batch, scene.end_s):
            self._judge(scene.end_s)
        return [self.alarm] if self.alarm else []

    def _judge(self, end_s: float) -> None:
        road, tick_s, least = self.road, self.trail.tick_s, self.settings.least_drop
        flow_vph, speed_kmh, occupancy = self.trail.mean(WINDOW_S)
        lane_vph = np.fmax(flow_vph, 0) / road.lanes
        light = (lane_vph < LIGHT_VPKMPL * speed_kmh) & ~(occupancy > LIGHT_OCCUPANCY) & ~road.on_ramp
        light &= ~(flow_vph * WINDOW_S / 3600 < FEWEST_VEHICLES)
        light &= speed_kmh > np.where(np.isnan(flow_vph), 0.6, 0.4) * road.free_speed_kmh
        judged = light & (self.seen_s >= LEARNT_S)
        due_kmh = self.usual[0] * (1 - SLOWING_PER_VPHPL * np.maximum(lane_vph - self.usual[1], -LIGHTER_VPHPL))
        drop = np.where(judged, 1 - speed_kmh / np.maximum(due_kmh, 1), np.nan)

        lowered = self._lowered(drop, (speed_kmh >= 0) & ~road.on_ramp)
        if self.alarm:
            self.affected |= lowered
            if (still := drop[self.affected & judged]).size:
                self.calm_s = 0.0 if lowered.any() or np.median(still) > least / 2 else self.calm_s + tick_s
            if self.calm_s >= CALM_S:
                self.alarm, self.lowered_s, self.affected = None, 0.0, lowered
        elif np.isfinite(speed_kmh).any():
            self.lowered_s = self.lowered_s + tick_s if lowered.any() else 0.0
            if self.lowered_s >= max(RAISE_S, 2 * self.trail.period_s[lowered].max(initial=0)):
                self.alarm, self.calm_s, self.affected = self._alarm(lowered, speed_kmh, due_kmh, end_s), 0.0, lowered

        # A storm must not become the usual, nor a wave's passing.
        step_s = tick_s * (light & ~self.affected) * np.where(drop > least / 2, 0.2, 1)
        self.seen_s += step_s
        rate = step_s / np.maximum(np.minimum(self.seen_s, MEMORY_S), tick_s)
        self.usual += np.where(light, rate * ([speed_kmh, lane_vph] - self.usual), 0)

    def _lowered(self, drop: Array, reporting: Array) -> Array:
        least = self.settings.least_drop
        lowered, judged = drop > least, np.isfinite(drop).sum()
        if not lowered.any():
            return np.asarray(lowered)
        alike = abs(drop - np.median(drop[lowered])) < EVEN_DROP
        if (lowered & alike).sum() >= max(MOST_STATIONS * judged, reporting.sum() / 2, 2):
            return np.asarray(lowered)
        near, marked = self.road.around(reporting)[[UP, DOWN]], drop > LOCAL_FACTOR * least
        middle = marked & (marked[near] & (near >= 0) & (abs(drop[near] - drop) < EVEN_DROP)).all(axis=0)
        middle[near[:, middle]] = True
        return np.asarray(middle)

    def _alarm(self, lowered: Array, speed_kmh: Array, due_kmh: Array, end_s: float) -> Alarm:
        stations = self.road.order[lowered[self.road.order]]
        now_kmh, usual_kmh = speed_kmh[stations].mean(), due_kmh[stations].mean()
        first, last = self.site.sensor_ids[stations[[0, -1]]]
        evidence = (
            f"Light traffic drives at {now_kmh:.0f} km/h instead of {usual_kmh:.0f}, {1 - now_kmh / usual_kmh:.0%} "
            f"slower, at {len(stations)} stations from {first} to {last}."
        )
        since_s = end_s - self.lowered_s - WINDOW_S
        return Alarm("free_speed_drop", "drop", evidence, since_s, *self.site.place(stations[0]))
