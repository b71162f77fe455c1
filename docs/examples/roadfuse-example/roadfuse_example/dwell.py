"""A sensor of a quantity that roadfuse does not know, and the observation model that explains it."""

import numpy as np
import pydantic

import roadfuse

OFFSET_S = 0.05  # dwell times are compared as log(value + offset), since their errors grow with them


class Magnetometer(roadfuse.Sensor):
    """A stud in the road: how long a vehicle stays over it, as a mean over an interval."""

    columns = (roadfuse.SENSOR_ID, roadfuse.TIME, roadfuse.DURATION, roadfuse.Column("dwell_s", low=0))
    needs = (("dwell_s",),)

    def measure(self, rows):
        return rows.readings("dwell-time", rows["dwell_s"])


class DwellTime(roadfuse.ObservationModel):
    """A vehicle's length over its speed."""

    class Settings(roadfuse.Settings):
        vehicle_length_m: float = pydantic.Field(5.0, gt=0)
        """The mean length of a vehicle."""
        error: float = pydantic.Field(0.1, gt=0)
        """The relative error of a reading."""

    def observe(self, measured, traffic):
        def expect(batch):
            speed_kmh = batch.at(batch.speed_kmh, measured)  # a row for each reading, a column for each state
            return 3.6 * self.settings.vehicle_length_m / np.maximum(speed_kmh, 3)

        sd = self.settings.error * (measured.value + OFFSET_S)
        cell = traffic.cells.at(measured.link, measured.offset_m)
        return roadfuse.Observation(measured.value, sd, expect, cell, offset=OFFSET_S)
