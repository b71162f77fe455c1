"""The parameters that are learnt with the traffic: what is believed of them at first, and how they wander.

Each is the logarithm of a factor on a starting value, so zero means "as the map or the settings say".
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from roadfuse.networks.arrays import Array
from roadfuse.networks.cells import Cells
from roadfuse.plugins.estimators.assimilation.layout import Layout
from roadfuse.plugins.estimators.assimilation.noise import smooth
from roadfuse.plugins.estimators.assimilation.settings import AssimilationSettings

HOUR_S = 3600.0
DIAGRAM_MEMORY_S = 72 * HOUR_S  # without evidence a diagram returns to its start, which bounds its spread
DEMAND_MEMORY_S = 12 * HOUR_S
BOTTLENECK_MEMORY_S = 900.0
EXIT_MEMORY_S = 300.0
REGIONAL_M = 15_000.0  # weather and drivers' habits are alike over this far
LOCAL_M = 1000.0  # gradient and curvature over this far
UNMAPPED_SHARE = 0.4  # of `unmapped_ramps` remains where the map has ramps: counters err too
HIDDEN_SHARE = 0.3  # of `bottleneck_spread` applies where the map shows no reason for one


@dataclass(frozen=True)
class Unknown:
    """One parameter for each of `cells`. `start` and `hourly` turn draws into its first spread and an hour's walk."""

    cells: Array
    start: sparse.csr_array
    hourly: sparse.csr_array
    memory_s: float
    bounds: tuple[float, float]


def unknowns(cells: Cells, layout: Layout, own: AssimilationSettings, *, learn: bool) -> dict[str, Unknown]:
    middle, ways = layout.middle, cells.connections
    regional, local = (smooth(cells.corridor[middle], cells.x_m[middle], width) for width in (REGIONAL_M, LOCAL_M))
    apart = sparse.eye_array(len(middle))

    def diagram(start: tuple[float, float], hourly: float, bounds: tuple[float, float]) -> Unknown:
        first = sparse.hstack([regional * start[0], local * start[1], apart * start[1] / 2], format="csr")
        walk = sparse.hstack([regional * hourly, local * start[1]], format="csr")
        return Unknown(middle, first * learn, walk * learn, DIAGRAM_MEMORY_S, bounds)

    def steady(where: Array, sd: Array | float, memory_s: float, bounds: tuple[float, float]) -> Unknown:
        spread = _diagonal(np.broadcast_to(sd, len(where)))
        return Unknown(where, spread, spread * np.sqrt(2 * HOUR_S / memory_s), memory_s, bounds)

    def demand(where: Array, given: Array, bounds: tuple[float, float]) -> Unknown:
        free = _diagonal(1.0 - given)
        return Unknown(where, free * 0.6, free * own.inflow_drift, DEMAND_MEMORY_S, bounds)

    has_ramps = np.isin(cells.corridor[middle], cells.corridor[ways.target[cells.is_ramp[ways.source]]])
    gain_sd = own.unmapped_ramps * np.where(has_ramps, UNMAPPED_SHARE, 1.0)
    gain_sd *= ~(cells.is_ramp[middle] | layout.has_open_ramp)  # an open ramp explains any difference already
    squeeze_sd = own.bottleneck_spread * np.where(layout.mapped, 1.0, HIDDEN_SHARE) * learn
    branch_cells = ways.target[layout.branches]
    return {
        "free_speed": diagram((0.08, 0.025), own.free_speed_drift, (-0.7, 0.22)),
        "capacity": diagram((0.15, 0.06), own.capacity_drift, (-0.8, 0.6)),
        "critical_speed": diagram((0.04, 0.02), own.capacity_drift / 5, (-0.4, 0.3)),
        "gain": steady(middle, gain_sd, HOUR_S, (-0.6, 0.6)),
        "bottleneck": steady(layout.bottlenecks, squeeze_sd, BOTTLENECK_MEMORY_S, (-2.0, 0.3)),
        "inflow": demand(ways.entries, np.isfinite(given_at(cells, ways.entries, own.inflows_vph)), (-5.0, 1.6)),
        "branch": demand(branch_cells, np.isfinite(given_at(cells, branch_cells, own.splits)), (-4.0, 3.0)),
        "beyond": steady(ways.exits, own.exit_spread * ~cells.is_ramp[ways.exits], EXIT_MEMORY_S, (-1.0, 1.0)),
    }


def given_at(cells: Cells, where: Array, by_link: dict[str, float]) -> Array:
    """For cells that start a corridor, the value given for its first link; otherwise NaN."""
    links = cells.network.links
    starts = {int(first): links[chain[0]].id for first, chain in zip(cells.first, cells.corridors.links, strict=True)}
    return np.array([by_link.get(starts.get(cell, ""), np.nan) for cell in where.tolist()], float)


def _diagonal(values: Array) -> sparse.csr_array:
    index = np.arange(len(values))
    return sparse.csr_array((np.array(values, float), (index, index)), shape=(len(values), len(values)))
