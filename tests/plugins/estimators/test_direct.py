import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.roads import estimate, network, readings, site_of

from roadfuse.core.measurements import Measurements, Readings, Traversals
from roadfuse.networks.errors import InputError

ROAD, SENSORS = network(("a", "b", 1000, 2)), {"A": ("ab", 0), "B": ("ab", 1000)}
CHECKED = {"jam_wave_kmh": 15, "width_m": 500, "width_s": 30}


def smoothed(x_m, values, at_s=0.0, source=0, **own):
    """At 500 m, from data at time 0."""
    site = site_of(ROAD, SENSORS, plugins={"estimator": {"adaptive-smoothing": CHECKED | own}})
    speeds = Readings.of(source=source, time_s=0, link=0, offset_m=x_m, value=values)
    smoother = site.plugin("estimator", "adaptive-smoothing", site)
    return smoother.estimate(speeds, Readings.empty(), np.array([500.0]), at_s)[0][0]


def test_adaptive_smoothing_by_hand():
    assert smoothed([0, 1000], [100, 20]) == pytest.approx(60)
    assert smoothed([0, 1000], [100, 20], at_s=120) == pytest.approx(21.206, abs=1e-3)


def test_sources_are_weighted_by_their_errors():
    errors = {"first": (1, 1), "second": (2, 2)}
    assert smoothed([500] * 4, [100, 100, 70, 70], source=[0, 0, 1, 1], source_errors=errors) == pytest.approx(90)
    with pytest.raises(InputError, match="no source 'secnd'; did you mean 'second'"):
        smoothed([0], [100], source_errors={"secnd": (1, 1)})


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.tuples(st.floats(0, 1000), st.floats(3, 140)), min_size=1, max_size=6), st.floats(0, 1e5))
def test_a_smoothed_value_lies_between_the_data_however_far_they_are(data, at_s):
    x_m, values = zip(*data, strict=True)
    assert min(values) - 1e-9 <= smoothed(x_m, values, at_s) <= max(values) + 1e-9


def test_a_trip_enters_smoothing_as_its_mean_speed():
    trip = Traversals.of(time_s=0, duration_s=60, link=0, offset_m=0, to_link=0, to_offset_m=800)
    _, tables = estimate(site_of(ROAD, SENSORS, estimator="adaptive-smoothing"), [Measurements(traversals=trip)])
    assert tables["state"].speed_kmh.to_numpy() == pytest.approx(48)


def test_interpolation_draws_straight_lines_between_the_latest_readings():
    site = site_of(ROAD, SENSORS, estimator="interpolation")
    batches = [readings(site, 0, speed=[50, 20], flow=[2000, 1000]), readings(site, 1, speed=[100, np.nan])]
    last = estimate(site, batches)[1]["state"].query("time == 60")
    share = (last.start_m + last.end_m).to_numpy() / 2000
    assert last.speed_kmh.to_numpy() == pytest.approx(100 - 80 * share)
    assert last.flow_vph.to_numpy() == pytest.approx(2000 - 1000 * share)
