"""From the arithmetic mean speed that detectors report to the space mean that flow and density obey."""

from __future__ import annotations

from typing import Any

import numpy as np
from pydantic import Field

from roadfuse.core import settings
from roadfuse.core.contracts.observation import jam_share
from roadfuse.core.contracts.state import Scene, Screen
from roadfuse.core.measurements import Measurements, Readings
from roadfuse.core.site import Site
from roadfuse.core.state.stations import Stations


class SpaceMean(Screen):
    class Settings(settings.Settings):
        excess_kmh: float = Field(3.5, ge=0)

    def __init__(self, settings: Any, site: Site) -> None:
        super().__init__(settings, site)
        self.stations = Stations(site)

    def screen(self, batch: Measurements, scene: Scene) -> Measurements:
        readings = dict(batch.readings)
        if "spot-speed" in readings:
            spot = readings.pop("spot-speed")
            jam = jam_share(spot.value, self.stations.free_speed_kmh[spot.sensor])
            spot = spot.but(value=np.maximum(spot.value - jam * self.settings.excess_kmh, spot.value / 2))
            readings["speed"] = Readings.join([batch.of("speed"), spot])
        readings.pop("occupancy", None)
        return batch.but(readings=readings)
