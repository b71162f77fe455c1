"""Fields and measurements as rows of the result tables."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from roadfuse.core.contracts.state import Field
from roadfuse.core.measurements import Measurements, Readings
from roadfuse.core.results import READINGS, TRAVERSALS, Result
from roadfuse.core.site import Site
from roadfuse.networks.arrays import Array
from roadfuse.networks.cells import Cells

TRAFFIC = ("speed_kmh", "speed_sd_kmh", "flow_vph", "density_vpkm")


def by_piece(field: Field, cells: Cells, link_ids: Array) -> dict[str, Any]:
    pieces = cells.pieces
    place = {"link_id": link_ids[pieces.link], "start_m": pieces.start_m, "end_m": pieces.end_m}
    return {"time": field.time_s, **place, **{name: getattr(field, name)[pieces.cell] for name in TRAFFIC}}


def measurements(batch: Measurements, site: Site) -> Iterator[Result]:
    sources = np.array([source.name for source in site.deployment.sources], object)
    if batch.readings:
        readings = Readings.join(list(batch.readings.values()))
        yield READINGS.rows(
            time=readings.time_s,
            duration_s=readings.duration_s,
            source=sources[readings.source],
            sensor_id=np.append(site.sensor_ids.to_numpy(), "")[readings.sensor],
            link_id=site.link_ids[readings.link],
            offset_m=readings.offset_m,
            quantity=np.repeat(np.array(list(batch.readings), object), [len(each) for each in batch.readings.values()]),
            value=readings.value,
        )
    if len(trips := batch.traversals):
        yield TRAVERSALS.rows(
            time=trips.time_s,
            duration_s=trips.duration_s,
            source=sources[trips.source],
            link_id=site.link_ids[trips.link],
            offset_m=trips.offset_m,
            to_link_id=site.link_ids[trips.to_link],
            to_offset_m=trips.to_offset_m,
            samples=trips.samples,
        )
