"""Travel times that a vendor has already matched."""

from __future__ import annotations

import numpy as np

from roadfuse.core.contracts.sensor import TIME, Column, Rows, Sensor
from roadfuse.core.measurements import Measurements, Traversals, known_s


class TravelTime(Sensor):
    """Travel times between two readers, stamped on arrival: of one vehicle, or the mean of `samples`."""

    columns = (
        Column("from_sensor_id", "sensor", required=True),
        Column("to_sensor_id", "sensor", required=True),
        TIME,
        Column("travel_time_s", low=0, high=86_400),
        Column("samples", low=0),
    )
    needs = (("travel_time_s",),)

    def measure(self, rows: Rows) -> Measurements:
        site, first, last = rows.site, rows.sensors("from_sensor_id"), rows.sensors("to_sensor_id")
        # The trip ends when its row is known, so that both fall in the same interval.
        arrival_s = known_s(rows["time"])
        departure_s = arrival_s - rows["travel_time_s"]
        trips = Traversals.of(
            row=rows.row,
            source=rows.source,
            time_s=departure_s,
            duration_s=arrival_s - departure_s,
            sensor=first,
            link=site.sensor_link[first],
            offset_m=site.sensor_offset_m[first],
            to_sensor=last,
            to_link=site.sensor_link[last],
            to_offset_m=site.sensor_offset_m[last],
            samples=np.nan_to_num(rows["samples"], nan=1.0),
        )
        return Measurements(traversals=trips[(trips.duration_s > 0) & (trips.samples > 0)])
