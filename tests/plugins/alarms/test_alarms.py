"""The rules on a road of seven loops 1 km apart, whose traffic is made by conserving vehicles."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import synthetic
from support.detectors import FAULTS, batch_of, spoilt, watch

from roadfuse.core import checkpoint
from roadfuse.core.contracts.state import Scene
from roadfuse.core.inputs.deployment import load_deployment, with_overrides
from roadfuse.core.inputs.reader import Inputs
from roadfuse.core.ledger import Ledger
from roadfuse.core.loop import Loop
from roadfuse.core.registry import Registry
from roadfuse.core.site import Site
from roadfuse.core.state.alarms import AlarmBook

LOOPS, LANES, LENGTH_KM = 7, 3, 0.006
FIRST = 3  # the three Bluetooth readers sort before L1


def site_of(case, **overrides):
    deployment, registry = with_overrides(load_deployment(case.path, {}, ()), overrides), Registry()
    inputs = Inputs(deployment, case.folder, registry)
    network = inputs.network()
    return Site(deployment, network, inputs.sensors(network), registry, case.start.timestamp()), inputs


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return synthetic.build(tmp_path_factory.mktemp("road"), km=LOOPS, minutes=5)


@pytest.fixture(scope="module")
def site(case):
    return site_of(case)[0]


def readings(flow_vph, speed_kmh):
    values = np.full((len(flow_vph), 3, FIRST + LOOPS), np.nan)
    occupancy = flow_vph / LANES / speed_kmh * LENGTH_KM
    values[:, :, FIRST:] = np.stack([flow_vph, np.where(flow_vph > 0, speed_kmh, np.nan), occupancy], axis=1)
    return values


def traffic(minutes=100, flow_vph=3600, seed=0):
    """Poisson arrivals. Two fifths of each minute's vehicles reach the next loop in the minute after."""
    random = np.random.default_rng(seed)
    counts = [random.poisson(flow_vph / 60, minutes)]
    for _ in range(LOOPS - 1):
        late = random.binomial(counts[-1], 0.4)
        counts.append(counts[-1] - late + np.roll(late, 1))
    return 60.0 * np.array(counts).T, random.normal(100, 2.5, (minutes, LOOPS))


