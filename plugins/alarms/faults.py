"""Name faulty detectors, leave them out, and let them back in."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from roadfuse.core import settings
from roadfuse.core.contracts.state import Alarm, AlarmRule, Scene
from roadfuse.core.measurements import Measurements
from roadfuse.core.results import HEALTH, Result
from roadfuse.core.site import Site
from roadfuse.networks.arrays import Array
from roadfuse.plugins.alarms.checks import WINDOW_S, Check, Finding, View
from roadfuse.plugins.alarms.count_checks import CountChecks
from roadfuse.plugins.alarms.health import Health
from roadfuse.plugins.alarms.own_checks import OwnChecks
from roadfuse.plugins.alarms.road import Road
from roadfuse.plugins.alarms.silence import Silence
from roadfuse.plugins.alarms.speed_checks import SpeedChecks
from roadfuse.plugins.alarms.trail import CHANNELS, FLOW, OCCUPANCY, SPEED, Trail

HEALTH_EVERY_S = 900.0
FEWEST_READINGS = 3  # that must look wrong, however long each is
RELAPSE_FACTOR = 3.0  # each further alarm makes a sensor's probation this much longer...
MOST_RELAPSES = 2  # ...so many times at most
FORGIVEN_S = 86_400.0  # for each relapse


class DetectorFault(AlarmRule):
    """Detectors that are silent, stuck, noisy, impossible or at odds with their neighbours.

    One alarm stands for a sensor however many checks it fails. It distrusts only the quantities that failed.
    """

    class Settings(settings.Settings):
        silent_s: float = Field(600.0, gt=0)
        """A detector is silent after this long without a reading, and at least 2.5 of its own intervals."""
        count_tolerance: float = Field(0.15, gt=0)
        """The least change of a count against both neighbours that is a fault, as a share."""
        speed_tolerance: float = Field(0.12, gt=0)
        """The same for a speed."""
        readmit_s: float = Field(600.0, ge=0)
        """How long a faulty detector must agree again before it is let back in."""

    tables = (HEALTH,)
    memory = ("trail", "silence", "own", "counts", "speeds", "health", "suspicion_s", "agreed_s", "standing")
    memory += ("offences", "alarms")  # type: ignore[assignment]

    def __init__(self, settings: Any, site: Site) -> None:
        super().__init__(settings, site)
        road = Road(site)
        self.trail = Trail(len(road), self.interval_s, 3 * WINDOW_S)
        self.silence, self.health = Silence(site, settings.silent_s), Health(site)
        self.own = OwnChecks(road)
        self.counts = CountChecks(road, settings.count_tolerance)
        self.speeds = SpeedChecks(road, settings.speed_tolerance)
        shape = (len(Check), 3, len(road))
        self.suspicion_s, self.agreed_s = np.zeros(shape), np.zeros(shape)
        self.standing: Array = np.zeros(shape, bool)
        self.offences: Array = np.zeros(len(road))
        self.alarms: dict[int, Alarm] = {}

    def watch(self, batch: Measurements, scene: Scene) -> Iterable[Alarm]:
        silence = self.silence
        self.health.covered_s += silence.listen(batch, scene.end_s)
        if self.trail.add(batch, scene.end_s) and len(self.site.sensor_ids):
            self._judge(scene.end_s)
        alarmed = (silence.silent & ~silence.with_feed) | self.standing.any(axis=(0, 1))
        self.health.faulty_s += (alarmed | silence.silent) * self.interval_s
        self.alarms = {sensor: alarm for sensor, alarm in self.alarms.items() if alarmed[sensor]}
        for sensor in set(np.flatnonzero(alarmed).tolist()) - self.alarms.keys():
            self._raise(sensor, silence.words(sensor, scene.end_s), silence.heard_s[sensor])
        for sensor in np.flatnonzero(silence.with_feed).tolist():
            self.health.reasons[sensor] = "Its feed stopped."
        return [*(self.alarms[sensor] for sensor in sorted(self.alarms)), *silence.feed_alarms(scene.end_s)]

    def results(self, end_s: float, *, final: bool) -> Iterable[Result]:
        elapsed_s = end_s - self.site.start_s
        sensors = np.flatnonzero(self.silence.source >= 0)
        if len(sensors) and (final or elapsed_s % HEALTH_EVERY_S < self.interval_s):
            yield self.health.table(sensors, self.silence.silent, self.standing.max(axis=(0, 1)), elapsed_s)

    def _judge(self, end_s: float) -> None:
        trail, trusted = self.trail, ~self.standing.max(axis=0)
        clear = trusted & (self.suspicion_s.max(axis=0) == 0)
        before = trail.mean(2 * WINDOW_S, WINDOW_S)
        view = View(trail.fresh, trail.mean(WINDOW_S), before, trusted, clear, self.standing, trail.period_s)
        findings = [*self.own(view), *self.counts(view)]
        findings += self.speeds(view, self.counts.shift, self.counts.bias)
        self.health.add(np.where(trail.fresh[[SPEED, FLOW]] >= 0, [self.speeds.bias_kmh, self.counts.bias], np.nan))

        wrong, right = np.zeros((2, *self.standing.shape), bool)
        patience_s = np.full((len(Check), 3, 1), np.inf)
        for each in findings:
            index = each.check, each.channel
            wrong[index], right[index], patience_s[index] = each.wrong, each.right, each.patience_s
        step_s = np.isfinite(trail.fresh) * trail.period_s
        patience_s = np.maximum(patience_s, FEWEST_READINGS * trail.period_s)
        self.suspicion_s = np.clip(self.suspicion_s + np.where(wrong, step_s, -step_s), 0, patience_s)
        proven = self.suspicion_s >= patience_s
        if not (proven.any() or self.standing.any()):
            return

        self.offences = np.maximum(self.offences - trail.tick_s / FORGIVEN_S, 0)
        relapses = np.clip(np.ceil(self.offences) - 1, 0, MOST_RELAPSES)
        self.agreed_s = np.maximum(self.agreed_s + np.where(right & ~wrong, step_s, -step_s), 0) * self.standing
        earlier = self.standing
        self.standing = proven | (earlier & (self.agreed_s < self.settings.readmit_s * RELAPSE_FACTOR**relapses))
        for sensor in np.flatnonzero((self.standing != earlier).any(axis=(0, 1))).tolist():
            self._reword(sensor, [each for each in findings if proven[each.check, each.channel, sensor]], end_s)

    def _reword(self, sensor: int, proofs: list[Finding], end_s: float) -> None:
        """Bring a sensor's alarm in line with the checks that it fails now."""
        began_s = [end_s - self.suspicion_s[each.check, each.channel, sensor] - each.lag_s for each in proofs]
        if sensor not in self.alarms:
            first = min(proofs, key=lambda each: each.check)
            self._raise(sensor, first.words(sensor), min(began_s))
            self.offences[sensor] += 2 if first.check == Check.COUNT_LEVEL else 1  # a standing error comes and goes
        failed = self.standing[:, :, sensor].max(axis=0)
        failed[OCCUPANCY] |= failed.any()  # on its own it would pass for a density, with nothing to check it
        distrusted = tuple(quantity for quantity, channel in CHANNELS.items() if failed[channel])
        since_s = float(min(began_s, default=end_s))  # of the latest trouble: earlier damage is undone already
        self.alarms[sensor] = replace(self.alarms[sensor], since_s=since_s, distrusted=distrusted)

    def _raise(self, sensor: int, words: str, since_s: float) -> None:
        name = self.site.sensor_ids[sensor]
        self.health.reasons[sensor] = evidence = f"{name} {words}."
        self.alarms[sensor] = Alarm("detector_fault", f"sensor {name}", evidence, float(since_s), sensor=sensor)
