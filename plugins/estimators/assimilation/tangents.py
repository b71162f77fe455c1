"""The derivatives of a whole interval, from a model's Jacobians of its steps."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from roadfuse.core.contracts.filter import Linearisation
from roadfuse.core.contracts.model import Conditions
from roadfuse.core.contracts.observation import SPEED_OFFSET_KMH
from roadfuse.core.numerics.sparse_rows import Rows, matrix_of, product, rows_of
from roadfuse.core.numerics.strips import STRIP_BYTES
from roadfuse.networks.arrays import Array, kernel
from roadfuse.plugins.estimators.assimilation.system_kernels import to_outputs

if TYPE_CHECKING:
    from roadfuse.plugins.estimators.assimilation.system import TrafficSystem

PRECISION = np.float32  # of the tangents: its rounding is far below what is dropped
NEGLIGIBLE = 1e-4  # a smaller derivative of one logarithm by another is dropped


class Pattern(NamedTuple):
    """Where derivatives can be other than zero."""

    colours: Array  # by row of the state
    starts: Array  # by cell, into `reached`
    reached: Array  # the rows of the state that a cell can feel within an interval
    decay: Array  # by row of the state
    detail: Rows  # the outputs by their own noise
    first_chancy: int  # the row of the state that the first noise is for
    first_detail: int  # the noise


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
        reached.sort_indices()
        colours, size, chancy = _colours(sparse.csr_array(reached.T @ reached)), system.traffic_size, parameters.chancy
        seeds = np.eye(max(colours.max() + 1, STRIP_BYTES // PRECISION().itemsize), dtype=PRECISION)[colours]
        self._traffic_seeds, self._log_slopes = seeds[:size], parameters.log_slopes(seeds[size:])
        self._chancy = slice(size + chancy.start, size + chancy.stop)
        decay, detail = np.r_[np.ones(size), parameters.decay], sparse.block_diag([system.detail] * 2)
        chances = int(chancy.stop - chancy.start)
        self._pattern = Pattern(
            colours, *rows_of(reached)[:2], decay, rows_of(detail), int(self._chancy.start), chances
        )
        self._noise_size = chances + detail.shape[1]
        no_speeds = sparse.csr_array((size - len(cells), 0))
        before = sparse.block_diag([system.shake, no_speeds, parameters.walk])
        self._before = rows_of(before), before.shape[1]

    def at(self, state: Array) -> Linearisation:
        system, parameters = self.system, self.system.parameters
        size, later = system.traffic_size, state.reshape(-1, 1).copy()
        conditions = parameters.advance(later[size:], np.zeros((parameters.noise_size, 1)), system.trend)
        traffic = system.decoded(later)
        before = self._noise_before(state, traffic[0], conditions)

        d_traffic = self._traffic_seeds * (traffic.reshape(size, 1) + system.offset).astype(PRECISION)
        d_inputs = np.concatenate([d_traffic, parameters.slopes(conditions, self._log_slopes)])
        traffic, means, d_means = self._driven(traffic, conditions, d_inputs)
        system.encode(traffic, later)
        outputs, count = np.concatenate(means), means.shape[1]
        to_outputs(outputs, conditions.free_speed_kmh)

        speed_kmh, d_flow, d_density = np.exp(outputs[:count]) - SPEED_OFFSET_KMH, d_means[:count], d_means[count:]
        d_speed = (d_flow - speed_kmh.astype(PRECISION) * d_density) / means[1].astype(PRECISION)
        at_free_speed = np.flatnonzero(speed_kmh > conditions.free_speed_kmh - 1e-9)
        d_speed[at_free_speed] = d_inputs[size + at_free_speed]
        values, chance_sd = np.concatenate([later, outputs])[:, 0], np.zeros(len(state))
        chance_sd[self._chancy] = parameters.chance_sd(later[size:])
        detail_sd = np.concatenate(system.detail_sd(means[1], conditions))[:, 0]
        by_colour = np.concatenate([d_inputs[:size], d_speed, d_flow])
        by_state, by_noise = _spread_out(by_colour, values, self._pattern, chance_sd, detail_sd)
        return Linearisation(values, matrix_of(by_state, len(state)), matrix_of(by_noise, self._noise_size), before)

    def _noise_before(self, state: Array, density_vpkm: Array, conditions: Conditions) -> sparse.csr_array:
        system, size, count = self.system, self.system.traffic_size, len(density_vpkm)
        amplitude = np.concatenate([np.zeros(size), system.parameters.walk_amplitude(state[size:, None])])
        shake_sd = system.shake_sd(density_vpkm, conditions) * math.sqrt(system.slices)
        amplitude[:count] = (shake_sd * density_vpkm / (density_vpkm + system.offset[:count]))[:, 0]
        (starts, columns, values), width = self._before
        return matrix_of((starts, columns, values * amplitude.repeat(np.diff(starts))), width)

    def _driven(self, traffic: Array, conditions: Conditions, d_inputs: Array) -> tuple[Array, Array, Array]:
        """The traffic an interval later, the mean flow and density, and their tangents. `d_inputs` moves along."""
        system, model, steps = self.system, self.system.model, self.system.slices * self.system.steps
        count = len(model.cells)
        means, d_means = np.zeros((2, count, 1)), np.zeros((2 * count, d_inputs.shape[1]), PRECISION)
        for step in range(steps):
            if step % system.steps == 0 and system.shake_mean:
                traffic[0] *= math.exp(system.shake_mean)
                d_inputs[:count] *= math.exp(system.shake_mean)
            jacobian = model.jacobian(traffic, conditions, system.step_s)
            rows = rows_of(jacobian if sparse.issparse(jacobian) else sparse.csr_array(jacobian))
            _chain(rows, d_inputs, d_means, 1 / steps)
            traffic, flow_vph, density_vpkm = model.advance(traffic, conditions, system.step_s, 1)
            means[0] += flow_vph
            means[1] += density_vpkm
        return traffic, means / steps, d_means


def _colours(conflicts: sparse.csr_array) -> Array:
    """For each row in turn, the lowest colour that none of its conflicts has."""
    colours = np.full(conflicts.shape[0], -1)
    for row in range(len(colours)):
        taken = colours[conflicts.indices[conflicts.indptr[row] : conflicts.indptr[row + 1]]]
        colours[row] = np.setdiff1d(np.arange(len(taken) + 1), taken)[0]
    return colours


@kernel
def _chain(jacobian: Rows, d_inputs: Array, d_means: Array, share: float) -> None:
    """One step of the tangents: the traffic's take the place of the earlier ones, and the means' add up."""
    d_motion, inputs, means = product(jacobian, d_inputs).ravel(), d_inputs.reshape(-1), d_means.reshape(-1)
    of_traffic, of_means = d_motion[: -len(means)], d_motion[-len(means) :]
    for i in range(len(of_traffic)):
        inputs[i] = of_traffic[i]
    for i in range(len(means)):
        means[i] += PRECISION(share) * of_means[i]


@kernel
def _spread_out(
    by_colour: Array, values: Array, pattern: Pattern, chance_sd: Array, detail_sd: Array
) -> tuple[Rows, Rows]:
    """From the tangents of the traffic and the outputs, the derivatives of all `values` by the state and the noise."""
    count, size, decay = len(pattern.starts) - 1, len(by_colour) - len(detail_sd), pattern.decay
    detail_starts, detail_columns, details = pattern.detail
    most = len(pattern.reached) * len(by_colour) // count + len(decay) + len(details)
    starts, columns, slopes = np.zeros(len(values) + 1, np.int32), np.empty(most, np.int32), np.empty(most, PRECISION)
    noise_starts, noise_columns, noise_slopes = np.zeros_like(starts), np.empty(most, np.int32), np.empty(most)
    used = noises = 0
    for row in range(len(values)):
        output = row - len(decay)
        if row >= size and output < 0:  # a parameter
            columns[used], slopes[used] = row, decay[row]
            used += 1
        else:
            tangent, scale = size + output if output >= 0 else row, np.exp(-values[row])
            for column in pattern.reached[pattern.starts[tangent % count] : pattern.starts[tangent % count + 1]]:
                slope = scale * by_colour[tangent, pattern.colours[column]]
                if abs(slope) < NEGLIGIBLE:
                    continue
                columns[used], slopes[used] = column, slope * decay[column]
                used += 1
                if chance_sd[column]:
                    noise_columns[noises] = column - pattern.first_chancy
                    noise_slopes[noises] = slope * chance_sd[column]
                    noises += 1
        if output >= 0:
            for position in range(detail_starts[output], detail_starts[output + 1]):
                noise_columns[noises] = pattern.first_detail + detail_columns[position]
                noise_slopes[noises] = detail_sd[output] * details[position]
                noises += 1
        starts[row + 1], noise_starts[row + 1] = used, noises
    return (starts, columns[:used], slopes[:used]), (noise_starts, noise_columns[:noises], noise_slopes[:noises])
