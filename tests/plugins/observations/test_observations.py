import numpy as np
import pytest
from scipy import sparse
from support.roads import cells_of, network, registry

from roadfuse.core.contracts.filter import Evidence, System
from roadfuse.core.contracts.observation import Traffic
from roadfuse.core.measurements import Readings, Traversals


class Given(Traffic):
    """Speeds by age, cell and member on two lanes of 500 m cells, at a flow of 3,600 veh/h; the time is 600 s."""

    end_s, interval_s = 600.0, 60.0

    def __init__(self, speeds):
        self.speeds = np.array(speeds, float).reshape(*np.shape(speeds)[:2], -1)
        self.window, count = self.speeds.shape[:2]
        self.cells, self.free_speed_kmh = cells_of(network(("a", "b", 500 * count, 2)), 500), np.full(count, 100.0)

    def speed_kmh(self, ages, cells):
        return self.speeds[ages, cells]

    def flow_vph(self, ages, cells):
        return np.full_like(self.speeds[ages, cells], 3600)


def observe(name, measured, traffic):
    return registry().create("observation", name).observe(measured, traffic)


def trip(seconds, metres=1000, sd=np.nan):
    return Traversals.of(
        time_s=600 - seconds, duration_s=seconds, link=0, offset_m=0, to_link=0, to_offset_m=metres, sd=sd
    )


def test_the_linearised_travel_time_by_hand():
    seen = observe("linearised", trip(120, sd=10), Given([[100, 20]]))
    slopes = seen.expect(Given(np.eye(2)[None]))
    assert slopes[0] == pytest.approx([-0.18, -4.5])
    assert (seen.value[0], seen.sd[0]) == pytest.approx((-96, 10))

    class Still(System):
        noise_size, window, widest_sd = 1, 1, np.full(2, np.inf)

        def advance(self, states, noise, rng=None):
            return states, states

    kalman = registry().create("filter", "ekf", Still(), None)
    kalman.start(np.array([100.0, 20]), sparse.csr_array(5 * np.eye(2)))
    kalman.predict()
    kalman.update(Evidence(seen.value, seen.sd**2, lambda trail: slopes @ trail(np.zeros(2, int), np.arange(2))))
    assert kalman.mean == pytest.approx([99.911, 17.776], abs=1e-3)


def test_the_ensemble_form_times_each_member():
    traffic = Given([[[100, 50], [20, 50]]])
    assert 3600 / observe("ensemble", trip(120), traffic).expect(traffic)[0] == pytest.approx([108, 72])


def test_the_naive_form_puts_the_mean_speed_in_every_cell():
    seen = observe("naive", trip(120, metres=900), Given([[100, 20, 50]]))
    assert (list(seen.cell), list(seen.value)) == ([0, 1], [27, 27])


def test_the_trajectory_form_follows_past_speeds():
    # 2 km: 60 km/h for the first minute, and 30 km/h for the two since.
    traffic = Given([[30] * 4, [30] * 4, [60] * 4, [60] * 4])
    assert 7200 / observe("trajectory", trip(180, 2000), traffic).expect(traffic)[0, 0] == pytest.approx(180)
    assert 7200 / observe("ensemble", trip(180, 2000), traffic).expect(traffic)[0, 0] == pytest.approx(240)


def test_occupancy_is_density_times_vehicle_length():
    # 0.13 over 6.5 m is 20 veh/km in each lane, which is 90 km/h at 1,800 veh/h a lane.
    traffic = Given([[90]])
    seen = observe("occupancy", Readings.of(time_s=540, duration_s=60, link=0, offset_m=250, value=0.13), traffic)
    assert (seen.value[0], seen.expect(traffic)[0, 0]) == pytest.approx((40, 40))


def test_a_reading_is_held_against_the_mean_over_its_own_time_and_place():
    traffic = Given([[90, 70], [60, 40], [30, 10]])
    readings = Readings.of(time_s=[540, 420, 490], duration_s=[60, 180, 0], link=0, offset_m=[500, 250, 750], value=50)
    assert observe("speed", readings, traffic).expect(traffic)[:, 0] == pytest.approx([80, 60, 40])


def test_noise_is_larger_in_a_queue_and_yields_to_the_sensors_own():
    readings = Readings.of(
        time_s=540, duration_s=60, sensor=0, link=0, offset_m=250, value=[100, 30, 30], sd=[np.nan, np.nan, 1]
    )
    free, jammed, own = observe("speed", readings, Given([[90]])).sd
    assert jammed > free > own == pytest.approx(1)
