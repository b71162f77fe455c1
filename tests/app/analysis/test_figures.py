"""The arithmetic of the analyses, against values worked by hand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.roads import network

from roadfuse import InputError
from roadfuse.analysis.grid import Grid
from roadfuse.analysis.scores import KMH_PER_MPH, figures, scorecard, tally
from roadfuse.analysis.selection import ranked, stacked
from roadfuse.analysis.sweep import parse_grid

ROAD = network(("a", "b", 1000, 2), ("b", "c", 1000, 2))
TRIP = ["source", "time", "duration_s", "link_id", "offset_m", "to_link_id", "to_offset_m"]
READING = ["source", "sensor_id", "time", "duration_s", "link_id", "offset_m", "quantity", "value"]


def grid_of(speeds_kmh):
    """By minute, on the halves of `ab` and on `bc`."""
    pieces = [("ab", 0.0, 500.0), ("ab", 500.0, 1000.0), ("bc", 0.0, 1000.0)]
    rows = [
        (60.0 * minute, 60.0, *piece, speed, 2.0, 1000.0, 10.0)
        for minute, speeds in enumerate(speeds_kmh)
        for piece, speed in zip(pieces, speeds, strict=True)
    ]
    names = "time duration_s link_id start_m end_m speed_kmh speed_sd_kmh flow_vph density_vpkm"
    return Grid(pd.DataFrame(rows, columns=names.split()))


def scored(grid, readings=(), trips=()):
    return tally(grid, pd.DataFrame(readings, columns=READING), pd.DataFrame(trips, columns=TRIP), ROAD)


def test_errors_at_a_detector():
    readings = [
        ("loops", "L", 0, 60, "ab", 700, "speed", 77),  # 80 is 3 too high, and inside 1.645 x 2
        ("loops", "L", 30, 120, "ab", 700, "speed", 64),  # (80 + 2 x 60 + 40) / 4 is 4 too low, and outside
        ("loops", "L", 0, 60, "ab", 700, "flow", 1100),
        ("loops", "L", 150, 60, "ab", 700, "speed", 1),  # ends after the run
    ]
    found = figures(scored(grid_of([(9, 80, 9), (9, 60, 9), (9, 40, 9)]), readings))
    expected = {"speeds": 2, "speed_rmse_kmh": 12.5**0.5, "speed_bias_kmh": -0.5, "speed_in_90": 0.5}
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    assert found["flow_rmse_vph"] == pytest.approx(100)


def test_a_trip_is_driven_through_changing_speeds():
    # 250 m at 90 and 500 m at 36 take the first minute; 500 m at 18 take 100 s.
    grid = grid_of([(90, 36, 90), (9, 9, 18), (9, 9, 18), (9, 9, 18)])
    found = figures(scored(grid, trips=[("readers", 0, 200, "ab", 250, "bc", 500)]))
    assert (found["trips"], found["trip_mape"]) == (1, pytest.approx(40 / 200))


@pytest.mark.parametrize(
    ("measured_mph", "estimated_mph", "band", "verdict"),
    [
        ((20, 20), (29, 11), "0-30", "pass"),
        ((20, 20), (31, 9), "0-30", "FAIL"),
        ((40, 40), (46, 46), "30-45", "FAIL"),
        ((50, 50), (46, 46), "45-60", "pass"),
        ((61, 70), (57, 66), "over 60", "pass"),
    ],
)
def test_the_scorecard_bounds_both_error_and_bias(measured_mph, estimated_mph, band, verdict):
    grid = grid_of([[mph * KMH_PER_MPH] * 3 for mph in np.repeat(estimated_mph, 5)])
    speeds = enumerate(np.repeat(measured_mph, 5) * KMH_PER_MPH)
    (line,) = scorecard(scored(grid, [("loops", "L", 60 * k, 60, "bc", 5, "speed", kmh) for k, kmh in speeds]))
    assert (line["band_mph"], line["periods"], line["verdict"]) == (band, 2, verdict)


def test_scores_are_squares_of_the_singular_vectors():
    order, scores = ranked(np.outer([1, 2, 3, 4], [1, 2, -2]), 1)
    assert scores == pytest.approx([1 / 9, 4 / 9, 4 / 9])
    assert list(order) == [1, 2, 0]


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 1000), st.integers(2, 9))
def test_scores_sum_to_one_and_tell_nothing_at_full_rank(seed, columns):
    matrix = np.random.default_rng(seed).normal(size=(40, columns))
    assert ranked(matrix, columns)[1] == pytest.approx(np.full(columns, 1 / columns))
    assert ranked(matrix, columns // 2)[1].sum() == pytest.approx(1)


def test_distinct_passes_over_a_twin():
    first, second = np.random.default_rng(0).normal(size=(2, 50))
    matrix = np.column_stack([first, first, second, second, 0.9 * second])
    assert set(ranked(matrix, 2)[0][:2]) == {0, 1}
    assert sorted(each // 2 for each in ranked(matrix, 2, distinct=True)[0][:2]) == [0, 1]


def test_units_and_gaps_do_not_decide():
    flows, speeds = (pd.DataFrame(each) for each in np.random.default_rng(0).uniform(20, 90, (2, 30, 3)))
    flows.iloc[:4, 1] = np.nan
    assert stacked(flows * 60, speeds / 1.6) == pytest.approx(stacked(flows, speeds))


def test_a_grid_of_settings_as_typed():
    grid = parse_grid(["a=enkf, ekf", "b=1,2.5", 'c=[],["x","y"]', "a=ukf"])
    assert grid == {"a": ["enkf", "ekf", "ukf"], "b": [1, 2.5], "c": [[], ["x", "y"]]}
    for bad in ("a", "a=", "=1", "a=[x],[y]"):
        with pytest.raises(InputError, match="--vary"):
            parse_grid([bad])
