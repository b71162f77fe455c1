"""The paper's parameters: free speed 120 km/h, critical density 20.89 veh/km/lane, 10 s steps, 500 m cells."""

import numpy as np
import pytest
from support.roads import cells_of, conditions, model_on, network

PAPER = {"vehicle_length_m": 10, "time_gap_s": 2}
CAPACITY = 120 * 20.89 * np.exp(-1 / 1.867)


def moved(vehicles, speeds, inflow_vph=0):
    """The vehicles in each three-lane cell after a step."""
    cells = cells_of(network(("a", "b", 500 * len(vehicles), 3)), 500)
    state = np.array([np.array(vehicles) / 0.5, speeds], float)[..., None]
    given = conditions(cells, 120, 20.89, CAPACITY, inflow_vph)
    return model_on(cells, "scm", **PAPER).advance(state, given, 10, 1).states[0, :, 0] * 0.5


def test_a_cell_sends_what_its_speed_carries():
    assert moved([14, 0], [100, 100]) == pytest.approx([14 - 7.7778, 7.7778], abs=1e-4)


@pytest.mark.parametrize(("speed", "most"), [(100, 22.881), (20, 71.053)])
def test_a_cell_receives_what_fits_at_a_safe_distance(speed, most):
    assert moved([10], [speed], inflow_vph=1e6)[0] == pytest.approx(most, abs=1e-3)


def lane_drop(inflow_vph):
    """Speeds by step and cell over two hours, and the last half hour's flows."""
    cells = cells_of(network(("a", "b", 6000, 3), ("b", "c", 2000, 2)), 500)
    model, given = model_on(cells, "scm", **PAPER), conditions(cells, 120, 20.89, CAPACITY, inflow_vph)
    state, speeds, flows = np.array([np.full(16, 20.0), np.full(16, 100.0)])[..., None], [], []
    for _ in range(720):
        state, flow_vph, _ = model.advance(state, given, 10, 1)
        speeds.append(state[1, :, 0])
        flows.append(flow_vph[:, 0])
    return np.array(speeds), np.mean(flows[-180:], axis=0)


def test_light_traffic_passes_a_lane_drop():
    assert lane_drop(2000)[0].min() > 40


def test_heavy_traffic_queues_back_from_a_lane_drop():
    speeds, flow_vph = lane_drop(4000)
    slowed_s = 10 * (speeds[:, [10, 8, 6, 4, 2]] < 40).argmax(axis=0)
    assert (np.diff(slowed_s) > 0).all()
    assert -4 / (slowed_s[-1] - slowed_s[0]) * 3600 == pytest.approx(-17, abs=2)
    assert speeds[-1, 6] == pytest.approx(25.3, abs=0.1)
    assert flow_vph[-1] == pytest.approx(2805, abs=5)
