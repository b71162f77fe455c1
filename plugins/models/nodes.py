"""The node model of demand-and-supply models: how much passes each connection."""

from __future__ import annotations

from roadfuse.networks.arrays import Array, kernel
from roadfuse.networks.cells import Connections


@kernel
def send(ways: Connections, cell: int, demand: Array, supply: Array, split: Array, outflow: Array) -> None:
    """Set `outflow[cell]`, for a cell with a way out.

    At a merge each way in has its priority's share of the supply, and whatever the others leave. At a diverge
    vehicles keep their order, so one full branch holds up all.
    """
    batch = demand.shape[1]
    first, last = ways.out_start[cell], ways.out_start[cell + 1]
    target = ways.target[first]
    if last - first == 1 and ways.in_start[target + 1] - ways.in_start[target] == 1:
        for k in range(batch):
            outflow[cell, k] = min(demand[cell, k], supply[target, k])
        return
    for k in range(batch):
        flow = demand[cell, k]
        for way in range(first, last):
            target = ways.target[way]
            left = supply[target, k]
            for position in range(ways.in_start[target], ways.in_start[target + 1]):
                rival = ways.inward[position]
                if rival != way:
                    left -= split[rival, k] * demand[ways.source[rival], k]
            room = max(left, ways.priority[way] * supply[target, k])
            if room < split[way, k] * flow:
                flow = room / split[way, k]
        outflow[cell, k] = flow


@kernel
def receive(ways: Connections, cell: int, outflow: Array, split: Array, inflow: Array) -> None:
    """Set `inflow[cell]`, for a cell with a way in."""
    for position in range(ways.in_start[cell], ways.in_start[cell + 1]):
        way = ways.inward[position]
        source = ways.source[way]
        if position == ways.in_start[cell]:
            for k in range(outflow.shape[1]):
                inflow[cell, k] = split[way, k] * outflow[source, k]
        else:
            for k in range(outflow.shape[1]):
                inflow[cell, k] += split[way, k] * outflow[source, k]
