"""Apply what a deployment says of its sources' errors."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from roadfuse.core.config import Deployment, SourceConfig
from roadfuse.core.measurements import Measurements
from roadfuse.core.state.stations import SPEEDS

TRAVEL_TIME = "travel-time"


def noisy_sources(deployment: Deployment) -> dict[int, SourceConfig]:
    """The sources whose errors it gives, by number."""
    return {number: source for number, source in enumerate(deployment.sources) if source.noise}


def with_source_noise(batch: Measurements, sources: Mapping[int, SourceConfig]) -> Measurements:
    """The batch less the mean errors of some sources, and with their standard deviations."""
    if not sources:
        return batch
    readings, trips = dict(batch.readings), batch.traversals
    for number, source in sources.items():
        for quantity, noise in source.noise.items():
            for name in readings.keys() & (SPEEDS if quantity == "speed" else {quantity}):
                each, own = readings[name], readings[name].source == number
                value = np.maximum(each.value - own * noise.mean, 0)
                readings[name] = each.but(value=value, sd=np.where(own, noise.sd or each.sd, each.sd))
            if quantity == TRAVEL_TIME:
                own = trips.source == number
                excess_s = own * np.minimum(noise.mean, trips.duration_s / 2)
                sd = np.where(own, noise.sd or trips.sd, trips.sd)
                trips = trips.but(time_s=trips.time_s + excess_s, duration_s=trips.duration_s - excess_s, sd=sd)
    return batch.but(readings=readings, traversals=trips)
