import itertools
from functools import cache

import numpy as np
import pandas as pd
import pytest
from support.roads import cells_of, conditions, estimate, interchange, model_on, network, readings, site_of

from roadfuse.core.ledger import Ledger
from roadfuse.core.measurements import Measurements, Traversals
from roadfuse.core.state.task import StateTask
from roadfuse.networks.errors import InputError

MODELS, FILTERS = ["ctm-v", "metanet", "scm"], ["ekf", "enkf", "particle", "ukf"]
ROAD = network(("a", "b", 3000, 2))
THREE = {"A": ("ab", 100), "B": ("ab", 1500), "C": ("ab", 2900)}
WITH_EXIT = network(("a", "b", 1500, 3), ("b", "c", 1500, 3), ("b", "q", 300, 1, "ramp"))
AROUND_EXIT = {"A": ("ab", 700), "B": ("bc", 700)}


def steady(site, intervals, first=0, **quantities):
    return [readings(site, first + interval, **quantities) for interval in range(intervals)]


def last(table):
    return table[table.time == table.time.max()]


def parameter(tables, name):
    return last(tables["parameters"]).query("parameter == @name").value.to_numpy()


@pytest.mark.parametrize(("model", "filter_"), list(itertools.product(MODELS, FILTERS)))
def test_every_pair_follows_a_queue_on_an_interchange_with_no_refiner(model, filter_):
    sensors = {"A": ("ab", 500), "B": ("cd", 600), "C": ("de", 700), "D": ("xy", 1000)}
    site = site_of(interchange(), sensors, model=model, filter=filter_, refiners=[], smooth=True, cell_m=300)
    free = steady(site, 10, speed=[95, 95, 95, 95], flow=[3000, 3400, 3000, 1500])
    queued = steady(site, 15, first=10, speed=[95, 30, 80, 95], flow=[3600, 3900, 3600, 1500])
    state = estimate(site, free + queued)[1]["state"]
    assert state.time.nunique() == 25
    assert np.isfinite(state.select_dtypes("number")).all().all()
    at_b = state.query("link_id == 'cd' and start_m <= 600 < end_m").set_index("time").speed_kmh
    assert at_b[240] > 80
    assert at_b[1320] < 55
    assert last(state).query("link_id == 'xy'").speed_kmh.min() > 80


def test_the_chained_derivatives_equal_finite_differences():
    site = site_of(interchange(), {"A": ("ab", 500), "B": ("de", 700)}, model="metanet", filter="ekf", interval_s=30)
    kalman = estimate(site, steady(site, 3, speed=[70, 40], flow=[4000, 3500]))[0].estimator.filter
    kalman.mean = np.clip(kalman.mean, -np.inf, 10) * 0.999  # off any bound
    exact, differenced = kalman.system.linearise(kalman.mean), kalman._differenced()
    np.testing.assert_allclose(exact.values, differenced.values, atol=1e-9)
    np.testing.assert_allclose(exact.by_state.toarray(), differenced.by_state.toarray(), atol=2e-3)
    ours, theirs = (
        np.hstack([exact.by_noise.toarray(), (exact.by_state @ exact.before).toarray()]),
        differenced.by_noise,
    )
    np.testing.assert_allclose(ours @ ours.T, (theirs @ theirs.T).toarray(), rtol=5e-3, atol=1e-5)


@pytest.mark.parametrize("model", MODELS)
def test_an_unmeasured_ramp_carries_the_difference(model):
    site = site_of(WITH_EXIT, AROUND_EXIT, model=model)
    for before_vph, after_vph in ((3000, 2700), (3000, 2200)):
        state = estimate(site, steady(site, 60, speed=[92, 92], flow=[before_vph, after_vph]))[1]["state"]
        ramp_vph = state.query("link_id == 'bq' and time >= 1800").flow_vph.mean()
        assert ramp_vph == pytest.approx(before_vph - after_vph, rel=0.2)


def test_given_demands_and_splits_drive_the_model_alone():
    given = {"estimator": {"assimilation": {"inflows_vph": {"ab": 2000}, "splits": {"bq": 0.25}}}}
    state = estimate(site_of(WITH_EXIT, {}, plugins=given), [Measurements()] * 10)[1]["state"]
    assert last(state).groupby("link_id").flow_vph.mean().to_dict() == pytest.approx(
        {"ab": 2000, "bc": 1500, "bq": 500}, rel=0.05
    )
    with pytest.raises(InputError, match=r"splits.*'bc'.*branch off"):
        estimate(site_of(WITH_EXIT, {}, plugins={"estimator": {"assimilation": {"splits": {"bc": 0.5}}}}), [])


