"""Widen the belief where detectors report what it did not foresee, such as a queue out of nowhere.

A filter can only choose among what its belief allows. Noise large enough to allow a breakdown everywhere at all
times would ruin the estimate in between, so it is added where and when the data call for it.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from roadfuse.core.contracts.filter import Evidence, Moments
from roadfuse.core.contracts.model import Conditions
from roadfuse.core.contracts.observation import SPEED_OFFSET_KMH, jam_share
from roadfuse.core.numerics.sparse_rows import matrix_of
from roadfuse.networks.arrays import Array, kernel
from roadfuse.plugins.estimators.assimilation.evidence import Kinds
from roadfuse.plugins.estimators.assimilation.system import TrafficSystem, coarseness

FLOWING_SHARE = 0.8  # of the free speed: a detector above this sees no queue
WIDTH_M = 400.0  # of the patch of traffic that a surprising speed is taken to stand for
SPEED_SHARE = 0.5  # of the unexplained part of a speed is added as spread
CAUSE_SHARE = 0.5  # of that goes to the bottleneck that may have caused it
SPREAD_PER_SD, MOST_SPREAD = 0.15, 0.4  # for other measurements: per standard deviation past an outlier's, and in all
WEATHER_SHARE = 0.6  # of the free speed: weather seldom slows a road further, a queue does
WEATHER_GROUP = 5  # detectors judged together
WEATHER_SD = 2.0  # their median miss counts beyond this many standard errors
WEATHER_M = 2000.0  # how far past them the weather is taken to reach
MISSING_SD = 1.5  # a count this much further below expectation than the one upstream has lost vehicles
BLOCKAGE_PULL = 0.7  # how far a hidden bottleneck moves at once towards the flow that it would explain
NONE = -1

Entries = list[tuple[int, int, float]]  # of the spread, column after column: row, column and value
_jam_share = kernel(jam_share)


class Road(NamedTuple):
    """What stays the same from one interval to the next."""

    first: Array  # by cell: the first and the last of its corridor
    last: Array
    span_m: Array
    stretch: Array
    bottlenecks: Array
    promise: Array  # by bottleneck: what the map adds to its depth, as a reason to suspect it
    free_speeds_at: int  # rows of the perturbation
    bottlenecks_at: int
    outputs_at: int
    has_speeds: bool
    learns: bool
    coarseness: float


class Seen(NamedTuple):
    """By row of the evidence. Speeds and flows are logarithms."""

    cell: Array
    value: Array
    miss: Array  # measured less foreseen
    sd: Array  # of the miss


class Surprise:
    def __init__(self, system: TrafficSystem) -> None:
        cells, parameters, layout = system.model.cells, system.parameters, system.parameters.layout
        self._limits_sd = (system.own.surprise_sd, system.own.outlier_sd)
        self._height = len(system.places) + len(system.output_places)
        road = Road(
            cells.first[cells.corridor],
            (cells.first + cells.counts - 1)[cells.corridor],
            cells.span_m,
            layout.stretch,
            layout.bottlenecks,
            system.own.bottleneck_spread * layout.mapped,
            int(system.traffic_size + parameters.rows["free_speed"].start),
            int(system.traffic_size + parameters.rows["bottleneck"].start),
            len(system.places),
            system.model.variables > 1,
            parameters.learns,
            coarseness(parameters.interval_s),
        )
        self._road = tuple(road)  # which a kernel takes quicker than a named one

    def perturbation(
        self,
        state: Array,
        conditions: Conditions,
        predicted_kmh: Array,
        foreseen: Moments,
        evidence: Evidence,
        kinds: Kinds,
    ) -> tuple[Array, sparse.csr_array] | None:
        """A shift and a further spread, as `Filter.perturb` takes them, if there is any surprise."""
        shift = np.zeros(self._height)
        belief = (state, conditions.free_speed_kmh, conditions.capacity_vph, predicted_kmh, *foreseen)
        found = _spread(self._road, *self._limits_sd, *belief, evidence.values, evidence.variances, *kinds, shift)
        return found and (shift, matrix_of(*found))


@kernel
def _spread(
    fixed: tuple[Any, ...],
    surprise_sd: float,
    outlier_sd: float,
    state: Array,
    free_kmh: Array,
    capacity_vph: Array,
    predicted_kmh: Array,
    foreseen: Array,
    foreseen_sd: Array,
    values: Array,
    variances: Array,
    cells: Array,
    spans_m: Array,
    speeds: Array,
    flows: Array,
    others: Array,
    shift: Array,
) -> tuple[tuple[Array, Array, Array], int] | None:
    road, seen = Road(*fixed), Seen(cells, values, values - foreseen, np.sqrt(variances + foreseen_sd**2))
    flowing, unqueued, count = np.zeros(len(predicted_kmh), np.bool_), np.empty_like(speeds), 0
    for row in speeds:
        cell = cells[row]
        share = (np.exp(values[row]) - SPEED_OFFSET_KMH) / free_kmh[cell, 0]
        flowing[cell] = share > FLOWING_SHARE and _jam_share(predicted_kmh[cell], free_kmh[cell, 0]) < 0.5
        unqueued[count] = row
        count += share > WEATHER_SHARE
    entries = [(0, 0, 0.0) for _ in range(0)]  # an empty list whose type the compiler can tell
    _allow_speeds(entries, road, state, seen, speeds, flowing, surprise_sd)
    if road.learns:
        _allow_weather(entries, road, seen, unqueued[:count])
        _allow_blockages(entries, road, state, seen, flows, flowing, surprise_sd, capacity_vph, shift)
    for row in others:  # in other units, such as trips or occupancy: only how far off they are is known
        excess = abs(seen.miss[row]) / seen.sd[row] - outlier_sd
        if excess > 0:
            cell, sd = cells[row], min(SPREAD_PER_SD * excess, MOST_SPREAD)
            _, beyond = _near(road, cell, cell, spans_m[row] / 2 + WIDTH_M)
            _loosen(entries, road, state, cell, max(WIDTH_M, spans_m[row] / 3), sd, beyond - 1)
    return (_by_rows(entries, len(shift)), _next_column(entries)) if entries else None


@kernel
def _allow_speeds(
    entries: Entries, road: Road, state: Array, seen: Seen, speeds: Array, flowing: Array, limit_sd: float
) -> None:
    """A surprisingly slow detector before a free-flowing one may have a bottleneck between them."""
    for number, row in enumerate(speeds):
        excess = _excess(seen, row, limit_sd)
        if excess > 0:
            cell = seen.cell[row]
            cause_by, queue_ends = road.last[cell], seen.miss[row] < 0
            for later in speeds[number:]:
                if cell < seen.cell[later] <= road.last[cell]:
                    cause_by, queue_ends = seen.cell[later], queue_ends and flowing[seen.cell[later]]
                    break
            _loosen(entries, road, state, cell, WIDTH_M, SPEED_SHARE * excess, cause_by if queue_ends else cell)


@kernel
def _loosen(entries: Entries, road: Road, state: Array, cell: int, width_m: float, sd: float, cause_by: int) -> None:
    """Let the traffic at a cell be faster and thinner, or slower and denser behind a bottleneck by `cause_by`."""
    column, width_m = _next_column(entries), width_m * road.coarseness
    for near in range(*_near(road, cell, cell, 3 * width_m)):
        patch = sd * np.exp(-(((near - cell) * road.span_m[cell] / width_m) ** 2) / 2)
        entries.append((near, column, -patch))
        entries.append((road.outputs_at + near, column, patch))
        if road.has_speeds:
            entries.append((len(road.first) + near, column, patch))
    cause = _likeliest(road, state, cell, cause_by)
    if road.learns and cause != NONE:
        entries.append((road.bottlenecks_at + cause, column, CAUSE_SHARE * sd))


@kernel
def _allow_weather(entries: Entries, road: Road, seen: Seen, speeds: Array) -> None:
    """Where several detectors in a row are all off the same way, let the free speed around them change."""
    scores, variances, start = np.empty(len(speeds)), np.empty(len(speeds)), 0
    for number, row in enumerate(speeds):
        scores[number], variances[number] = seen.miss[row] / seen.sd[row], seen.sd[row] ** 2
    for end in range(1, len(speeds) + 1):
        if end < len(speeds) and seen.cell[speeds[end]] <= road.last[seen.cell[speeds[start]]]:
            continue
        for groups_left in range(max((end - start) // WEATHER_GROUP, 1) if end - start > 2 else 0, 0, -1):
            size = -((start - end) // groups_left)
            group = slice(start, start + size)
            excess = _ranked(scores[group], size // 2) ** 2 - WEATHER_SD**2 / size
            if excess > 0:
                median = (_ranked(variances[group], size // 2) + _ranked(variances[group], (size - 1) // 2)) / 2
                first, beyond = _near(road, seen.cell[speeds[start]], seen.cell[speeds[start + size - 1]], WEATHER_M)
                column, sd = _next_column(entries), np.sqrt(excess * median)
                for stretch in range(road.stretch[first], road.stretch[beyond - 1] + 1):
                    entries.append((road.free_speeds_at + stretch, column, sd))
                for cell in range(first, beyond):
                    entries.append((road.outputs_at + cell, column, sd))
            start += size
        start = end


@kernel
def _allow_blockages(
    entries: Entries,
    road: Road,
    state: Array,
    seen: Seen,
    flows: Array,
    flowing: Array,
    limit_sd: float,
    capacity_vph: Array,
    shift: Array,
) -> None:
    """Where vehicles go missing between two free-flowing detectors, suppose a blockage between them."""
    for number in range(1, len(flows)):
        earlier, row, later = flows[number - 1], flows[number], flows[min(number + 1, len(flows) - 1)]
        before, cell, after, score = seen.cell[earlier], seen.cell[row], seen.cell[later], seen.miss[row] / seen.sd[row]
        is_missing = score < min(-limit_sd, seen.miss[earlier] / seen.sd[earlier] - MISSING_SD)
        all_flow = flowing[before] and flowing[cell] and (flowing[after] or after > road.last[cell])
        if not (is_missing and all_flow and before >= road.first[cell]):
            continue
        cause = _likeliest(road, state, before + 1, cell - 1)
        if cause == NONE:
            continue
        blocked, column, sd = road.bottlenecks[cause], _next_column(entries), _excess(seen, row, limit_sd)
        room = min(seen.value[row] - seen.miss[row] - np.log(capacity_vph[blocked, 0]), 0.0)
        shift[road.bottlenecks_at + cause] += room * BLOCKAGE_PULL * min(-score - limit_sd, 1.0)
        entries.append((road.bottlenecks_at + cause, column, sd))
        for starved in range(blocked + 1, _near(road, blocked, cell, WIDTH_M)[1]):
            entries.append((starved, column, sd))
            entries.append((road.outputs_at + len(road.first) + starved, column, sd))


@kernel
def _excess(seen: Seen, row: int, limit_sd: float) -> float:
    return math.sqrt(max(seen.miss[row] ** 2 - (limit_sd * seen.sd[row]) ** 2, 0.0))


@kernel
def _near(road: Road, first: int, last: int, margin_m: float) -> tuple[int, int]:
    """The range of cells from one to another of the same corridor, with a margin around them."""
    margin = int(margin_m / road.span_m[first])
    return max(first - margin, road.first[first]), min(last + margin, road.last[first]) + 1


@kernel
def _likeliest(road: Road, state: Array, after: int, up_to: int) -> int:
    """The bottleneck between two cells that is deepest or on the map."""
    best, most = NONE, -np.inf
    for number, cell in enumerate(road.bottlenecks):
        promise = road.promise[number] - state[road.bottlenecks_at + number]
        if after < cell <= up_to and promise > most:
            best, most = number, promise
    return best


@kernel
def _ranked(values: Array, rank: int) -> float:
    """The value that would stand at a place if a handful were sorted."""
    found = np.inf
    for value in values:
        not_above = 0
        for other in values:
            not_above += other <= value
        if not_above > rank:
            found = min(found, value)
    return found


@kernel
def _next_column(entries: Entries) -> int:
    return entries[-1][1] + 1 if entries else 0


@kernel
def _by_rows(entries: Entries, height: int) -> tuple[Array, Array, Array]:
    starts, columns, values = np.zeros(height + 2, np.int32), np.empty(len(entries), np.int32), np.empty(len(entries))
    for row, _, _ in entries:
        starts[row + 2] += 1
    for row in range(2, len(starts)):
        starts[row] += starts[row - 1]
    for row, column, value in entries:
        columns[starts[row + 1]], values[starts[row + 1]] = column, value
        starts[row + 1] += 1
    return starts[:-1], columns, values
