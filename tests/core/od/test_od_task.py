import numpy as np
import pandas as pd
import pytest
from support.town import KEY, simulate, tables_of

from roadfuse.core import checkpoint
from roadfuse.core.contracts.od import Estimate, ODEstimator
from roadfuse.core.hookspecs import hookimpl
from roadfuse.core.loop import rows_known_s
from roadfuse.core.od.fit import Fit, geh
from roadfuse.core.od.historic import Historic, blended
from roadfuse.networks.errors import InputError


@pytest.fixture(scope="module")
def day():
    return simulate(minutes=30)


@pytest.fixture(scope="module")
def results(day):
    return day.run(lag_s=540, priors=day.history())


class EvenSplit(ODEstimator):
    """Each entry's count, in equal parts."""

    def estimate(self, window):
        entered = window.by_interval(window.entries.vehicles)[-1:]
        trips = entered[:, self.layout.origin_of_pair] * self.layout.split(np.ones(len(self.layout.pairs)))
        return Estimate(window.end_s - window.interval_s, trips, np.sqrt(trips))


class Negative(EvenSplit):
    def estimate(self, window):
        found = super().estimate(window)
        return Estimate(found.start_s, -found.trips, found.sd)


class Package:
    @hookimpl
    def roadfuse_od_estimators(self):
        return {"even": EvenSplit, "negative": Negative}


def test_an_outsiders_estimator_gets_every_table(day, results):
    found = day.run(estimator="even", extra=[Package()])
    assert found.keys() == results.keys()
    assert found["od"].trips.sum() == pytest.approx(day.truth.trips.sum())
    with pytest.raises(InputError, match=r"'negative'.*not negative"):
        day.run(estimator="negative", extra=[Package()])


@pytest.mark.parametrize("estimator", ["tracking", "deviations"])
def test_pieces_restarts_and_other_pseudonyms_change_nothing(day, estimator):
    options = {"lag_s": 540, "priors": day.history(), "estimator": estimator}
    loop, found = day.loop(**options), []
    for until_s in np.arange(day.start_s + 450, day.end_s + 1, 450):
        for name, rows in day.feeds.items():
            rows = rows[(rows_known_s(rows) > until_s - 450) & (rows_known_s(rows) <= until_s)][::-1]
            loop.add(name, rows.assign(device_id=-7 * rows.device_id) if "device_id" in rows else rows)
        found += loop.advance(until_s)
        saved, loop = checkpoint.save(loop), day.loop(**options)
        checkpoint.restore(loop, saved)
    whole = day.run(**options)
    for name, table in tables_of([*found, *loop.finish(day.end_s)]).items():
        pd.testing.assert_frame_equal(table, whole[name], rtol=1e-9, atol=1e-9)


def test_an_estimate_uses_nothing_after_its_lag_window_unless_smoothed(day, results):
    cut_s = day.start_s + 1350
    early = type(day)(**vars(day) | {"feeds": {k: rows[rows_known_s(rows) <= cut_s] for k, rows in day.feeds.items()}})

    def settled(od):
        return od[od.time + 90 + 540 <= cut_s].trips.to_numpy()

    assert np.array_equal(settled(early.run(lag_s=540, priors=day.history())["od"]), settled(results["od"]))
    assert not np.allclose(*(settled(each.run(lag_s=540, smooth=True)["od"]) for each in (early, day)))


def test_memory_does_not_grow_with_the_run():
    day, sizes = simulate(minutes=150), []
    loop = day.loop(lag_s=540)
    for name, rows in day.feeds.items():
        loop.add(name, rows)
    for minutes in (45, 150):
        list(loop.advance(day.start_s + 60 * minutes))
        sizes.append(len(checkpoint.save(loop.lanes[0].task)))
    assert sizes[1] < 1.2 * sizes[0]


def test_path_flows_add_up_to_the_pairs(results):
    sums = results["path_flows"].groupby(KEY).trips.sum()
    trips = results["od"].set_index(KEY).trips
    assert sums.reindex(trips.index, fill_value=0).to_numpy() == pytest.approx(trips.to_numpy())
    assert set(results["path_flows"].path) <= set(results["od_paths"].path)


