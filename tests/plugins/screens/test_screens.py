import numpy as np
import pytest
from support.roads import cells_of, network, readings, site_of

from roadfuse.core.contracts.state import Scene
from roadfuse.core.measurements import Measurements, Readings

SITE = site_of(network(("a", "b", 3000, 2)), {name: ("ab", 250 + 500 * n) for n, name in enumerate("ABCDE")})
SCENE = Scene(0.0, cells_of(SITE.network, 100), [])


def screened(name, batches):
    screen = SITE.plugin("screen", name, SITE)
    return [screen.screen(batch, SCENE) for batch in batches][-1]


def test_a_station_that_misses_most_vehicles_is_doubted():
    batch = screened("neighbours", [readings(SITE, 0, flow=[3000, 3000, 900, 3000, 3000], speed=[90] * 5)] * 20)
    assert [list(batch.of(name).doubt > 0.1) for name in ("flow", "speed")] == [[False, False, True, False, False]] * 2


def test_a_sudden_dense_queue_is_not_doubted_but_a_slow_empty_road_is():
    free = [readings(SITE, 0, flow=[3000] * 5, speed=[90] * 5)] * 60

    def doubt(flow_vph):
        slow = readings(SITE, 0, flow=[3000, 3000, flow_vph, 3000, 3000], speed=[90, 90, 30, 90, 90])
        return screened("neighbours", free + [slow] * 3).of("speed").doubt[2]

    assert doubt(2600) < 1e-6
    assert doubt(600) > 1


def test_free_flow_speeds_fall_a_little_and_stop_and_go_speeds_a_lot():
    speeds = screened("space-mean", [readings(SITE, 0, spot_speed=[100, 35, 0, 100, 100])]).of("speed").value
    assert speeds[:3] == pytest.approx([99.3, 29, 0], abs=0.1)


def test_occupancy_reveals_the_space_mean():
    # Equal numbers at 20 and 50 km/h: the arithmetic mean is 35, the harmonic 28.6. Half and half at 10 and 60: 17.1.
    def settled(space_kmh):
        def batch(spot_kmh, true_kmh):
            return readings(
                SITE, 0, flow=[2400] * 5, spot_speed=[spot_kmh] * 5, occupancy=[1200 / true_kmh * 0.0065] * 5
            )

        return screened("space-mean", [batch(100, 100)] * 10 + [batch(35, space_kmh)] * 30)

    assert settled(28.6).of("speed").value == pytest.approx(28.6, abs=0.7)
    assert settled(17.1).of("speed").value == pytest.approx(17.1, abs=3.5)
    assert "occupancy" not in settled(28.6).readings


def test_occupancy_alone_is_passed_on():
    batch = readings(SITE, 0, flow=[2400] * 5, spot_speed=[90, np.nan, 90, 90, 90], occupancy=[0.1] * 5)
    assert list(screened("space-mean", [batch]).of("occupancy").sensor) == [1]


def test_probes_show_that_a_detector_needs_no_correction():
    probes = Measurements({"speed": Readings.of(time_s=30, link=0, offset_m=SITE.sensor_offset_m, value=35)})
    speeds = screened("space-mean", [readings(SITE, 0, spot_speed=[35] * 5) + probes] * 20).of("speed")
    assert speeds.value == pytest.approx(35, abs=0.3)
