"""The book of alarms: when each was raised and when it ended, and which readings it takes out."""

from __future__ import annotations

import numpy as np

from roadfuse.core.contracts.state import Alarm, AlarmRule, Scene
from roadfuse.core.ledger import Fate, Ledger
from roadfuse.core.measurements import Measurements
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
            for alarm in list(rule.watch(batch, scene)):
                key = (number, alarm.name)
                self.standing[key] = earlier.pop(key, (scene.end_s, alarm))
                if self.standing[key][0] == scene.end_s:
                    self.rows.append(self._row(scene.end_s, np.nan, alarm))
                    self.accused += [alarm] if alarm.distrusted else []
                batch = self._without(batch, alarm)
            self.rows += rule.results(scene.end_s, final=False)
        self.rows += [self._row(raised_s, scene.end_s, alarm) for raised_s, alarm in earlier.values()]
        return batch

    def _without(self, batch: Measurements, alarm: Alarm) -> Measurements:
        readings = dict(batch.readings)
        for quantity in readings.keys() & alarm.distrusted:
            faulty = readings[quantity].sensor == alarm.sensor
            self.ledger.set_aside(readings[quantity].row[faulty], Fate.FAULTY_SENSOR, f"under a {alarm.kind} alarm")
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
