"""The derivatives of a whole interval, from a model's Jacobians of its steps."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from roadfuse.core.contracts.filter import Linearisation
from roadfuse.core.contracts.observation import SPEED_OFFSET_KMH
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
        self._pattern = sparse.vstack([reached] * (system.model.variables + 2), format="csr")
        self._entries = (
            np.repeat(np.arange(self._pattern.shape[0]), np.diff(self._pattern.indptr)),
            colours[self._pattern.indices],
        )
        size = system.traffic_size
        self._shake = sparse.csr_array(system.shake, copy=True)
        self._shake.resize(size, self._shake.shape[1])
        shape = (self._pattern.shape[0] + parameters.size, self._pattern.shape[1])
        self._own = sparse.diags_array(np.r_[np.zeros(size), np.ones(parameters.size)], shape=shape, format="csr")

    def at(self, state: Array) -> Linearisation:
        system, model, parameters = self.system, self.system.model, self.system.parameters
        count, size = len(model.cells), system.traffic_size
        values = state[size:, None]
        moved, conditions = parameters.advance(values, np.zeros((parameters.noise_size, 1)), system.trend)
        d_conditions = (
            np.concatenate(parameters.conditions(moved + NUDGE * self._seeds[size:])) - np.concatenate(conditions)
        ) / NUDGE
        traffic = system.decoded(state[:, None])
        shake_sd = (
            system.shake_sd(traffic[0], conditions)
            * math.sqrt(system.slices)
            * traffic[0]
            / (traffic[0] + system.offset[:count])
        )

        d_inputs = np.concatenate([self._seeds[:size] * (traffic.reshape(size, 1) + system.offset), d_conditions])
        means, d_motion = np.zeros((2 * count, 1)), np.zeros((size + 2 * count, self._seeds.shape[1]))
        for step in range(system.slices * system.steps):
            if step % system.steps == 0:
                traffic[0] *= math.exp(system.shake_mean)
                d_inputs[:count] *= math.exp(system.shake_mean)
            jacobian = sparse.coo_array(model.jacobian(traffic, conditions, system.step_s))
            d_motion[:size] = 0  # the means' rows go on adding up
            _add_product(jacobian.row, jacobian.col, jacobian.data, d_inputs, d_motion)
            d_inputs[:size] = d_motion[:size]
            traffic, *step_means = model.advance(traffic, conditions, system.step_s, 1)
            means += np.concatenate(step_means)
        flow_vph, density_vpkm = np.split(means / (system.slices * system.steps), 2)
        d_flow, d_density = np.split(d_motion[size:] / (system.slices * system.steps), 2)

        encoded, outputs = system.encoded(traffic), system.outputs(flow_vph, density_vpkm, conditions)
        speed_kmh = np.exp(outputs[:count]) - SPEED_OFFSET_KMH
        at_free_speed = speed_kmh > conditions.free_speed_kmh - 1e-9
        d_speed = np.where(at_free_speed, d_conditions[:count], (d_flow - speed_kmh * d_density) / density_vpkm)
        d_logs = np.concatenate([d_motion[:size], d_speed, d_flow]) * np.exp(-np.concatenate([encoded, outputs]))
        by_state, by_chance = self._spread_out(d_logs, moved)
        detail = _scaled_blocks([(system.detail, sd) for sd in system.detail_sd(density_vpkm, conditions)])
        by_noise = sparse.hstack([by_chance, _below(detail, len(state))], format="csr")
        before = _scaled_blocks([(self._shake, shake_sd), (parameters.walk, parameters.walk_amplitude(values))])
        return Linearisation(np.concatenate([encoded, moved, outputs])[:, 0], by_state, by_noise, before)

    def _spread_out(self, by_colour: Array, moved: Array) -> tuple[sparse.csr_array, sparse.csr_array]:
        """From the traffic's and outputs' rows by colour, all rows by the state, and by this interval's chance."""
        parameters, size, pattern = self.system.parameters, self.system.traffic_size, self._pattern
        slopes = by_colour[self._entries]
        slopes[abs(slopes) < NEGLIGIBLE] = 0
        starts = np.insert(pattern.indptr, size, np.full(parameters.size, pattern.indptr[size]))
        by_moved = sparse.csr_array((slopes, pattern.indices.copy(), starts), shape=(len(starts) - 1, pattern.shape[1]))
        by_moved.eliminate_zeros()
        by_chance = by_moved[:, size + parameters.chancy.start : size + parameters.chancy.stop]
        by_chance.data *= parameters.chance_sd(moved)[by_chance.indices, 0]
        by_state = by_moved + self._own
        by_state.data *= np.r_[np.ones(size), parameters.decay][by_state.indices]
        return by_state, by_chance


def _scaled_blocks(blocks: list[tuple[sparse.csr_array, Array]]) -> sparse.csr_array:
    """A block diagonal of matrices whose first rows are scaled, the rest being empty. Far quicker than SciPy's."""
    values, columns, counts, width = [], [], [], 0
    for block, scale in blocks:
        counts.append(np.diff(block.indptr))
        values.append(block.data * np.repeat(scale.ravel(), counts[-1][: scale.size]))
        columns.append(block.indices + width)
        width += block.shape[1]
    starts = np.cumsum(np.concatenate([[0], *counts]), dtype=np.int32)
    return sparse.csr_array((np.concatenate(values), np.concatenate(columns), starts), shape=(len(starts) - 1, width))


def _below(block: sparse.csr_array, rows: int) -> sparse.csr_array:
    starts = np.r_[np.zeros(rows, block.indptr.dtype), block.indptr]
    return sparse.csr_array((block.data, block.indices, starts), shape=(rows + block.shape[0], block.shape[1]))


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
