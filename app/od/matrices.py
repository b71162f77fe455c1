"""Dated matrices, as files and runs hold them, turned into periods of a type of day."""

from __future__ import annotations

import logging
from collections.abc import Iterator

import numpy as np
import pandas as pd

from roadfuse.core.files import FileConfig
from roadfuse.core.inputs.reader import Inputs
from roadfuse.core.od.historic import DAY_S, DAY_TYPES, PERIOD_COLUMNS, blended, day_type, local_s
from roadfuse.networks.errors import InputError, suggestion
from roadfuse.networks.network import Network
from roadfuse.networks.paths import Zones

log = logging.getLogger(__name__)


def read_matrix(inputs: Inputs, file: FileConfig, network: Network) -> pd.DataFrame:
    """A matrix whose zones are the network's. Trips that no path can carry are named in a warning."""
    matrix, name = inputs.matrix(file), inputs.folder / str(file.path)
    if matrix.empty:
        raise InputError(f"{name}: the matrix has no rows")
    zones = {node.zone for node in network.nodes.values() if node.zone is not None}
    demand = matrix[matrix.trips > 0]
    for column in ("origin", "destination"):
        if unknown := sorted(set(demand[column]) - zones):
            raise InputError(
                f"{name}: {column} {unknown[0]!r} is no zone of the network{suggestion(unknown[0], zones)}"
            )
    feasible = pd.MultiIndex.from_frame(demand[["origin", "destination"]]).isin(Zones(network).pairs())
    if len(lost := demand[~feasible]):
        example = f"from {lost.origin.iloc[0]!r} to {lost.destination.iloc[0]!r}"
        log.warning(
            "%s: %.0f trips are within a zone or have no path, as %s; they are not used",
            name,
            lost.trips.sum(),
            example,
        )
    return matrix


def by_date(matrix: pd.DataFrame, timezone: str) -> Iterator[tuple[str, float, pd.DataFrame]]:
    """The type of day, the first time and the periods of each local date. Up to 24 hours are one day."""
    clock_s = local_s(matrix.time.to_numpy(float), timezone)
    periods = matrix.assign(second_of_day=clock_s % DAY_S)
    date = clock_s // DAY_S if np.ptp(clock_s) >= DAY_S else np.full(len(clock_s), clock_s.min() // DAY_S)
    for day, rows in periods.groupby(date):
        yield DAY_TYPES[int(day_type(np.array(day * DAY_S)))], float(rows.time.min()), rows[PERIOD_COLUMNS]


def by_day_type(matrix: pd.DataFrame, timezone: str, as_type: str | None = None) -> dict[str, pd.DataFrame]:
    """The mean day of each type, or of all the days `as_type`."""
    days = [(as_type or kind, periods) for kind, _, periods in by_date(matrix, timezone)]
    return {kind: blended((periods, None) for each, periods in days if each == kind) for kind in dict(days)}
