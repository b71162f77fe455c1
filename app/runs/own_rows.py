"""The rows that a job can leave to the others, so that more workers do not mean more reading."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sqlalchemy as sa

from roadfuse.core.contracts.sensor import DEVICE_ID, SENSOR_ID
from roadfuse.core.site import Site
from roadfuse.core.state.parts import split

MOST_SENSORS = 30_000  # each is a parameter of a query, and SQLite takes 32,766


def own_rows(site: Site, parts: Sequence[int]) -> dict[str, sa.ColumnElement[bool]]:
    """For each source whose rows concern only their sensor's part, the condition that those of `parts` meet.

    Each row meets it in just one job: that of an unlisted sensor goes with the first part.
    OD and outside matchers may use any row, and an outside sensor plugin may put its readings anywhere.
    """
    deployment, entries = site.deployment, site.registry.entries
    if deployment.od or not deployment.state or len(site.sensors) > MOST_SENSORS:
        return {}
    if not all(entries["matcher"][name].built_in for name in deployment.state.matchers):
        return {}

    def is_detector(name: str) -> bool:
        columns = site.registry.get("sensor", name).columns
        return entries["sensor"][name].built_in and SENSOR_ID in columns and DEVICE_ID not in columns

    links = split(site.network)
    own = np.isin(site.sensor_link, np.concatenate([links[part] for part in parts]))
    sensor = sa.column(SENSOR_ID.name, sa.Text)
    condition = sensor.not_in(list(site.sensor_ids[~own])) if 0 in parts else sensor.in_(list(site.sensor_ids[own]))
    return {source.name: condition for source in deployment.sources if is_detector(source.sensor)}
