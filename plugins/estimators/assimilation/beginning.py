"""The belief to start from."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from roadfuse.core.contracts.observation import CRAWL_KMH
from roadfuse.core.measurements import Measurements
from roadfuse.core.state.stations import SPEEDS, Stations
from roadfuse.networks.arrays import Array
from roadfuse.plugins.estimators.assimilation.parameters import USUAL_RAMP_VPH
from roadfuse.plugins.estimators.assimilation.system import TrafficSystem

TRAFFIC_SD = 0.2
LEAST_INFLOW_VPH = 30.0  # a logarithm cannot start from a count of zero


def first_belief(system: TrafficSystem, stations: Stations, batch: Measurements) -> tuple[Array, sparse.csr_array]:
    """A mean and a spread. Traffic is drawn between the first readings, since a run may start in a queue."""
    parameters, cells = system.parameters, system.model.cells
    values = parameters.centre.copy()
    usual = parameters.conditions(values[:, None])
    entries = cells.connections.entries
    by_corridor = np.full(len(cells.first), usual.inflow_vph.min(initial=USUAL_RAMP_VPH))
    by_corridor[cells.corridor[entries]] = usual.inflow_vph[:, 0]

    def drawn(otherwise: Array, *quantities: str) -> Array:
        measured, field = stations.values(batch, *quantities), otherwise.copy()
        known = stations.order[np.isfinite(measured[stations.order])]
        for corridor in np.unique(stations.corridor[known]):
            here, on = known[stations.corridor[known] == corridor], cells.corridor == corridor
            field[on] = np.interp(cells.x_m[on], stations.x_m[here], measured[here])
        return field

    flow_vph = np.minimum(drawn(by_corridor[cells.corridor], "flow"), usual.capacity_vph[:, 0] * 1.2)
    speed_kmh = np.clip(drawn(usual.free_speed_kmh[:, 0], *SPEEDS), CRAWL_KMH, 1.2 * usual.free_speed_kmh[:, 0])
    change = np.log(np.maximum(flow_vph[entries], LEAST_INFLOW_VPH) / usual.inflow_vph[:, 0])
    values[parameters.rows["inflow"]] += parameters.unknown_inflows * change
    state = np.r_[np.empty(system.traffic_size), values]
    system.encode(np.r_[flow_vph / speed_kmh, speed_kmh][: system.traffic_size], state.reshape(-1, 1))
    shake = sparse.vstack([system.shake, -system.shake / 2][: system.model.variables]) * TRAFFIC_SD
    return state, sparse.csr_array(sparse.block_diag([shake, parameters.start], format="csr"))