def test_the_model_alone_runs_on_earlier_days_profiles():
    bins_s = np.arange(450, 7200, 900)
    profile = pd.DataFrame(
        {"sensor_id": "A", "quantity": "flow", "second_of_day": bins_s, "mean": 1000 + bins_s / 3, "sd": 50}
    )
    site = site_of(ROAD, THREE, priors={"profiles": profile})
    flows = estimate(site, [Measurements()] * 90)[1]["state"].groupby("time").flow_vph.mean()
    assert flows[[1800, 5340]].to_numpy() == pytest.approx([1600, 2780], rel=0.07)


@cache
def metanet_morning():
    """Eight hours of METANET itself at (95 km/h, 30 veh/km, 2,042 veh/h), with queues from the exit, by minute."""
    random, cells = np.random.default_rng(0), cells_of(network(("a", "b", 4000, 2)), 500)
    model, state, minutes = model_on(cells, "metanet"), np.array([np.full(8, 20.0), np.full(8, 90.0)])[..., None], []
    for minute in range(480):
        demand_vph = 2300 - 1500 * np.cos(minute / 120 * 2 * np.pi)
        beyond = 110 / state[0, -1, 0] if 50 <= minute % 120 < 70 else min(1, 60 / state[0, -1, 0])
        state, flow, density = model.advance(state, conditions(cells, 95, 30, 2042, demand_vph, beyond), 6, 10)
        seen = [0, 4, 7]
        minutes.append(
            (flow[seen, 0] + random.normal(0, 60, 3), flow[seen, 0] / density[seen, 0] + random.normal(0, 2, 3))
        )
    return minutes


def test_the_papers_three_cold_starts_meet():
    learnt = []
    for start in ((95, 30, 2042), (85, 25, 1289), (100, 50, 3894)):
        own = dict(zip(("free_speed_kmh", "critical_density_vpkmpl", "capacity_vphpl"), start, strict=True))
        sensors = {"A": ("ab", 250), "B": ("ab", 2250), "C": ("ab", 3750)}
        choices = {"model": "metanet", "filter": "ekf", "cell_m": 500, "refiners": [], "screens": []}
        site = site_of(network(("a", "b", 4000, 2)), sensors, plugins={"estimator": {"assimilation": own}}, **choices)
        batches = [readings(site, n, flow=flow, speed=speed) for n, (flow, speed) in enumerate(metanet_morning())]
        tables = estimate(site, batches)[1]
        learnt.append([parameter(tables, name).mean() for name in ("free_speed_kmh", "capacity_vphpl")])
    free_kmh, capacity = np.transpose(learnt)
    assert np.ptp(free_kmh) < 3
    assert np.ptp(capacity) < 0.05 * capacity.mean()
    assert (free_kmh.mean(), capacity.mean()) == pytest.approx((95, 2042), rel=0.07)


def test_parameters_are_learnt_frozen_and_handed_on():
    def run(intervals, **choices):
        site = site_of(ROAD, THREE, **choices)
        return estimate(site, steady(site, intervals, speed=[78] * 3, flow=[400] * 3))[1]

    learnt = run(40)
    assert parameter(learnt, "free_speed_kmh") == pytest.approx(80, abs=2)
    assert parameter(run(20, learn=False), "free_speed_kmh") == pytest.approx(100)
    warm = run(1, learn=False, priors={"parameters": last(learnt["parameters"])})
    for name in ("free_speed_kmh", "capacity_vphpl", "critical_density_vpkmpl"):
        assert parameter(warm, name) == pytest.approx(parameter(learnt, name), rel=1e-3)


def test_what_a_faulty_detector_taught_is_undone():
    site = site_of(ROAD, THREE)
    batches = steady(site, 20, speed=[98] * 3, flow=[600] * 3) + steady(
        site, 20, first=20, speed=[75] * 3, flow=[600] * 3
    )
    task, tables = estimate(site, batches)
    assert parameter(tables, "free_speed_kmh") == pytest.approx(78, abs=4)
    task.estimator.forget(1, since_s=1200)
    list(task.step(Measurements(), 2460))
    assert task.past[-1].free_speed_kmh == pytest.approx(101, abs=3)


