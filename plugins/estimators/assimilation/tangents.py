"""The derivatives of a whole interval, from a model's Jacobians of its steps."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from roadfuse.core.contracts.filter import Linearisation
from roadfuse.core.contracts.model import Conditions
from roadfuse.core.contracts.observation import SPEED_OFFSET_KMH
from roadfuse.core.numerics.sparse_rows import Rows, matrix_of, rows_of
from roadfuse.networks.arrays import Array, kernel

if TYPE_CHECKING:
    from roadfuse.plugins.estimators.assimilation.system import TrafficSystem

NUDGE = 1e-7
NEGLIGIBLE = 1e-5  # a smaller derivative of one logarithm by another is dropped
LANES = 8  # values in a vector register


class Tangents:
    """The chain rule, carried forwards.

    In a step a cell feels only its neighbours, so rows of the state that lie far enough apart never meet within an
    interval. They share a colour, and one tangent for each colour is carried instead of one for each row.
    The noise of all an interval's slices is taken to enter at its start.
    """

    def __init__(self, system: TrafficSystem) -> None:
        self.system, cells, parameters = system, system.model.cells, system.parameters
        ways, own_cell = cells.connections, sparse.eye_array(len(cells), format="csr")
        onward = own_cell[ways.source].T @ own_cell[ways.target]
        neighbours = onward + onward.T + own_cell
        reached = sparse.hstack([*[own_cell] * system.model.variables, parameters.cells_moved()], format="csr")
        for _ in range(system.slices * system.steps):
            reached = (neighbours @ reached).sign()
        colours = _colours(sparse.csr_array(reached.T @ reached))
        self._seeds: Array = np.eye(LANES * (colours.max() // LANES + 1))[colours]
        self._colours, self._reached = colours, rows_of(reached)[:2]
        size, count, chancy = system.traffic_size, len(cells), parameters.chancy
        self._decay = np.r_[np.ones(size), parameters.decay]
        self._chancy = slice(size + chancy.start, size + chancy.stop)
        no_speeds = sparse.csr_array((size - count, 0))
        self._before = sparse.block_diag([system.shake, no_speeds, parameters.walk], format="csr").astype(float)
        self._detail = rows_of(sparse.block_diag([system.detail] * 2))
        self._noise_width = chancy.stop - chancy.start + 2 * system.detail.shape[1]

    def at(self, state: Array) -> Linearisation:
        system, parameters = self.system, self.system.parameters
        count, size, later = len(system.model.cells), system.traffic_size, state.reshape(-1, 1).copy()
        conditions = parameters.advance(later[size:], np.zeros((parameters.noise_size, 1)), system.trend)
        traffic = system.decoded(later)
        amplitude = np.concatenate([np.ones(size), parameters.walk_amplitude(state[size:, None])])
        shake_sd = system.shake_sd(traffic[0], conditions) * math.sqrt(system.slices)
        amplitude[:count] = (shake_sd * traffic[0] / (traffic[0] + system.offset[:count]))[:, 0]
        before = self._before.copy()
        before.data *= amplitude.repeat(np.diff(before.indptr))

        nudged = np.concatenate(parameters.conditions(later[size:] + NUDGE * self._seeds[size:]))
        d_conditions = (nudged - np.concatenate(conditions)) / NUDGE
        d_traffic = self._seeds[:size] * (traffic.reshape(size, 1) + system.offset)
        traffic, means, d_motion = self._driven(traffic, conditions, np.concatenate([d_traffic, d_conditions]))
        system.encode(traffic, later)
        outputs = system.outputs(means, conditions)

        d_speed, d_flow = d_motion[size + count :], d_motion[size : size + count]
        speed_kmh = np.exp(outputs[:count]) - SPEED_OFFSET_KMH
        at_free_speed = speed_kmh > conditions.free_speed_kmh - 1e-9
        d_speed = np.where(at_free_speed, d_conditions[:count], (d_flow - speed_kmh * d_speed) / means[1])
        values = np.concatenate([later, outputs])[:, 0]
        by_colour = np.concatenate([d_motion[:size], d_speed, d_flow])
        chance_sd = np.zeros(len(state))
        chance_sd[self._chancy] = parameters.chance_sd(later[size:])
        detail_sd = np.concatenate(system.detail_sd(means[1], conditions))[:, 0]
        by_state, by_noise = _spread_out(
            by_colour,
            values,
            self._colours,
            *self._reached,
            self._decay,
            chance_sd,
            self._chancy.start,
            self._detail,
            detail_sd,
            self._chancy.stop - self._chancy.start,
        )
        return Linearisation(values, matrix_of(by_state, len(state)), matrix_of(by_noise, self._noise_width), before)

    def _driven(self, traffic: Array, conditions: Conditions, d_inputs: Array) -> tuple[Array, Array, Array]:
        """The traffic an interval later, the mean flow and density, and the tangents of all these."""
        system, model, steps = self.system, self.system.model, self.system.slices * self.system.steps
        count, size = len(model.cells), system.traffic_size
        means, d_motion = np.zeros((2, count, 1)), np.zeros((size + 2 * count, self._seeds.shape[1]))
        for step in range(steps):
            if step % system.steps == 0:
                traffic[0] *= math.exp(system.shake_mean)
                d_inputs[:count] *= math.exp(system.shake_mean)
            jacobian: Any = model.jacobian(traffic, conditions, system.step_s)
            jacobian = jacobian.tocoo() if sparse.issparse(jacobian) else sparse.coo_array(jacobian)
            d_motion[:size] = 0  # the means' rows go on adding up
            _add_product(jacobian.row, jacobian.col, jacobian.data, d_inputs, d_motion)
            d_inputs[:size] = d_motion[:size]
            traffic, *step_means = model.advance(traffic, conditions, system.step_s, 1)
            means += step_means
        d_motion[size:] /= steps
        return traffic, means / steps, d_motion


@kernel
def _spread_out(
    by_colour: Array,
    values: Array,
    colours: Array,
    reach_starts: Array,
    reach: Array,
    decay: Array,
    chance_sd: Array,
    first_chancy: int,
    detail: Rows,
    detail_sd: Array,
    first_detail: int,
) -> tuple[Rows, Rows]:
    """From the tangents of the traffic and the outputs, all logarithms' rows by the state and by the noise."""
    count, size = len(reach_starts) - 1, len(by_colour) - len(detail_sd)
    most = len(reach) * len(by_colour) // count + len(decay)
    starts, columns, slopes = np.zeros(len(values) + 1, np.int32), np.empty(most, np.int32), np.empty(most)
    most += len(detail[1])
    noise_starts, noise_columns, noise_slopes = np.zeros_like(starts), np.empty(most, np.int32), np.empty(most)
    used = noises = 0
    for row in range(len(values)):
        output = row - len(decay)
        if row >= size and output < 0:
            columns[used], slopes[used] = row, decay[row]
            used += 1
        else:
            tangent, scale = size + output if output >= 0 else row, np.exp(-values[row])
            for column in reach[reach_starts[tangent % count] : reach_starts[tangent % count + 1]]:
                slope = scale * by_colour[tangent, colours[column]]
                if abs(slope) < NEGLIGIBLE:
                    continue
                columns[used], slopes[used] = column, slope * decay[column]
                used += 1
                if chance_sd[column]:
                    noise_columns[noises], noise_slopes[noises] = column - first_chancy, slope * chance_sd[column]
                    noises += 1
        if output >= 0:
            for position in range(detail[0][output], detail[0][output + 1]):
                noise_columns[noises] = first_detail + detail[1][position]
                noise_slopes[noises] = detail_sd[output] * detail[2][position]
                noises += 1
        starts[row + 1], noise_starts[row + 1] = used, noises
    return (starts, columns[:used], slopes[:used]), (noise_starts, noise_columns[:noises], noise_slopes[:noises])


def _colours(conflicts: sparse.csr_array) -> Array:
    """For each row in turn, the lowest colour that none of its conflicts has."""
    colours = np.full(conflicts.shape[0], -1)
    for row in range(len(colours)):
        taken = colours[conflicts.indices[conflicts.indptr[row] : conflicts.indptr[row + 1]]]
        colours[row] = np.setdiff1d(np.arange(len(taken) + 1), taken)[0]
    return colours


@kernel
def _add_product(rows: Array, columns: Array, values: Array, full: Array, product: Array) -> None:
    for entry in range(len(values)):
        row, column, value = rows[entry], columns[entry], values[entry]
        for k in range(full.shape[1]):
            product[row, k] += value * full[column, k]