def blocked(after, capacity_vph, flow_vph=3600, start=40, stop=65):
    """A point queue just before loop `after`, which reaches each loop upstream when 300 more vehicles wait."""
    flow, speed = traffic(120, flow_vph)
    random, waiting = np.random.default_rng(1), 0.0
    for minute in range(start, len(flow)):
        passing = min(flow[minute, after] + 60 * waiting, capacity_vph if minute < stop else 6000)
        waiting += (flow[minute, after] - passing) / 60
        if waiting > 0:
            flow[minute, after:] = passing + 60 * random.integers(-2, 3, LOOPS - after)
            reached = slice(max(after - int(waiting // 300), 0), after)
            flow[minute, reached] = passing + 60 * random.integers(-2, 3)
            speed[minute, reached] = passing / LANES / (130 - passing / LANES / 18) + random.normal(0, 1)
    return readings(flow, speed)


@settings(derandomize=True, max_examples=8, deadline=None)
@given(seed=st.integers(0, 10_000), flow_vph=st.sampled_from([30, 200, 1500, 5000]))
def test_sound_traffic_raises_nothing_by_night_or_day(site, seed, flow_vph):
    assert watch(site, readings(*traffic(80, flow_vph, seed)))[0].empty


@pytest.mark.parametrize("loop", [0, 3])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_once_and_the_detector_let_back_in(site, fault, loop):
    alarms, kept = watch(site, spoilt(readings(*traffic()), fault, FIRST + loop, 35, 60))
    assert alarms[["kind", "sensor_id"]].values.tolist() == [["detector_fault", f"L{loop + 1}"]]
    assert 35 < alarms.time[0] <= 50
    assert 60 < alarms.end[0] <= 95
    assert len(kept.of("flow")) == len(kept.of("spot-speed")) == LOOPS


@pytest.mark.parametrize(("fault", "flows", "speeds"), [("counts x 0.5", 6, 7), ("speeds x 0.7", 7, 6)])
def test_only_the_bad_quantity_is_left_out(site, fault, flows, speeds):
    _, kept = watch(site, spoilt(readings(*traffic(55)), fault, FIRST + 3, 35, 55))
    assert (len(kept.of("flow")), len(kept.of("spot-speed"))) == (flows, speeds)


def test_of_3000_2000_and_3000_the_middle_loop_is_named(site):
    values = readings(np.tile([3000.0, 3000, 3000, 3000, 2000, 3000, 3000], (40, 1)), np.full((40, LOOPS), 100.0))
    values[:, :, [FIRST, FIRST + 1, FIRST + 2, FIRST + 6]] = np.nan
    assert watch(site, values)[0][["kind", "sensor_id"]].values.tolist() == [["detector_fault", "L5"]]


def test_a_standstill_counts_nothing_and_is_no_fault(site):
    values = readings(*traffic(55))
    values[40:, 0, FIRST + 2 :], values[40:, 1, FIRST + 2 :], values[40:, 2, FIRST + 2 :] = 0, np.nan, 0
    values[40:, 2, FIRST + 2] = 0.95
    assert "detector_fault" not in set(watch(site, values)[0].kind)


def test_a_feed_that_stops_is_one_alarm(site):
    values = readings(*traffic(60))
    values[20:40] = np.nan
    alarms, _ = watch(site, values)
    assert alarms[["time", "end", "sensor_id"]].values.tolist() == [[30, 45, ""]]
    assert "'loops' has stopped: 7 of its detectors" in alarms.evidence[0]


@pytest.mark.parametrize("after", range(1, LOOPS))
def test_a_blockage_is_one_incident_in_its_gap(site, after):
    alarms, _ = watch(site, blocked(after, 2400))
    assert list(alarms.kind) == ["incident"]
    assert after - 0.5 < int(alarms.link_id[0][1:]) - 1 + alarms.offset_m[0] / 1000 < after + 0.5
    assert 40 < alarms.time[0] <= 50
    assert 65 < alarms.end[0] < 100


def test_a_queue_at_everyday_capacity_is_no_incident(site):
    assert watch(site, blocked(4, 5100, flow_vph=5900, stop=80))[0].empty


def test_a_stop_and_go_wave_is_no_incident(site):
    flow, speed = traffic(80, 5000)
    for loop in range(LOOPS):  # 20 km/h against the traffic
        passing = slice(58 - 3 * loop, 61 - 3 * loop)
        flow[passing, loop] *= 0.4
        speed[passing, loop] *= 0.1
    assert watch(site, readings(flow, speed))[0].empty


@pytest.mark.parametrize(("drop", "loops"), [(0.12, slice(None)), (0.3, slice(None)), (0.25, slice(2, 5))])
def test_one_storm_is_one_alarm(site, drop, loops):
    flow, speed = traffic(130, 3000)
    speed[:, loops] *= np.interp(range(130), [40, 55, 85, 95], [1, 1 - drop, 1 - drop, 1])[:, None]
    alarms, _ = watch(site, readings(flow, speed))
    assert list(alarms.kind) == ["free_speed_drop"]
    assert 40 < alarms.time[0] <= 60
    assert 95 < alarms.end[0] <= 120


@pytest.mark.parametrize(("interval_s", "minutes"), [(20, 1), (300, 1), (60, 5), (90, 5)])
def test_readings_may_be_longer_or_shorter_than_the_interval(case, interval_s, minutes):
    values = spoilt(readings(*traffic(90)), "counts x 0.5", FIRST + 3, 50, 90)
    values = values.reshape(-1, minutes, *values.shape[1:]).mean(axis=1)
    alarms, _ = watch(site_of(case, **{"state.interval_s": interval_s})[0], values, 60 * minutes)
    assert list(alarms.sensor_id) == ["L4"]
    assert 50 < alarms.time[0] <= 66


def test_empty_rows_are_a_dead_detector_but_withheld_ones_and_readers_are_not(tmp_path):
    case = synthetic.build(tmp_path, km=5, state={"estimator": "interpolation"})
    loops = case.feeds["loops"].astype({"count": float})
    loops.loc[loops.sensor_id == "L2", ["count", "speed_kmh"]] = np.nan
    case.feeds["loops"] = loops[(loops.sensor_id != "L1") | (loops.time.dt.minute % 5 > 0)]
    site, inputs = site_of(case.save(), without=["L3"])
    loop = Loop(site)
    loop.add("loops", pd.concat([chunk.table for chunk in inputs.feed(site.deployment.sources[0])]))
    tables = {}
    for result in loop.finish(case.end.timestamp()):
        tables.setdefault(result.table.name, []).append(result.frame())
    assert list(pd.concat(tables["alarms"]).sensor_id) == ["L2"]
    health = tables["health"][-1].set_index("sensor_id")
    assert health.verdict.to_dict() == {"L1": "patchy", "L2": "dead", "L4": "good", "L5": "good"}
    assert list(health.availability) == pytest.approx([0.8, 0, 1, 1])


def test_a_checkpoint_keeps_standing_alarms_of_every_kind(site):
    values = spoilt(blocked(5, 2400), "counts x 0.5", FIRST + 1, 20, 70)
    values[30:80, 1] *= 0.85

    def rows(restart):
        book = AlarmBook(site, Ledger(), site.deployment.state.alarms)
        for minute, each in enumerate(values):
            if minute == restart:
                assert len({alarm.kind for _, alarm in book.standing.values()}) == 3
                saved, book = checkpoint.save(book), AlarmBook(site, Ledger(), site.deployment.state.alarms)
                checkpoint.restore(book, saved)
            time_s = site.start_s + 60 * minute
            book.watch(batch_of(site, each, time_s, 60), Scene(time_s + 60, None, []))
            yield from (result.frame().to_csv() for result in book.rows)

    assert list(rows(restart=52)) == list(rows(restart=None))
