import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.roads import cells_of, conditions, interchange, model_on


@pytest.mark.parametrize("name", ["ctm-v", "metanet", "scm"])
@settings(derandomize=True, deadline=None, max_examples=25)
@given(seed=st.integers(0, 2**32))
def test_vehicles_are_conserved_at_every_node(name, seed):
    random, cells = np.random.default_rng(seed), cells_of(interchange(), 400)
    model, ways = model_on(cells, name), cells.connections
    weights = random.uniform(0.05, 1, len(ways.source))
    split = weights / np.bincount(ways.source, weights)[ways.source]
    given = conditions(cells, 100, 30, 2000, random.uniform(0, 5000, len(ways.entries)), split=split)
    state = np.array([cells.lanes * random.uniform(0, 100, len(cells)), random.uniform(5, 100, len(cells))])
    state = state[: model.variables, :, None]
    motion = model.advance(state, given, model.longest_step_s, 1, random)

    # A cell's mean flow and its change of density give its inflow and its outflow.
    net_vph = (motion.states[0] - state[0])[:, 0] * cells.length_m * 3.6 / model.longest_step_s
    inflow, outflow = motion.flow_vph[:, 0] + net_vph / 2, motion.flow_vph[:, 0] - net_vph / 2
    delivered = np.bincount(ways.target, split * outflow[ways.source], len(cells))
    inner = np.setdiff1d(np.arange(len(cells)), ways.entries)
    assert inflow[inner] == pytest.approx(delivered[inner], abs=1e-6)
    assert (inflow[ways.entries] <= given.inflow_vph[:, 0] + 1e-6).all()
    assert (motion.states >= 0).all()
