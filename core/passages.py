"""A reader sights a passing device several times. Those sightings are one passage."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from roadfuse.core.measurements import Sightings
from roadfuse.networks.arrays import Array

PASSAGE_GAP_S = 60.0  # a device that waits at a reader is sighted at least this often


@dataclass(frozen=True)
class Passages:
    """Each device's passages stand together, in order of time. The order of the devices means nothing.

    `time_s` is the mean of a passage's sightings, and `of_sighting` is the passage of each sighting.
    """

    device: Array
    sensor: Array
    time_s: Array
    of_sighting: Array

    @classmethod
    def of(cls, sightings: Sightings) -> Passages:
        order = np.lexsort((sightings.time_s, sightings.sensor, sightings.device))
        device, sensor, time_s = sightings.device[order], sightings.sensor[order], sightings.time_s[order]
        opens = np.ones(len(order), bool)
        opens[1:] = (device[1:] != device[:-1]) | (sensor[1:] != sensor[:-1]) | (np.diff(time_s) > PASSAGE_GAP_S)
        passage, first_s = np.cumsum(opens) - 1, time_s[opens]
        mean_s = first_s + np.bincount(passage, time_s - first_s[passage]) / np.bincount(passage)
        by_time = np.lexsort((mean_s, device[opens]))
        of_sighting = np.empty(len(order), np.int64)
        of_sighting[order] = np.argsort(by_time)[passage]
        return cls(device[opens][by_time], sensor[opens][by_time], mean_s[by_time], of_sighting)

    def __len__(self) -> int:
        return len(self.device)

    @property
    def follows(self) -> Array:
        """Whether each passage is by the same device as the one before it."""
        return np.append(False, self.device[1:] == self.device[:-1])[: len(self)]
