"""Checks of traffic models."""

from __future__ import annotations

from typing import Any

import numpy as np

from roadfuse.core.contracts.model import Conditions
from roadfuse.networks.arrays import Array
from roadfuse.networks.cells import Cells
from roadfuse.testing.subject import Subject, alike, require

BATCH = 3


def _trial(subject: Subject, batch: int = BATCH, densest_vpkmpl: float = 70.0) -> tuple[Any, Array, Conditions]:
    """The model, and random states from an empty road to a queue with their conditions."""
    site, random = subject.site(), np.random.default_rng(0)
    cells = Cells(site.network, site.corridors, subject.plugin.cell_m)
    ways, lanes = cells.connections, cells.lanes[:, None]

    def around(value: Any, rows: int) -> Array:
        return np.asarray(value * random.uniform(0.95, 1.05, (rows, batch)))

    split = np.where(cells.is_ramp[ways.target], 0.25, 1.0)
    conditions = Conditions(
        around(100.0, len(cells)),
        around(25.0 * lanes, len(cells)),
        around(2000.0 * lanes, len(cells)),
        np.zeros((len(cells), batch)),
        around(2500.0, len(ways.entries)),
        np.repeat((split / np.bincount(ways.source, split)[ways.source])[:, None], batch, axis=1),
        around(1.0, len(ways.exits)),
    )
    density_vpkm = lanes * random.uniform(1, densest_vpkmpl, (len(cells), batch))
    states = np.array([density_vpkm, np.minimum(95.0, 1800 * lanes / density_vpkm)])
    return subject.create(cells), states[: subject.plugin.variables], conditions


def leaves_its_arguments(subject: Subject) -> None:
    model, states, conditions = _trial(subject)
    before = [each.copy() for each in (states, *conditions)]
    model.advance(states, conditions, model.longest_step_s, 2, np.random.default_rng(0))
    require(all(map(np.array_equal, before, (states, *conditions))), "`advance` changed its states or its conditions")


def steps_each_state_alone(subject: Subject) -> None:
    model, states, conditions = _trial(subject)
    together = model.advance(states, conditions, model.longest_step_s, 2)
    first = Conditions(*(each[:, :1].copy() for each in conditions))
    alone = model.advance(states[..., :1].copy(), first, model.longest_step_s, 2)
    same = all(alike(whole[..., :1], part) for whole, part in zip(together, alone, strict=True))
    require(same, "with no `rng`, a state must move the same way each time and in any batch")


def conserves_vehicles(subject: Subject) -> None:
    model, states, conditions = _trial(subject)
    cells, ways, step_s = model.cells, model.cells.connections, model.longest_step_s
    motion = model.advance(states, conditions, step_s, 1)
    # A cell's mean flow and its change of density give its inflow and its outflow.
    net_vph = (motion.states[0] - states[0]) * cells.length_m[:, None] * 3.6 / step_s
    inflow_vph, outflow_vph = motion.flow_vph + net_vph / 2, motion.flow_vph - net_vph / 2
    delivered_vph = np.zeros_like(inflow_vph)
    np.add.at(delivered_vph, ways.target, conditions.split * outflow_vph[ways.source])
    lost_vph = abs(np.delete(delivered_vph - inflow_vph, ways.entries, axis=0)).max()
    require(lost_vph < 1, f"{lost_vph:.0f} veh/h appear or vanish between cells")


def carries_its_demand(subject: Subject) -> None:
    model, states, conditions = _trial(subject, densest_vpkmpl=15.0)
    step_s = model.longest_step_s
    settled = model.advance(states, conditions, step_s, round(1800 / step_s)).states
    flow_vph = model.advance(settled, conditions, step_s, 1).flow_vph[model.cells.connections.exits].sum(axis=0)
    carried = alike(flow_vph, conditions.inflow_vph.sum(axis=0), 0.05)
    require(carried, "after half an hour of light traffic, the exits do not carry the demand")


def has_true_derivatives(subject: Subject) -> None:
    model, state, conditions = _trial(subject, batch=1)
    if (jacobian := model.jacobian(state, conditions, model.longest_step_s)) is None:
        return
    inputs, random = (state, *conditions), np.random.default_rng(1)
    change = [1e-6 * (abs(each) + 1) * random.normal(size=each.shape) for each in inputs]

    def moved(sign: int) -> Array:
        states, *rest = (each + sign * by for each, by in zip(inputs, change, strict=True))
        return np.concatenate(model.advance(states, Conditions(*rest), model.longest_step_s, 1), axis=None)

    derived = jacobian @ np.concatenate(change, axis=None)
    require(alike(1e6 * derived, 1e6 * (moved(1) - moved(-1)) / 2, 1e-2), "`jacobian` differs from finite differences")


CHECKS = {
    "model": (
        leaves_its_arguments,
        steps_each_state_alone,
        conserves_vehicles,
        carries_its_demand,
        has_true_derivatives,
    )
}
