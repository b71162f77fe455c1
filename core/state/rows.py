"""Fields and measurements as rows of the result tables."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from roadfuse.core.contracts.state import Field
from roadfuse.core.measurements import Measurements
from roadfuse.core.results import READINGS, STATE, TRAVERSALS, Result
from roadfuse.core.site import Site
from roadfuse.networks.cells import Cells

TRAFFIC = ("speed_kmh", "speed_sd_kmh", "flow_vph", "density_vpkm")


class ResultRows:
    def __init__(self, site: Site, cells: Cells) -> None:
        pieces, self.link_ids, self._cell = cells.pieces, site.link_ids, cells.pieces.cell
        self._places = {"link_id": site.link_ids[pieces.link], "start_m": pieces.start_m, "end_m": pieces.end_m}
        self._sources = np.array([source.name for source in site.deployment.sources], object)
        self._sensor_ids = np.append(site.sensor_ids.to_numpy(), "")  # the last is where NO_SENSOR points

    def state(self, field: Field, duration_s: float) -> Result:
        traffic = {name: getattr(field, name)[self._cell] for name in TRAFFIC}
        return Result(STATE, {"time": field.time_s, "duration_s": duration_s, **self._places, **traffic})

    def measurements(self, batch: Measurements) -> Iterator[Result]:
        for quantity, readings in batch.readings.items():
            columns = {
                "time": readings.time_s,
                "duration_s": readings.duration_s,
                "source": self._sources[readings.source],
                "sensor_id": self._sensor_ids[readings.sensor],
                "link_id": self.link_ids[readings.link],
                "offset_m": readings.offset_m,
                "quantity": quantity,
                "value": readings.value,
            }
            yield Result(READINGS, columns)
        if len(trips := batch.traversals):
            yield TRAVERSALS.rows(
                time=trips.time_s,
                duration_s=trips.duration_s,
                source=self._sources[trips.source],
                link_id=self.link_ids[trips.link],
                offset_m=trips.offset_m,
                to_link_id=self.link_ids[trips.to_link],
                to_offset_m=trips.to_offset_m,
                samples=trips.samples,
            )
