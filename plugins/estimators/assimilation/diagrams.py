"""The learnt parameters in users' units: to the `parameters` table, and back for a warm start."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from roadfuse.core.contracts.filter import Moments
from roadfuse.core.contracts.model import Conditions
from roadfuse.core.contracts.state import Field
from roadfuse.core.results import PARAMETERS, Result
from roadfuse.networks.arrays import Array
from roadfuse.plugins.estimators.assimilation.parameters import Parameters

DIAGRAM = ("free_speed_kmh", "capacity_vphpl", "critical_density_vpkmpl")


def _diagrams(parameters: Parameters, conditions: Conditions) -> tuple[Array, Array, Array]:
    """By stretch: free speed, and capacity and critical density per lane, where it is narrowest."""
    layout, lanes = parameters.layout, parameters.cells.lanes
    capacity = conditions.capacity_vph[:, 0] / lanes
    narrowest = np.lexsort([capacity, layout.stretch])[layout.first]
    critical = conditions.critical_density_vpkm[:, 0] / lanes
    return conditions.free_speed_kmh[:, 0][layout.middle], capacity[narrowest], critical[narrowest]


class ParameterTable:
    """Each stretch's diagram, each entry's demand, and each branch's share and flow."""

    def __init__(self, parameters: Parameters, link_ids: Array) -> None:
        self.parameters, cells, layout = parameters, parameters.cells, parameters.layout
        self._branch_cells = cells.connections.target[layout.branches]
        lines: list[tuple[Any, ...]] = [
            *((name, layout.first, layout.length_m) for name in DIAGRAM),
            ("inflow_vph", cells.connections.entries, 0.0),
            *((name, self._branch_cells, 0.0) for name in ("turning_share", "outflow_vph")),
        ]
        columns = zip(*(np.broadcast_arrays(np.array(name, object), *rest) for name, *rest in lines), strict=True)
        names, cell, length_m = map(np.concatenate, columns)
        link, offset_m = cells.place_at(cells.corridor[cell], cells.x_m[cell] - cells.span_m[cell] / 2)
        self._labels = {
            "parameter": names,
            "link_id": link_ids[link],
            "offset_m": np.maximum(offset_m, 0),
            "length_m": length_m,
        }

    def rows(self, belief: Moments, field: Field) -> Result:
        parameters = self.parameters
        conditions = parameters.conditions(parameters.bounded(belief.mean).reshape(-1, 1))
        sd = {name: belief.sd[rows] for name, rows in parameters.rows.items()}
        share = conditions.split[:, 0][parameters.layout.branches]
        flows = (conditions.inflow_vph[:, 0], share, field.flow_vph[self._branch_cells])
        value = np.concatenate([*_diagrams(parameters, conditions), *flows])
        diagram_sds = (sd["free_speed"], sd["capacity"], np.hypot(sd["capacity"], sd["critical_speed"]))
        relative_sd = np.concatenate([*diagram_sds, sd["inflow"], *[sd["branch"] * (1 - share)] * 2])
        return PARAMETERS.rows(time=field.time_s, value=value, sd=value * relative_sd, **self._labels)


def start_from(earlier: pd.DataFrame, parameters: Parameters) -> None:
    """Centre each stretch's diagram on the earlier one that covers its middle."""
    cells, layout = parameters.cells, parameters.layout
    earlier = earlier[earlier.link_id.isin(cells.network.index)]
    change = np.zeros((3, len(layout.middle)))
    diagrams = _diagrams(parameters, parameters.conditions(parameters.centre[:, None]))
    for row, (name, usual) in enumerate(zip(DIAGRAM, diagrams, strict=True)):
        lines = earlier[earlier.parameter == name]
        links = lines.link_id.map(cells.network.index).to_numpy(np.int64)
        places = cells.corridors.locate(links, lines.offset_m.to_numpy(float))
        for corridor, start_m, length_m, value in zip(*places, lines.length_m, lines.value, strict=True):
            along_m = cells.x_m[layout.middle] - start_m
            covered = (cells.corridor[layout.middle] == corridor) & (along_m >= 0) & (along_m < length_m)
            change[row, covered] = np.log(value / usual[covered])
    free, capacity, critical = change
    for name, values in (("free_speed", free), ("capacity", capacity), ("critical_speed", capacity - critical - free)):
        parameters.centre[parameters.rows[name]] = values
