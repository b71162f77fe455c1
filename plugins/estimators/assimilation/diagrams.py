"""The learnt parameters in users' units: to the `parameters` table, and back for a warm start."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from roadfuse.core.contracts.filter import Moments
from roadfuse.core.contracts.state import Field
from roadfuse.core.results import PARAMETERS, Result
from roadfuse.networks.arrays import Array
from roadfuse.plugins.estimators.assimilation.parameters import Parameters

DIAGRAM = ("free_speed_kmh", "capacity_vphpl", "critical_density_vpkmpl")


def _diagrams(parameters: Parameters, values: Array) -> tuple[Array, Array, Array]:
    """By stretch: free speed, and capacity and critical density per lane, where it is narrowest."""
    layout, lanes = parameters.layout, parameters.cells.lanes
    conditions = parameters.conditions(values[:, None])
    capacity = conditions.capacity_vph[:, 0] / lanes
    narrowest = np.lexsort([capacity, layout.stretch])[layout.first]
    critical = conditions.critical_density_vpkm[:, 0] / lanes
    return conditions.free_speed_kmh[layout.middle, 0], capacity[narrowest], critical[narrowest]


def table(parameters: Parameters, belief: Moments, field: Field, link_ids: Array) -> Result:
    cells, layout, ways = parameters.cells, parameters.layout, parameters.cells.connections
    values = parameters.bounded(belief.mean)
    conditions = parameters.conditions(values[:, None])
    sd = {name: belief.sd[rows] for name, rows in parameters.rows.items()}
    free, capacity, critical = _diagrams(parameters, values)
    share, branch_cells = conditions.split[layout.branches, 0], ways.target[layout.branches]
    lines: list[tuple[Any, ...]] = [
        (DIAGRAM[0], layout.first, layout.length_m, free, sd["free_speed"]),
        (DIAGRAM[1], layout.first, layout.length_m, capacity, sd["capacity"]),
        (DIAGRAM[2], layout.first, layout.length_m, critical, np.hypot(sd["capacity"], sd["critical_speed"])),
        ("inflow_vph", ways.entries, 0.0, conditions.inflow_vph[:, 0], sd["inflow"]),
        ("turning_share", branch_cells, 0.0, share, sd["branch"] * (1 - share)),
        ("outflow_vph", branch_cells, 0.0, field.flow_vph[branch_cells], sd["branch"] * (1 - share)),
    ]
    columns = zip(*(np.broadcast_arrays(np.array(name, object), *rest) for name, *rest in lines), strict=True)
    names, cell, length_m, value, relative_sd = map(np.concatenate, columns)
    link, offset_m = cells.place_at(cells.corridor[cell], cells.x_m[cell] - cells.span_m[cell] / 2)
    return PARAMETERS.rows(
        time=field.time_s,
        parameter=names,
        link_id=link_ids[link],
        offset_m=np.maximum(offset_m, 0),
        length_m=length_m,
        value=value,
        sd=value * relative_sd,
    )


def start_from(earlier: pd.DataFrame, parameters: Parameters) -> None:
    """Centre each stretch's diagram on the earlier one that covers its middle."""
    cells, layout = parameters.cells, parameters.layout
    earlier = earlier[earlier.link_id.isin(cells.network.index)]
    change = np.zeros((3, len(layout.middle)))
    for row, (name, usual) in enumerate(zip(DIAGRAM, _diagrams(parameters, parameters.centre), strict=True)):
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
