"""Probe vehicles that report where they are."""

from __future__ import annotations

import numpy as np
import pandas as pd

from roadfuse.core.contracts.sensor import DEVICE_ID, TIME, Column, Rows, Sensor
from roadfuse.core.ledger import Fate
from roadfuse.core.measurements import Fixes, Measurements


class GPS(Sensor):
    """Positions of probe vehicles, by longitude and latitude or by link and offset, with or without a speed."""

    columns = (
        DEVICE_ID,
        TIME,
        Column("lon", low=-180, high=180),
        Column("lat", low=-90, high=90),
        Column("link_id", "text"),
        Column("offset_m", low=0),
        Column("speed_kmh", low=0),
    )
    needs = (("lon", "lat"), ("link_id", "offset_m"))

    def measure(self, rows: Rows) -> Measurements:
        link = pd.Index(rows.site.link_ids, dtype=object).get_indexer(rows["link_id"])
        on_link = (link >= 0) & np.isfinite(rows["offset_m"])
        on_map = np.isfinite(rows["lon"] + rows["lat"])
        unknown_link = (link < 0) & (rows["link_id"] != "") & ~on_map
        rows.ledger.set_aside(rows.row[unknown_link], Fate.UNMATCHED, "its link is not in the network")
        fixes = Fixes.of(
            row=rows.row,
            source=rows.source,
            time_s=rows["time"],
            device=rows["device_id"],
            lon=rows["lon"],
            lat=rows["lat"],
            link=np.where(on_link, link, -1),
            offset_m=rows["offset_m"],
            speed_kmh=rows["speed_kmh"],
        )
        return Measurements(fixes=fixes[on_link | on_map])
