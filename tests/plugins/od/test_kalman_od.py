"""The papers' filters, against values worked by hand and against FilterPy."""

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from support.town import simulate

from roadfuse.core.od.layout import on_simplex
from roadfuse.core.od.reporter import lag_shares
from roadfuse.networks.errors import InputError
from roadfuse.plugins.od import formulas, papers
from roadfuse.plugins.od.lag_filter import LagFilter


@pytest.fixture(scope="module")
def day():
    return simulate(minutes=40)


def test_a_travel_time_is_shared_between_two_lags():
    assert formulas.passing_share(112.5 / 90, np.arange(3)) == pytest.approx([0, 0.75, 0.25])
    assert lag_shares(np.array(112.5 / 90)) == (1, 0.75)


def test_shares_are_of_departures_so_two_cohorts_can_both_pass_whole():
    assert formulas.passing_share(np.array([1, 2]), np.array([1, 2])) @ [10, 30] == 40


def test_a_count_and_an_exact_total():
    kalman = LagFilter(2, 0)
    kalman.predict([0], 4 * np.eye(2), np.array([5, 5]))
    kalman.update(sparse.csr_array([[1.0, 0], [1, 1]]), np.array([9, 12]), np.array([4, papers.EXACT]))
    assert kalman.state[0] == pytest.approx([7, 5])
    assert kalman.covariance(0) == pytest.approx(4 / 3 * np.array([[1, -1], [-1, 1]]), abs=1e-5)


def test_the_papers_step_can_vanish_where_a_projection_does_not():
    assert formulas.step_length(np.array([2, 1, 0.5]), np.array([1, -2, 1])) == 0.5
    assert formulas.step_length(np.array([2, 0]), np.array([1, -1])) == 0
    assert on_simplex(np.array([0.7, 0.5, -0.2]), 1) == pytest.approx([0.6, 0.4, 0])


@settings(max_examples=50, derandomize=True)
@given(st.lists(st.floats(-50, 50), min_size=1, max_size=8), st.floats(0, 100))
def test_a_projection_keeps_the_total_and_is_final(values, total):
    projected = on_simplex(np.array(values), total)
    assert projected.min() >= 0
    assert projected.sum() == pytest.approx(total, abs=1e-9)
    assert on_simplex(projected, total) == pytest.approx(projected, abs=1e-9)


def test_the_multinomial_covariance():
    shares = np.array([0.5, 0.3, 0.2])
    covariance = formulas.multinomial(10, shares)
    assert covariance == pytest.approx(np.array([[2.5, -1.5, -1], [-1.5, 2.1, -0.6], [-1, -0.6, 1.6]]))
    assert covariance + 10 * np.outer(shares, shares) == pytest.approx(np.diag([5, 3, 2]))


def test_expansion_adds_the_chance_of_who_is_equipped():
    assert formulas.expanded_variance(0, 10 / 25, 25, 100) == pytest.approx(72)


def test_an_autoregression_is_recovered_from_its_autocovariance():
    # x = 0.5 x' + 0.3 x'': r1 = 0.5 / (1 - 0.3), r2 = 0.5 r1 + 0.3
    assert formulas.autoregression(np.array([1, 5 / 7, 2.5 / 7 + 0.3]), 2) == pytest.approx([0.5, 0.3])


@pytest.mark.parametrize("coefficients", [[1.0], [0.6, 0.3], [0.4, 0.3, 0.1, 0.1]])
def test_the_lag_filter_equals_filterpy(coefficients):
    random, size, blocks = np.random.default_rng(0), 3, 4
    ours, theirs = LagFilter(size, blocks - 1), KalmanFilter(size * blocks, 2)
    shift = np.eye(blocks, k=-1)
    shift[0, : len(coefficients)] = coefficients
    theirs.F, theirs.P, theirs.Q = np.kron(shift, np.eye(size)), 0 * theirs.P, 0 * theirs.Q
    for _ in range(9):
        theirs.Q[:size, :size] = noise = np.cov(random.normal(size=(size, 8)))
        rows, measured = np.maximum(random.normal(size=(2, size * blocks)), 0), random.normal(size=2)  # half are zero
        ours.predict(coefficients, noise)
        ours.update(sparse.csr_array(rows), measured, np.ones(2))
        theirs.predict()
        theirs.update(measured[:, None], H=rows)
    assert ours.state.ravel() == pytest.approx(theirs.x.ravel())
    for lag in range(blocks):
        assert ours.covariance(lag) == pytest.approx(theirs.P.reshape(blocks, size, blocks, size)[lag, :, lag])


def test_counts_that_history_explains_leave_no_deviation():
    random, kalman, history = np.random.default_rng(0), LagFilter(3, 1), np.zeros((2, 3))
    for _ in range(6):
        newest, rows = random.uniform(5, 20, 3), sparse.csr_array(random.random((2, 6)))
        kalman.predict([0.9], np.eye(3), newest - 0.9 * history[0])
        history = np.stack([newest, history[0]])
        kalman.update(rows, rows @ history.ravel(), np.ones(2))
        assert kalman.state == pytest.approx(history)


def test_without_history_deviations_are_the_flows(day):
    same = {"od": {"deviations": {"paths_per_pair": 1, "count_noise": 4}}}
    pd.testing.assert_frame_equal(day.run(estimator="deviations", plugins=same)["od"], day.run(estimator="flows")["od"])


@pytest.mark.parametrize("name", ["proportions", "flows", "deviations"])
def test_each_beats_history_and_keeps_the_entry_counts(day, name):
    od = day.run(estimator=name, priors=day.history())["od"]
    assert day.rmse(od) < 0.85 * day.rmse(od, "historic_trips")
    assert od.trips.min() >= 0
    assert day.errors(od).groupby(["time", "origin"]).sum().abs().max() < 1e-6


@pytest.mark.parametrize(
    ("own", "without"),
    [
        ({"covariance": "diagonal"}, []),
        ({"bound": "shorten"}, []),
        ({"transition": [0.5, 0.3]}, []),
        ({}, ["entries"]),
        ({}, ["readers", "exits"]),
    ],
)
def test_variants_of_deviations_beat_history(day, own, without):
    od = day.run(estimator="deviations", priors=day.history(), plugins={"od": {"deviations": own}}, without=without)[
        "od"
    ]
    assert day.rmse(od) < day.rmse(od, "historic_trips")
    assert od.trips.min() >= 0


def test_stored_days_set_the_transition(day):
    stored = {"od_autocovariance": pd.DataFrame({"autocovariance": 0.4 ** np.arange(11)})}
    fitted = day.run(estimator="deviations", priors=day.history() | stored)["od"]
    given = day.run(estimator="deviations", priors=day.history(), plugins={"od": {"deviations": {"transition": [0.4]}}})
    pd.testing.assert_frame_equal(fitted, given["od"])


def test_a_state_too_large_to_hold_is_refused(day, monkeypatch):
    monkeypatch.setattr(papers, "MOST_STATES", 50)
    with pytest.raises(InputError, match="default estimator"):
        day.loop(estimator="flows")
