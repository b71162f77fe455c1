"""The common set: free speed 102 km/h, critical density 33.5 veh/km/lane, a = 1.867, 10 s steps, 500 m cells."""

import numpy as np
import pytest
import sym_metanet
from support.roads import cells_of, conditions, interchange, model_on, network

from roadfuse.core.contracts.model import Conditions
from roadfuse.plugins.models import metanet_kernels
from roadfuse.plugins.models.exponential import exponent

CAPACITY = 102 * 33.5 * np.exp(-1 / 1.867)


def desired(density):
    return 102 * np.exp(-((density / 33.5) ** 1.867) / 1.867)


def step(net, per_lane, speeds, **given):
    cells = cells_of(net, 500)
    state = np.array([per_lane * cells.lanes, speeds], float)[..., None]
    motion = model_on(cells, "metanet").advance(state, conditions(cells, 102, 33.5, CAPACITY, **given), 10, 1)
    return motion.states[0, :, 0] / cells.lanes, motion.states[1, :, 0]


def test_the_cold_starts_exponents():
    assert (CAPACITY, desired(33.5)) == pytest.approx((1999.99, 59.7013), abs=0.01)
    cells = cells_of(network(("a", "b", 500, 1)), 500)
    starts = [(95, 30, 2042), (85, 25, 1289), (100, 50, 3894)]
    assert [exponent(conditions(cells, *start)).item() for start in starts] == pytest.approx([3, 2, 4], abs=0.005)


@pytest.mark.parametrize(("lanes_ahead", "speed"), [(2, 62.1014), (1, 62.1014 - 24.3781)])
def test_one_step_by_hand(lanes_ahead, speed):
    # 4,000 veh/h at 80 km/h and a ramp's 600 veh/h enter 30 veh/km/lane at 70 km/h; 40 veh/km/lane lie ahead.
    net = network(("a", "b", 500, 2), ("b", "c", 500, 2), ("c", "d", 500, lanes_ahead), ("p", "b", 500, 1, "ramp"))
    densities, speeds = step(net, np.array([25, 30, 40, 7.5]), [80, 70, 50, 80])
    assert (densities[1], speeds[1]) == pytest.approx((31.1111, speed), abs=1e-4)


def test_uniform_traffic_is_a_fixed_point():
    densities, speeds = step(
        network(("a", "b", 2000, 2)), np.full(4, 20), [desired(20)] * 4, inflow_vph=40 * desired(20)
    )
    assert (densities, speeds) == (pytest.approx(20), pytest.approx(desired(20)))


def test_the_node_model():
    cells = cells_of(network(("a", "n", 500, 1), ("b", "n", 500, 1), ("n", "x", 500, 1), ("n", "y", 500, 1)), 500)
    a, b, x, y = (int(np.flatnonzero(cells.link == cells.network.index[name])[0]) for name in ("an", "bn", "nx", "ny"))
    state = np.ones((2, 4, 1))
    state[0, [a, b, x, y], 0], state[1, [a, b], 0] = [30, 1000 / 60, 20, 60], [100, 60]
    given = conditions(cells, 102, 33.5, CAPACITY, split=np.where(cells.connections.target == x, 0.8, 0.2))
    around = metanet_kernels.Around(*np.empty((4, 4, 1)))
    _, *rest = model_on(cells, "metanet")._arguments(given, 10)
    metanet_kernels._look_around(state, given, *rest, around)
    assert around.inflow[[x, y], 0] == pytest.approx([3200, 800])
    assert around.speed_behind[[x, y], 0] == pytest.approx(90)
    assert around.density_ahead[[a, b], 0] == pytest.approx(50)


def test_links_agree_with_sym_metanet():
    random = np.random.default_rng(1)
    density, speed = random.uniform(10, 50, 8), random.uniform(50, 100, 8)
    links, hours = sym_metanet.engines.use("numpy").links, 10 / 3600
    flow, inner = links.get_flow(density, speed, 2), slice(1, -1)
    their_density = links.step_density(density[inner], flow[inner], flow[:-2], 2, 0.5, hours)
    aim = links.Veq(density[inner], 102, 33.5, 1.867)
    their_speed = links.step_speed(
        speed[inner], speed[:-2], density[inner], density[2:], aim, 2, 0.5, 18 / 3600, 60, 40, hours
    )
    densities, speeds = step(network(("a", "b", 4000, 2)), density, speed)
    assert (densities[inner], speeds[inner]) == (pytest.approx(their_density), pytest.approx(their_speed))


@pytest.mark.parametrize("seed", range(4))
def test_the_jacobian_equals_central_differences(seed):
    random, cells = np.random.default_rng(seed), cells_of(interchange(), 400)
    model, usual = model_on(cells, "metanet"), conditions(cells, 102, 33.5, CAPACITY, inflow_vph=1500)
    state = np.array([cells.lanes * random.uniform(5, 60, len(cells)), random.uniform(45, 95, len(cells))])[..., None]
    given = Conditions(*(each * random.uniform(0.95, 1.05, each.shape) + 0.01 for each in usual))
    inputs = np.concatenate([state.reshape(-1, 1), *given])

    def moved(batch):
        values, *rest = np.split(batch, np.cumsum([state.size, *map(len, given)])[:-1])
        motion = model.advance(values.reshape(2, len(cells), -1), Conditions(*rest), 5, 1)
        return np.concatenate([motion.states.reshape(state.size, -1), motion.flow_vph, motion.density_vpkm])

    nudges = 1e-5 * np.eye(len(inputs))
    differences = (moved(inputs + nudges) - moved(inputs - nudges)) / 2e-5
    np.testing.assert_allclose(model.jacobian(state, given, 5).toarray(), differences, atol=1e-6)
