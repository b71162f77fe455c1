"""Fields and measurements as rows of the result tables."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from roadfuse.core.contracts.state import Field
from roadfuse.core.measurements import Measurements
from roadfuse.core.results import READINGS, STATE, TRAVERSALS, Result
from roadfuse.core.site import Site
from roadfuse.networks.arrays import Array
from roadfuse.networks.cells import Cells

TRAFFIC = ("speed_kmh", "speed_sd_kmh", "flow_vph", "density_vpkm")


class ResultRows:
    def __init__(self, site: Site, cells: Cells) -> None:
        self.link_ids, self.pieces = site.link_ids, cells.pieces
        self._piece_ids = site.link_ids[cells.pieces.link]
        self._sources = np.array([source.name for source in site.deployment.sources], object)
        self._sensor_ids = np.append(site.sensor_ids.to_numpy(), "")  # the last is where NO_SENSOR points

    def state(self, field: Field, duration_s: float) -> Result:
        pieces = self.pieces
        when = {"time": field.time_s, "duration_s": duration_s}
        place = {"link_id": self._piece_ids, "start_m": pieces.start_m, "end_m": pieces.end_m}
        return Result(STATE, when | place | {name: getattr(field, name)[pieces.cell] for name in TRAFFIC})

    def measurements(self, batch: Measurements) -> Iterator[Result]:
        if batch.readings:
            kinds = batch.readings.values()

            def joined(column: str) -> Array:
                return np.concatenate([getattr(each, column) for each in kinds])

            yield READINGS.rows(
                time=joined("time_s"),
                duration_s=joined("duration_s"),
                source=self._sources[joined("source")],
                sensor_id=self._sensor_ids[joined("sensor")],
                link_id=self.link_ids[joined("link")],
                offset_m=joined("offset_m"),
                quantity=np.array(list(batch.readings), object).repeat([len(each) for each in kinds]),
                value=joined("value"),
            )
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