def test_travel_times_are_those_driven(results):
    pace_s_per_m = 3.6 / 40 * np.exp(0.1)
    zones = results["zone_travel_times"].query("origin == '007' and destination == 'NA'")
    assert zones.travel_time_s.mean() == pytest.approx(2000 * pace_s_per_m, rel=0.1)
    readers = results["reader_travel_times"].query("from_sensor_id == 'read-in-007' and to_sensor_id == 'read-out-7'")
    assert readers.travel_time_s.median() == pytest.approx(1120 * pace_s_per_m, rel=0.05)


def test_the_estimate_fits_the_counts_better_than_history(results):
    rows = results["od_counts"]
    ours, history = (Fit.of(rows[name].to_numpy(), rows.counted.to_numpy()) for name in ("estimated", "historic"))
    assert ours.rmse < 0.7 * history.rmse


def test_every_row_has_a_fate(day, results):
    fates = results["ledger"].groupby("fate").rows.sum()
    assert fates.sum() == sum(map(len, day.feeds.values()))
    assert fates["used"] > 0.97 * fates.sum()


def test_an_adapting_interval_is_longer_in_light_traffic(day, results):
    od = day.run(lag_s=540, priors=day.history(), adapt_trips=10)["od"]
    light = simulate(minutes=30, vph=50).run(adapt_trips=10)["od"]
    assert od.trips.sum() == pytest.approx(results["od"].trips.sum())
    assert od.groupby("time").trips.mean().iloc[:-1].min() >= 10
    assert od.groupby("time").duration_s.first().sum() == 1800
    assert light.duration_s.max() > 2 * od.duration_s.median() > 180


def test_a_path_that_the_set_lacks_is_found_from_the_devices(day):
    paths = day.run(path_set="shortest", paths_per_pair=1)["od_paths"].drop_duplicates("path", keep="last")
    assert paths[paths.path > 12].share.max() > 0.1


def test_an_equilibrium_reports_its_gap_and_needs_history(day):
    assert day.run(path_set="equilibrium", priors=day.history())["od_paths"].equilibrium_gap.max() < 0.02
    with pytest.raises(InputError, match="needs a historic matrix"):
        day.loop(path_set="equilibrium")


def test_the_measures_of_fit():
    fit = Fit.of(np.array([12, 18, 33]), np.array([10, 20, 30]))
    assert (fit.rmse, fit.rmsen, fit.theil_u) == pytest.approx((2.38048, 0.119024, 0.053634), rel=1e-5)
    assert fit.shares == pytest.approx((0.17647, 0.07846, 0.74507), abs=1e-5)
    assert geh(np.array(1100), np.array(900)) == pytest.approx(6.3246, abs=1e-4)


def periods(*rows):
    return pd.DataFrame(rows, columns=["second_of_day", "duration_s", "trips"]).assign(origin="a", destination="b")


def test_history_goes_by_the_local_clock_and_the_type_of_day():
    weekday = periods((7 * 3600, 3600, 60), (23.5 * 3600, 3600, 120)).assign(day_type="weekday")
    both = pd.concat([weekday, periods((0, 86400, 24)).assign(day_type="sunday")])
    historic = Historic(both, [("a", "b")], "Europe/Madrid")
    times = {
        "01-09T07:10": 1,
        "07-09T07:10": 1,
        "07-09T00:10": 2,
        "07-09T09:00": 1,
        "07-09T22:00": 2,
        "07-14T07:10": 1 / 60,
    }
    start_s = np.array([pd.Timestamp(f"2024-{time}", tz="Europe/Madrid").timestamp() for time in times])
    assert historic.trips(start_s, 60)[:, 0] == pytest.approx(list(times.values()))


def test_a_blend_changes_only_the_times_that_it_covers():
    result = blended([(periods((0, 1800, 100)), 1.0), (periods((900, 1800, 300)), 0.25)])
    assert result[["second_of_day", "trips"]].to_numpy().tolist() == [[0, 50], [900, 75], [1800, 150]]
