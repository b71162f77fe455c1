import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.roads import estimate, network, readings, site_of

from roadfuse.plugins.refiners.kriging.regimes import regimes
from roadfuse.plugins.refiners.kriging.solver import LEVEL_VARIANCE, Points, _least, krige

ROAD = network(("a", "b", 4000, 3))
PLACES_M = np.array([200, 1100, 2000, 2900, 3800])
SENSORS = {f"L{n}": ("ab", x_m) for n, x_m in enumerate(PLACES_M)}


@pytest.mark.parametrize("count", [1, 20, 150])
def test_the_solver_equals_the_textbook_formula(count):
    random, shape = np.random.default_rng(0), regimes(30, 100, 18)[0].speed
    data = Points(np.sort(random.uniform(0, 3000, count)), random.uniform(0, 400, count), random.integers(-1, 3, count))
    targets, values = Points(np.array([500.0, 900]), np.full(2, 350.0), np.full(2, -1)), random.uniform(10, 90, count)

    def covariance(one, other):
        dx, dt = (np.subtract.outer(one[axis], other[axis]) for axis in (0, 1))
        wave = np.hypot(dx / shape.wave_length_m, (dt - dx / shape.wave_ms) / shape.wave_time_s)
        broad = np.exp(-np.hypot(dx / shape.broad_length_m, dt / shape.broad_time_s))
        same = np.equal.outer(one.station, other.station) & (other.station >= 0)
        parts = [(1 + wave) * np.exp(-wave), broad, np.exp(-abs(dx) / shape.place_length_m), same]
        return LEVEL_VARIANCE + np.tensordot(
            np.square([shape.wave_sd, shape.broad_sd, shape.place_sd, shape.station_sd]), parts, 1
        )

    weights = np.linalg.solve(covariance(data, data) + 9 * np.eye(count), covariance(data, targets))
    estimates, variances = krige(
        data, values[None], np.full(count, 9.0), targets, np.array([[0, 2]]), np.array([-1]), shape, count
    )
    assert estimates[0] == pytest.approx(values.mean() + (values - values.mean()) @ weights, abs=0.01)
    assert variances == pytest.approx(
        np.diag(covariance(targets, targets) - covariance(targets, data) @ weights), abs=0.01
    )


def test_exact_data_at_one_point_give_their_mean():
    data, shape = Points(np.full(40, 500.0), np.full(40, 1.7e9), np.full(40, -1)), regimes(30, 100, 18)[0].speed
    values, target = np.tile([40.0, 60], 20), Points(*(column[:1] for column in data))
    estimates, variances = krige(
        data, values[None], np.zeros(40), target, np.array([[0, 1]]), np.array([-1]), shape, 40
    )
    assert (estimates[0, 0], variances[0]) == pytest.approx((50, 0), abs=0.1)


@settings(derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([0, 0.25, 1, 1.5, 7, 40, 900, np.inf]), max_size=30), st.integers(1, 12))
def test_the_nearest_are_those_that_a_stable_sort_puts_first(distances, most):
    distances = np.array(distances, float)
    wanted = np.argsort(distances, kind="stable")[: min(most, np.isfinite(distances).sum())]
    assert list(_least(distances, most)) == sorted(wanted)


KRIGE_AND_PRINT = """
import numpy as np
from roadfuse.plugins.refiners.kriging.regimes import regimes
from roadfuse.plugins.refiners.kriging.solver import Points, krige
x_m, time_s, values = np.random.default_rng(0).uniform(0, [[3000], [400], [100]], (3, 80))
data, shape = Points(np.sort(x_m), time_s, np.arange(80)), regimes(30, 100, 18)[0].speed
found = krige(data, values[None], np.full(80, 9.0), data, np.array([[0, 80]]), np.array([-1]), shape, 48)
print(np.vstack(found).tolist())
"""


def test_the_process_that_compiles_the_solver_gets_the_numbers_of_later_ones(tmp_path):
    command, cache = [sys.executable, "-c", KRIGE_AND_PRINT], {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, later = (subprocess.check_output(command, env=os.environ | cache).split() for _ in range(2))
    assert np.array_equal(first, later)


def waves_kmh(x_m, time_s):
    """Stop and go, every five minutes, running upstream at 18 km/h."""
    return 40 + 25 * np.sin(2 * np.pi * (time_s + x_m / 5) / 300)


def error_kmh(late_s=0, **choices):
    site = site_of(ROAD, SENSORS, interval_s=30, **choices)
    clocks_s = np.array([0, 0, late_s, 0, 0])
    batches = [readings(site, n, speed=waves_kmh(PLACES_M, 30 * n + 15 + clocks_s)) for n in range(120)]
    task, tables = estimate(site, batches)
    state = tables["state"].query("1800 <= time < 3300 and 200 < start_m < 3700")
    return np.sqrt(
        np.mean((state.speed_kmh - waves_kmh((state.start_m + state.end_m) / 2, state.time + 15)) ** 2)
    ), task


def test_waves_are_followed_between_detectors():
    live, smoothed, lines = (
        error_kmh(**choice)[0] for choice in ({}, {"smooth": True}, {"estimator": "interpolation"})
    )
    assert smoothed < live < lines / 2


def test_a_detectors_wrong_clock_is_found():
    late_s = error_kmh(late_s=20)[1].estimator.refiners[0].habits.late_s
    assert 8 < late_s[2] - np.median(late_s) < 25  # its own readings before and after vouch for it, so it takes hours