@pytest.mark.parametrize("filter_", ["ekf", "ukf"])
def test_covariances_stay_positive_definite_for_a_day_with_two_perfect_loops_at_one_spot(filter_):
    choices = {"model": "metanet", "filter": filter_, "refiners": [], "screens": [], "cell_m": 500, "interval_s": 120}
    site = site_of(network(("a", "b", 1500, 2)), {"A": ("ab", 700), "B": ("ab", 700)}, **choices)
    task = StateTask(site, Ledger())
    for number in range(720):
        flow_vph = 1800 - 1500 * np.cos(number / 360 * 2 * np.pi)
        batch = readings(site, number, flow=[flow_vph] * 2, speed=[100 - flow_vph / 150] * 2)
        list(task.step(batch.apply(lambda each: each.but(sd=np.full(2, 1e-9))), 120 * (number + 1)))
        np.linalg.cholesky(task.estimator.filter.covariance)
    assert task.past[-1].flow_vph[1] == pytest.approx(flow_vph, rel=0.05)


@pytest.mark.parametrize("filter_", ["particle", "enkf"])
def test_forty_loops_drop_to_a_crawl_at_once(filter_):
    sensors = {f"L{n:02}": ("ab", 250 + 500 * n) for n in range(40)}
    site = site_of(network(("a", "b", 20_000, 2)), sensors, model="scm", filter=filter_, refiners=[])
    free = steady(site, 5, speed=[95] * 40, flow=[2400] * 40)
    task, tables = estimate(site, free + steady(site, 15, first=5, speed=[10] * 40, flow=[1600] * 40))
    assert last(tables["state"]).speed_kmh.median() < 25
    assert len(np.unique(task.estimator.filter.members[20])) >= 40


def test_the_spread_grows_while_sensors_are_silent():
    site = site_of(ROAD, THREE)
    state = estimate(site, steady(site, 20, speed=[90] * 3, flow=[3000] * 3) + [Measurements()] * 60)[1]["state"]
    sd_kmh = state.groupby("time").speed_sd_kmh.mean()
    assert sd_kmh[1140] < sd_kmh[1440] < sd_kmh[4740]
    assert sd_kmh[4740] > 2 * sd_kmh[1140]


@pytest.mark.parametrize(
    ("form", "error"), [("naive", 0.35), ("linearised", 0.2), ("ensemble", 0.25), ("trajectory", 0.2)]
)
def test_travel_times_reveal_a_queue_that_no_detector_sees(form, error):
    # The detector alone says 123 s, an error of 0.44. Nothing says where the queue is, so the mean speeds are
    # blurred, and a drive through them stays somewhat too quick.
    site = site_of(ROAD, {"A": ("ab", 100)}, travel_time=form, routes=[{"name": "all", "links": ["ab"]}])
    batches = []
    for number, batch in enumerate(steady(site, 40, speed=[88], flow=[3300])):
        seconds = min(125 + 4 * number, 220)
        trip = Traversals.of(
            time_s=60 * number + 30 - seconds,
            duration_s=seconds,
            link=0,
            offset_m=0,
            to_link=0,
            to_offset_m=3000,
            samples=5,
        )
        batches.append(batch.but(traversals=trip))
    times = estimate(site, batches)[1]["travel_times"]
    assert times.instantaneous_s.iloc[-5:].mean() == pytest.approx(220, rel=error)


def test_a_forecast_sees_a_queue_grow_and_leaves_the_estimate_alone():
    # 4,800 veh/h meet two lanes that carry 4,000.
    net = network(("a", "b", 6000, 3), ("b", "c", 1000, 2))
    sensors = {"A": ("ab", 200), "B": ("ab", 5700), "C": ("bc", 700)}

    def run(**choices):
        site = site_of(net, sensors, **choices)
        return estimate(site, steady(site, 10, speed=[86, 25, 80], flow=[4800, 4000, 4000]))[1]

    tables = run(forecast_s=1800)
    pd.testing.assert_frame_equal(tables["state"], run()["state"])
    latest = tables["forecast"].query("time + 300 - horizon_s == 600")
    assert list(latest.horizon_s.unique()) == [300, 600, 900, 1200, 1500, 1800]
    by_horizon = latest.groupby("horizon_s")
    assert by_horizon.speed_kmh.mean().is_monotonic_decreasing
    assert by_horizon.speed_kmh.mean()[1800] < by_horizon.speed_kmh.mean()[300] - 5
    assert by_horizon.speed_sd_kmh.mean()[1800] > by_horizon.speed_sd_kmh.mean()[300]


def test_occupancy_alone_reveals_a_sudden_queue():
    site = site_of(ROAD, THREE)
    state = estimate(
        site, steady(site, 10, occupancy=[0.08] * 3) + steady(site, 5, first=10, occupancy=[0.08, 0.45, 0.07])
    )[1]["state"]
    at_b = state.query("start_m <= 1500 < end_m").set_index("time").speed_kmh
    assert at_b[540] > 80
    assert at_b[840] < 40
