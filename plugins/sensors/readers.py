"""Readers that recognise a passing device, so that it can be found again at another."""

from __future__ import annotations

from roadfuse.core.contracts.sensor import DEVICE_ID, SENSOR_ID, TIME, Rows, Sensor
from roadfuse.core.measurements import Measurements, Sightings


class Reader(Sensor):
    """One row per sighting."""

    columns = (SENSOR_ID, TIME, DEVICE_ID)

    def measure(self, rows: Rows) -> Measurements:
        return Measurements(
            sightings=Sightings.of(
                row=rows.row, source=rows.source, time_s=rows["time"], sensor=rows.sensors(), device=rows["device_id"]
            )
        )


class Bluetooth(Reader):
    """Sightings of Bluetooth addresses."""


class Wifi(Reader):
    """Sightings of Wi-Fi addresses."""


class Plate(Reader):
    """Number plates read by cameras."""


class TollTag(Reader):
    """Toll transponders read at gantries."""


class LoopSignature(Reader):
    """Vehicles recognised by their signature on inductive loops."""


class Cellular(Reader):
    """Phones seen at the places where they change cell."""


class Roadside(Reader):
    """Connected vehicles heard by roadside units."""
