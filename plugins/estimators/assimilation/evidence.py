"""From measurements to evidence for a filter, through the observation models."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from roadfuse.core.contracts.filter import Evidence, Locality, Trail
from roadfuse.core.contracts.observation import FLOW_OFFSET_VPH, SPEED_OFFSET_KMH, Observation, Traffic
from roadfuse.networks.arrays import Array
from roadfuse.networks.cells import Cells

FARTHEST_M = 10_000.0  # no measurement reaches further
FADE_WINDOWS = 3.0  # a measurement's pull on the past would end this many windows back


@dataclass(frozen=True)
class TrailTraffic(Traffic):
    """A filter's recent outputs, read as traffic."""

    trail: Trail
    cells: Cells
    end_s: float
    interval_s: float
    window: int
    free_speed_kmh: Array

    def speed_kmh(self, ages: Array, cells: Array) -> Array:
        return np.asarray(np.exp(self.trail(ages, cells)) - SPEED_OFFSET_KMH)

    def flow_vph(self, ages: Array, cells: Array) -> Array:
        return np.asarray(np.exp(self.trail(ages, cells + len(self.cells))) - FLOW_OFFSET_VPH)


def _compared(values: Array, observation: Observation) -> Array:
    offset = observation.offset
    return values if offset is None else np.log(np.maximum(values + offset, offset / 2))


def _taper(distance: Array) -> Array:
    """Wendland's function: 1 at 0, 0 from 1 on, and a valid correlation."""
    near = 1 - np.minimum(distance, 1)
    return np.asarray((near * near) ** 2 * (5 - 4 * near))


class Witness:
    """Builds each interval's evidence."""

    def __init__(self, cells: Cells) -> None:
        self._distances = cells.distances(FARTHEST_M)

    def evidence(self, observed: dict[str, Observation], traffic: TrailTraffic, reach_m: Array, depth: int) -> Evidence:
        """`observed` is by quantity, and `reach_m` by cell."""
        observations = list(observed.values())
        if not observations:
            return Evidence(np.empty(0), np.empty(0), lambda trail: trail(*np.empty((2, 0), np.int64)))

        def expect(trail: Trail) -> Array:
            batch = replace(traffic, trail=trail)
            return np.concatenate([_compared(each.expect(batch), each) for each in observations])

        values = np.concatenate([_compared(each.value, each) for each in observations])
        sds = [each.sd if each.offset is None else each.sd / (each.value + each.offset) for each in observations]
        cell = np.concatenate([each.cell for each in observations])
        span_m = np.concatenate([np.broadcast_to(each.span_m, len(each.cell)) for each in observations])
        is_count = np.concatenate([np.full(len(each.cell), name == "flow") for name, each in observed.items()])

        reach = self._distances[cell]
        owner = np.repeat(np.arange(len(cell)), np.diff(reach.indptr))
        reach.data = _taper(reach.data / np.minimum(reach_m[cell] + span_m, FARTHEST_M)[owner])
        to_free_speeds = sparse.csr_array((reach.data * ~is_count[owner], reach.indices, reach.indptr), reach.shape)
        by_place = sparse.vstack([reach.T.tocsr(), to_free_speeds.T.tocsr()], format="csr")
        by_place.eliminate_zeros()
        fade = _taper(np.arange(depth) / (FADE_WINDOWS * traffic.window))
        return Evidence(values, np.concatenate(sds) ** 2, expect, depth, Locality(by_place, cell, fade))
