"""The book of alarms: when each was raised and when it ended, and which readings it takes out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from roadfuse.core.contracts.state import Alarm, AlarmRule, Scene
from roadfuse.core.ledger import Fate, Ledger
from roadfuse.core.measurements import BLANK, Measurements
from roadfuse.core.memory import Stateful
from roadfuse.core.results import ALARMS, Result
from roadfuse.core.site import Site


class AlarmBook(Stateful):
    """After `watch`, `rows` holds the interval's news and `accused` the alarms that have just distrusted a sensor."""

    memory = ("rules", "standing")

    def __init__(self, site: Site, ledger: Ledger, names: list[str]) -> None:
        self.site, self.ledger = site, ledger
        self.rules: list[AlarmRule] = [site.plugin("alarm", name, site) for name in names]
        self.standing: dict[tuple[int, str], tuple[float, Alarm]] = {}  # when raised, and as first worded
        self.rows: list[Result] = []
        self.accused: list[Alarm] = []

    def watch(self, batch: Measurements, scene: Scene) -> Measurements:
        """Run the rules, and give back what none of them distrusts."""
        earlier, self.standing, self.rows, self.accused = self.standing, {}, [], []
        for number, rule in enumerate(self.rules):
            alarms = list(rule.watch(batch, scene))
            for alarm in alarms:
                key = (number, alarm.name)
                raised_s, first = earlier.pop(key, (scene.end_s, replace(alarm, distrusted=())))
                if raised_s == scene.end_s:
                    self.rows.append(self._row(raised_s, np.nan, alarm))
                if alarm.distrusted != first.distrusted:
                    self.accused += [alarm] if set(alarm.distrusted) - set(first.distrusted) else []
                    first = replace(first, distrusted=alarm.distrusted)
                self.standing[key] = raised_s, first
            batch = self._without(batch, alarms)
            self.rows += rule.results(scene.end_s, final=False)
        self.rows += [self._row(raised_s, scene.end_s, alarm) for raised_s, alarm in earlier.values()]
        if BLANK not in batch.readings:
            return batch
        return batch.but(readings={quantity: each for quantity, each in batch.readings.items() if quantity != BLANK})

    def _without(self, batch: Measurements, alarms: list[Alarm]) -> Measurements:
        accused: dict[tuple[str, str], list[int]] = {}
        for alarm in alarms:
            for quantity in alarm.distrusted:
                if alarm.sensor is not None and quantity in batch.readings:
                    accused.setdefault((quantity, alarm.kind), []).append(alarm.sensor)
        readings = dict(batch.readings)
        for (quantity, kind), sensors in accused.items():
            faulty = (readings[quantity].sensor[:, None] == sensors).any(axis=1)
            self.ledger.set_aside(readings[quantity].row[faulty], Fate.FAULTY_SENSOR, f"under a {kind} alarm")
            readings[quantity] = readings[quantity][~faulty]
        return batch.but(readings={quantity: kept for quantity, kept in readings.items() if len(kept)})

    def _row(self, raised_s: float, end_s: float, alarm: Alarm) -> Result:
        link, offset_m = (alarm.link, alarm.offset_m) if alarm.sensor is None else self.site.place(alarm.sensor)
        return ALARMS.rows(
            kind=np.array([alarm.kind], object),
            time=raised_s,
            end=end_s,
            link_id="" if link is None else self.site.link_ids[link],
            offset_m=np.nan if offset_m is None else offset_m,
            sensor_id="" if alarm.sensor is None else self.site.sensor_ids[alarm.sensor],
            evidence=alarm.evidence,
        )
