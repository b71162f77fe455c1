"""The default estimator, on a simulated town whose every trip is known."""

import numpy as np
import pandas as pd
import pytest
from support.town import KEY, simulate

EQUIPPED = {"007": 0.15, "7": 0.25, "NA": 0.35, "east": 0.45}


@pytest.fixture(scope="module")
def day():
    return simulate(minutes=60, vph=250, equipped=EQUIPPED)


@pytest.fixture(scope="module")
def results(day):
    return day.run(priors=day.history(), forecast_s=450)


def inside_90(day, od):
    errors = day.errors(od)
    return (errors.abs() <= 1.645 * od.set_index(KEY).trips_sd.reindex(errors.index)).mean()


def test_it_beats_the_true_mean_split_of_each_entry_count(day, results):
    od = results["od"]
    entered = day.truth.groupby(["time", "origin"]).trips.sum()
    split = day.rates / day.rates.groupby("origin").transform("sum")
    oracle = od.join(entered.rename("entered"), on=KEY[:2]).join(split.rename("split"), on=KEY[1:])
    assert day.rmse(od) < 0.85 * day.rmse(oracle.assign(trips=oracle.entered * oracle.split))
    assert day.rmse(od) < 0.6 * day.rmse(od, "historic_trips")


def test_it_beats_the_papers_best(day, results):
    assert day.rmse(results["od"]) < 0.85 * day.rmse(day.run(priors=day.history(), estimator="deviations")["od"])


def test_its_error_bars_are_honest(day, results):
    assert 0.85 < inside_90(day, results["od"]) < 0.96


def test_each_entry_sends_what_was_counted(day, results):
    assert results["od"].trips.min() >= 0
    assert day.errors(results["od"]).groupby(["time", "origin"]).sum().abs().mean() < 0.05


def test_each_entrys_equipped_share_is_learned(results):
    assert dict(results["od_origins"][["origin", "equipped_share"]].to_numpy()) == pytest.approx(EQUIPPED, abs=0.05)


def test_counts_on_the_way_help(day, results):
    assert day.rmse(results["od"]) < 0.95 * day.rmse(day.run(priors=day.history(), without=["loops"])["od"])


def test_forecasts_beat_history_and_the_last_interval(day, results):
    rows = results["od_forecast"].query("time > @day.start_s + 900")
    ahead = rows[rows.horizon_s == 450]
    held = rows[rows.horizon_s == 0].assign(time=lambda each: each.time + 450)
    true_mean = ahead.join((day.rates / 40).rename("mean"), on=KEY[1:])  # no forecast can do better
    assert day.rmse(ahead) < min(day.rmse(held), 1.15 * day.rmse(true_mean, "mean"))
    assert day.rmse(ahead) < day.rmse(results["od"].query("time > @day.start_s + 900"), "historic_trips")
    assert 0.85 < inside_90(day, ahead) < 0.97


@pytest.mark.parametrize("without", [["exits"], ["count-in-7"], ["read-in-7"], ["readers", "exits"]])
def test_it_copes_with_fewer_sensors(day, without):
    od = day.run(priors=day.history(), without=without)["od"]
    assert day.rmse(od) < 0.8 * day.rmse(od, "historic_trips")
    assert od.trips.sum() == pytest.approx(day.truth.trips.sum(), rel=0.08)
    assert inside_90(day, od) > 0.8


def test_with_no_entry_counter_one_equipped_share_is_learned_from_the_counts_on_the_way():
    day = simulate(equipped=0.3)
    found = day.run(without=["entries"])
    assert list(found["od_origins"].equipped_share) == pytest.approx([0.3] * 4, abs=0.03)
    assert found["od"].trips.sum() == pytest.approx(day.truth.trips.sum(), rel=0.08)
    assert inside_90(day, found["od"]) > 0.85


def test_it_needs_no_history(day, results):
    assert day.rmse(day.run()["od"]) < 1.1 * day.rmse(results["od"])


def test_with_every_vehicle_tracked_it_is_all_but_exact():
    day = simulate(minutes=25, equipped=1, miss=0)
    assert day.errors(day.run()["od"]).abs().mean() < 0.1


@pytest.mark.parametrize("fault", [lambda count: 0 * count, lambda count: np.round(1.5 * count)], ids=["dead", "high"])
def test_a_faulty_counter_loses_its_say(day, results, fault):
    loops = day.feeds["loops"].copy()
    busiest = loops.sensor_id == loops.groupby("sensor_id")["count"].sum().idxmax()
    loops.loc[busiest, "count"] = fault(loops["count"][busiest])
    od = type(day)(**vars(day) | {"feeds": day.feeds | {"loops": loops}}).run(priors=day.history())["od"]
    assert day.rmse(od) < 1.2 * day.rmse(results["od"])


def test_counts_of_five_minutes_with_a_gap_serve_too(day, results):
    feeds = dict(day.feeds)
    for name in ("entries", "loops"):
        rows = feeds[name].assign(time=feeds[name].time // 300 * 300)
        rows = rows.groupby(["sensor_id", "time"], as_index=False).sum()
        feeds[name] = rows[rows.time != day.start_s + 1200]
    od = type(day)(**vars(day) | {"feeds": feeds}).run(priors=day.history())["od"]
    assert day.rmse(od) < 0.8 * day.rmse(od, "historic_trips")
    assert inside_90(day, od) > 0.83


def test_it_follows_a_split_that_changes():
    first, second = simulate(minutes=45), simulate(minutes=135, seed=2, start="2024-03-12T07:45")
    swap = {"read-out-7": "read-out-NA", "read-out-NA": "read-out-7"}  # as if two destinations changed places
    second.feeds["exits"] = second.feeds["exits"].replace({"sensor_id": swap})
    second.feeds = {
        name: rows.assign(device_id=rows.get("device_id", 0) + 10**6) for name, rows in second.feeds.items()
    }
    first.feeds = {name: pd.concat([rows, second.feeds[name][list(rows)]]) for name, rows in first.feeds.items()}
    first.end_s, inner = second.end_s, [each for each in first.sensors.sensor_id if "-n" in each]
    od = first.run(without=inner, lag_s=600)["od"].query("origin == 'east' and time > @first.end_s - 3600")
    rates = second.rates["east"].rename({"7": "NA", "NA": "7"})
    assert dict(od.groupby("destination").trips.sum() / od.trips.sum()) == pytest.approx(
        dict(rates / rates.sum()), abs=0.1
    )


def test_an_error_code_read_as_a_count_is_set_aside(day, results):
    feeds = {name: rows.copy() for name, rows in day.feeds.items()}
    feeds["entries"].loc[40, "count"] = feeds["loops"].loc[40, "count"] = 65535
    found = type(day)(**vars(day) | {"feeds": feeds}).run(priors=day.history())
    assert day.rmse(found["od"]) < 1.05 * day.rmse(results["od"])
    assert found["ledger"].query("reason.str.contains('can carry')").rows.sum() == 2


def test_trips_go_on_while_every_feed_is_down(day):
    down = day.start_s + 1800, day.start_s + 2340
    feeds = {name: rows[~rows.time.between(*down)] for name, rows in day.feeds.items()}
    od = type(day)(**vars(day) | {"feeds": feeds}).run()["od"]
    assert od[od.time.between(*down, "left")].trips.sum() == pytest.approx(day.rates.sum() * 540 / 3600, rel=0.15)
