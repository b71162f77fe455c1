"""The table of detector health."""

from __future__ import annotations

import numpy as np

from roadfuse.core.memory import Stateful
from roadfuse.core.results import HEALTH, Result
from roadfuse.core.site import Site
from roadfuse.networks.arrays import Array
from roadfuse.plugins.alarms.trail import ratio

PATCHY_BELOW = 0.9  # availability


class Health(Stateful):
    """Sums over the whole run."""

    memory = ("covered_s", "sums", "faulty_s", "reasons")

    def __init__(self, site: Site) -> None:
        self.site, sensors = site, len(site.sensor_ids)
        self.covered_s, self.faulty_s = np.zeros(sensors), np.zeros(sensors)
        self.sums: Array = np.zeros((3, 2, sensors))  # number, sum and sum of squares; of speed and of log flow
        self.reasons: dict[int, str] = {}  # each sensor's latest alarm

    def add(self, differences: Array) -> None:
        """Each sensor's speed less its neighbours', and the log of its flow over theirs."""
        there = np.isfinite(differences)
        differences = np.where(there, differences, 0)
        self.sums += [there, differences, differences**2]

    def table(self, sensors: Array, silent: Array, faulty: Array, elapsed_s: float) -> Result:
        bias = ratio(self.sums[1], self.sums[0])
        noise = np.sqrt(np.maximum(ratio(self.sums[2], self.sums[0]) - bias**2, 0))
        availability = np.minimum(self.covered_s / elapsed_s, 1)
        verdicts = [self._verdict(sensor, silent[sensor], faulty[sensor], availability[sensor]) for sensor in sensors]
        verdict, why = np.array(verdicts, object).reshape(-1, 2).T
        return HEALTH.rows(
            sensor_id=self.site.sensor_ids.to_numpy()[sensors],
            availability=availability[sensors],
            speed_bias_kmh=bias[0, sensors],
            speed_noise_kmh=noise[0, sensors],
            flow_bias=np.expm1(bias[1, sensors]),
            flow_noise=noise[1, sensors],
            verdict=verdict,
            why=why,
        )

    def _verdict(self, sensor: int, silent: bool, faulty: bool, availability: float) -> tuple[str, str]:
        reason = self.reasons.get(sensor, "")
        if not availability:
            return "dead", reason or "No reading has come from it."
        if silent or faulty:
            return "silent" if silent else "faulty", reason
        if reason:
            return "recovered", f"Under alarm for {self.faulty_s[sensor] / 60:,.0f} min. {reason}"
        if availability < PATCHY_BELOW:
            return "patchy", f"{1 - availability:.0%} of its readings are missing."
        if not self.sums[0, :, sensor].any():
            return "good", "Its values are plausible; it has no neighbour on its road to compare with."
        return "good", "No check found fault with it."
