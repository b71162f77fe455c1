import numpy as np
import pytest
from support import synthetic
from support.roads import cells_of, estimate, network, readings, site_of

import roadfuse
from roadfuse.core.config import Deployment
from roadfuse.core.contracts.state import Field
from roadfuse.core.ledger import Fate, Ledger
from roadfuse.core.measurements import Measurements, Readings, Traversals
from roadfuse.core.state.driving import drive
from roadfuse.core.state.source_noise import noisy_sources, with_source_noise
from roadfuse.core.state.stations import Stations, merged
from roadfuse.core.state.task import StateTask
from roadfuse.core.state.travel_times import RouteTimes
from roadfuse.networks.errors import InputError

ROAD = network(("a", "b", 2000, 2))


def test_three_travel_times_by_hand():
    # 2 km at 60 km/h until 60 s, and then at 30 km/h.
    assert drive(np.array([[60.0], [30.0]]), np.array([2000.0]), 60, 0) == pytest.approx(180)
    route, rows = RouteTimes("all", [0], cells_of(ROAD, 500), 60), {}
    for number, speed_kmh in enumerate([60, 60, 30, 30, 30, 30]):
        field = Field(60 * (number - 1), *np.full((5, 4), float(speed_kmh)))
        results = [*(route.arrive(field) if number else ()), route.depart(60 * number, field)]
        rows |= {result.columns["time"]: result.columns for result in results}
    assert rows[0]["instantaneous_s"] == pytest.approx(120)
    assert rows[180]["reconstructed_s"] == pytest.approx(180)
    assert rows[0]["experienced_s"] == pytest.approx(210)  # leaving mid-interval: 500 m in 30 s, then 1,500 m in 180 s
    assert np.isnan(rows[300]["experienced_s"])


def test_readings_within_an_interval_combine_as_flow_over_density():
    def halves(value, samples):
        return Readings.of(time_s=[0, 30], duration_s=30, sensor=0, link=0, offset_m=0, value=value, samples=samples)

    batch = merged(Measurements({"speed": halves([60, 120], [5, 5]), "flow": halves([600, 1800], [5, 15])}), 60, 60)
    assert [(each.value[0], each.samples[0], each.duration_s[0]) for each in batch.readings.values()] == [
        (80, 10, 60),
        (1200, 20, 60),
    ]


def test_neighbours_skip_absent_sensors_and_stay_on_their_road():
    net = network(("a", "b", 2000, 2), ("x", "y", 1000, 2))
    stations = Stations(site_of(net, {"A": ("ab", 900), "B": ("ab", 100), "C": ("ab", 500), "D": ("xy", 0)}))
    among = np.array([True, True, False, True])
    assert list(stations.neighbour(among, 1)) == [-1, 0, 0, -1]
    assert list(stations.neighbour(among, -1)) == [1, -1, 1, -1]


def test_a_sources_noise_settings_apply_to_it_alone():
    noise = {"speed": {"mean": 4, "sd": 2}, "travel-time": {"mean": 18, "sd": 47}}
    sources = [{"name": "plain", "sensor": "loop"}, {"name": "known", "sensor": "loop", "noise": noise}]
    speeds = Readings.of(source=[0, 1], time_s=0, link=0, offset_m=0, value=80)
    trips = Traversals.of(source=[0, 1], time_s=0, duration_s=100, link=0, offset_m=0, to_link=0, to_offset_m=900)
    noisy = noisy_sources(Deployment(name="d", network={}, state={}, sources=sources))
    batch = with_source_noise(Measurements({"spot-speed": speeds}, trips), noisy)
    np.testing.assert_equal([batch.of("spot-speed").value, batch.of("spot-speed").sd], [[80, 76], [np.nan, 2]])
    np.testing.assert_equal([batch.traversals.duration_s, batch.traversals.known_s], [[100, 82], [100, 100]])


def test_what_the_estimator_cannot_use_gets_a_reason():
    site, ledger = site_of(ROAD, {"A": ("ab", 500)}), Ledger()
    rows = ledger.open("first", np.array(["A"] * 3, object), np.full(3, 60.0))
    backwards = Traversals.of(row=rows[2], time_s=0, duration_s=50, link=0, offset_m=900, to_link=0, to_offset_m=100)
    batch = readings(site, 0, speed=[90], noise=[70])
    batch = Measurements(
        {name: each.but(row=rows[[n]]) for n, (name, each) in enumerate(batch.readings.items())}, backwards
    )
    list(StateTask(site, ledger).step(batch, 60))
    assert set(ledger.table()[["fate", "reason"]].itertuples(index=False, name=None)) == {
        (Fate.USED, ""),
        (Fate.UNMATCHED, "the estimator has no use for noise"),
        (Fate.UNMATCHED, "no way leads from its start to its end"),
    }


def test_five_minute_loops_serve_a_one_minute_interval():
    site = site_of(ROAD, {"A": ("ab", 500), "B": ("ab", 1500)})
    batches = [Measurements()] * 30
    for number in range(4, 30, 5):
        batch = readings(site, number, speed=[70, 70], flow=[1000, 1000])
        batches[number] = batch.apply(lambda each: each.but(time_s=each.time_s - 240, duration_s=each.duration_s * 5))
    state = estimate(site, batches)[1]["state"].query("time >= 900")
    assert state.speed_kmh.to_numpy() == pytest.approx(70, abs=4)
    assert state.flow_vph.to_numpy() == pytest.approx(1000, rel=0.15)


@pytest.mark.parametrize("interval_s", [90, 600])
def test_forecasts_are_issued_every_five_minutes_whatever_the_interval(interval_s):
    site = site_of(ROAD, {"A": ("ab", 500)}, interval_s=interval_s, forecast_s=600, estimator="interpolation")
    speeds = [50 + number for number in range(1800 // interval_s)]
    forecast = estimate(site, [readings(site, n, speed=[speed]) for n, speed in enumerate(speeds)])[1]["forecast"]
    issued = forecast.assign(at=forecast.time + 300 - forecast.horizon_s).groupby("at").speed_kmh.max()
    assert set(np.diff(issued.index)) == {300}
    assert all(speed <= speeds[int(at // interval_s) - 1] + 1e-9 for at, speed in issued.items())


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("state.travel_time", "speed", "state.travel_time: 'speed' does not explain travel times"),
        ("sources.loops.noise.sped.sd", 3, "noise.sped: unknown quantity; did you mean 'speed'"),
        ("plugins.estimator.assimilation.critical_density_vpkmpl", 10, "cannot carry the capacity"),
    ],
)
def test_settings_that_make_no_sense_are_refused(tmp_path, sqlite_db, key, value, message):
    with pytest.raises(InputError, match=message):
        roadfuse.run(synthetic.build(tmp_path / "case", minutes=3).path, db=sqlite_db, overrides={key: value})
