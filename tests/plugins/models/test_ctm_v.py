"""One lane: free speed 100 km/h, waves of 20 km/h, jam density 150 veh/km, so 2,400 veh/h at 30 veh/km."""

import numpy as np
import pytest
from support.roads import cells_of, conditions, model_on, network

from roadfuse.plugins.models.nodes import send


def speed_of(density):
    return np.where(density <= 30, 100 * (1 - density / 150), 20 * (150 / np.maximum(density, 1e-9) - 1))


def density_of(speed):
    speed = np.asarray(speed, float)
    return np.where(speed >= 80, 150 * (1 - speed / 100), 150 / (1 + speed / 20))


def advance(speeds, step_s, steps=1, inflow_vph=None):
    """Both ends mirror their cells."""
    density, cells = density_of(speeds), cells_of(network(("a", "b", 200 * len(speeds), 1)), 200)
    inflow_vph = speeds[0] * density[0] if inflow_vph is None else inflow_vph
    model = model_on(cells, "ctm-v", diagram="smulders")
    return model.advance(density[None, :, None], conditions(cells, 100, 30, 2400, inflow_vph), step_s, steps)


@pytest.mark.parametrize(("speed", "density"), [(90, 15), (20, 75), (10, 100), (80, 30)])
def test_uniform_traffic_keeps_the_diagrams_speed(speed, density):
    motion = advance([speed] * 3, 6, 10)
    assert motion.density_vpkm == pytest.approx(density)
    assert motion.flow_vph == pytest.approx(speed * density)


@pytest.mark.parametrize(("up", "down", "flow"), [(90, 10, 1000), (20, 90, 2400), (90, 20, 1350), (10, 20, 1500)])
def test_godunov_flux(up, down, flow):
    lost = density_of(up) - advance([up, down], 6, inflow_vph=0).states[0, 0, 0]
    assert lost * 0.2 / (6 / 3600) == pytest.approx(flow)


def test_one_step_by_hand():
    assert speed_of(advance([90, 90, 10], 6).states[0, 1, 0]) == pytest.approx(88.0556, abs=1e-4)


def test_queue_tail_moves_at_the_shock_speed():
    # 1,350 veh/h at 15 veh/km runs into 1,000 veh/h at 100 veh/km: -350 / 85 = -4.118 km/h
    density = advance([90] * 40 + [10] * 10, 6, 600).states[0, :, 0]
    assert (density.sum() - 40 * 15 - 10 * 100) * 0.2 / 85 == pytest.approx(4.118, abs=1e-3)
    assert np.sum(density > 57) == pytest.approx(10 + 4118 / 200, abs=1)


def test_it_equals_the_velocity_form():
    def flux(up, down):
        demand = np.where(up >= 80, up * density_of(up), 2400)
        return np.minimum(demand, np.where(down >= 80, 2400, down * density_of(down)))

    start = speeds = np.random.default_rng(0).uniform(5, 99, 30)
    for _ in range(200):
        flows = flux(np.r_[90, speeds], np.r_[speeds, speeds[-1]])
        speeds = speed_of(density_of(speeds) - 6 / 3600 / 0.2 * np.diff(flows))
    assert speed_of(advance(start, 6, 200, inflow_vph=1350).states[0, :, 0]) == pytest.approx(speeds, abs=1e-9)


def outflows(net, demand, supply, split):
    ways = cells_of(net, 1000).connections
    columns = [np.array(each, float)[:, None] for each in (demand, supply, split)]
    outflow = np.zeros_like(columns[0])
    for cell in np.unique(ways.source):
        send(ways, cell, *columns, outflow)
    return outflow[:, 0]


def test_a_merge_shares_supply_by_priority():
    net = network(("a", "b", 1000, 3), ("b", "c", 1000, 3), ("p", "b", 1000, 1))
    assert outflows(net, [2000, 0, 1000], [0, 2400, 0], [1, 1]) == pytest.approx([1800, 0, 600])
    assert outflows(net, [1000, 0, 1300], [0, 2400, 0], [1, 1]) == pytest.approx([1000, 0, 1300])


def test_a_full_branch_holds_up_a_diverge():
    net = network(("a", "b", 1000, 3), ("b", "c", 1000, 3), ("b", "q", 1000, 1))
    assert outflows(net, [2000, 0, 0], [0, 2400, 200], [0.8, 0.2])[0] == pytest.approx(800 + 200)
