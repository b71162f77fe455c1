"""A road along the equator: eastbound at y = 0, westbound 25 m north, and a diamond of ramps to the south."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from roadfuse.core import checkpoint
from roadfuse.core.config import Deployment
from roadfuse.core.ledger import Ledger
from roadfuse.core.measurements import Fixes, Measurements
from roadfuse.core.registry import Registry
from roadfuse.core.site import Site
from roadfuse.networks.network import Link, Network, Node, Place

EAST_M, NORTH_M = 111_319.5, 110_574.3  # per degree
NODES = {"a": (0, 0), "b": (3000, 0), "c": (4000, 0), "d": (9000, 0), "r": (3500, -120), "w": (9000, 25), "x": (0, 25)}
LINKS = {"e1": "ab", "e2": "bc", "e3": "cd", "off": "br", "on": "rc", "west": "wx"}


def link(name, ends):
    length_m = float(np.hypot(*np.subtract(NODES[ends[0]], NODES[ends[1]])))
    return Link(name, *ends, length_m, *((1, 60, "ramp") if "r" in ends else (3, 100, "freeway")))


NETWORK = Network(
    [Node(name, x / EAST_M, y / NORTH_M) for name, (x, y) in NODES.items()], [link(*each) for each in LINKS.items()]
)
SITE = Site(Deployment(name="t", network={}, state={}), NETWORK, pd.DataFrame(), Registry(), 0.0)


def match(*probes, devices=None, surveyed=False, restarting=False):
    """Each probe is rows of (time, x, y) and perhaps a speed. Gives trips, speeds and the ledger's rows by reason."""
    rows = np.array([(n, *fix, np.nan)[:5] for n, probe in enumerate(probes) for fix in probe], float)
    ledger = Ledger()
    place = (
        {"link": 0, "offset_m": rows[:, 2]} if surveyed else {"lon": rows[:, 2] / EAST_M, "lat": rows[:, 3] / NORTH_M}
    )
    fixes = Fixes.of(
        row=ledger.open("gps", np.full(len(rows), "", object), rows[:, 1]),
        device=np.array(devices or range(len(probes)))[rows[:, 0].astype(int)],
        time_s=rows[:, 1],
        speed_kmh=rows[:, 4],
        **place,
    )
    matcher, trips, speeds = SITE.plugin("matcher", "map-matching", SITE, ledger), [], []
    for end_s in range(30, int(rows[:, 1].max()) + 600, 30):
        if restarting:
            saved, matcher = checkpoint.save(matcher), SITE.plugin("matcher", "map-matching", SITE, ledger)
            checkpoint.restore(matcher, saved)
        due = fixes[(fixes.known_s > end_s - 30) & (fixes.known_s <= end_s)]
        found = matcher.match(Measurements(fixes=due), end_s)
        trips.append(pd.DataFrame(vars(found.traversals)).assign(told_s=end_s))
        speeds.append(pd.DataFrame(vars(found.of("speed"))).assign(told_s=end_s))
    assert not matcher._tracks, "silent probes are forgotten"
    trips = pd.concat(trips, ignore_index=True)
    metres = [
        NETWORK.distance_m(Place(t.link, t.offset_m), Place(t.to_link, t.to_offset_m)) for t in trips.itertuples()
    ]
    trips = trips.assign(kmh=3.6 * np.array(metres) / trips.duration_s, road=SITE.link_ids[trips.to_link])
    return trips, pd.concat(speeds, ignore_index=True), ledger.table().groupby("reason").rows.sum().to_dict()


@pytest.mark.parametrize("every_s", [60, 120, 180])
def test_sparse_fixes_give_the_speed_at_once(every_s):
    trips, _, fates = match([(t, 200 + 20 * t, 0) for t in range(0, 400, every_s)])
    assert trips.kmh.to_numpy() == pytest.approx(72, abs=0.2)
    assert (trips.told_s - trips.time_s - trips.duration_s <= 30).all()
    assert fates == {"": len(trips) + 1}


def test_direction_outweighs_distance():
    trips, _, _ = match([(t, 8000 - 25 * t, 5) for t in range(0, 300, 60)])
    assert list(trips.road) == ["west"] * 4


@pytest.mark.parametrize("stray", [(3400, 25), (3400, 60), (3400, -96), (3400, 900)])
def test_one_stray_fix_moves_no_probe_off_its_road(stray):
    trips, _, _ = match([(0, 1000, 0), (60, 2200, 0), (120, *stray), (180, 4600, 0), (240, 5800, 0)])
    assert set(trips.road) <= {"e1", "e2", "e3"}
    assert trips.duration_s.sum() == 240
    assert trips.kmh.to_numpy() == pytest.approx(72, abs=1)


def test_a_probe_that_takes_the_ramp_is_followed():
    trips, _, _ = match([(0, 2000, 0), (60, 3300, -72), (90, 3480, -115), (120, 3700, -72)])
    assert list(trips.road) == ["off", "off", "on"]


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.integers(0, 10_000), st.sampled_from([5, 30, 60]))
def test_jitter_in_a_queue_never_reverses(seed, every_s):
    noise = np.random.default_rng(seed).normal(0, 8, (900, 2))
    trips, _, _ = match([(t, 2500 + t + noise[t, 0], noise[t, 1]) for t in range(0, 900, every_s)])
    assert "west" not in set(trips.road)
    assert trips.kmh.between(0, 12).all()
    assert np.average(trips.kmh, weights=trips.duration_s) == pytest.approx(3.6, rel=0.2)


@pytest.mark.parametrize("stay_s", [200, 1500])
def test_a_parked_probe_is_no_jam(stay_s):
    noise = np.random.default_rng(1).normal(0, 8, (2000, 2))
    parked = [(t, 1900 + noise[t, 0], -30 + noise[t, 1], 0) for t in range(120, 120 + stay_s, 60)]
    left_s = parked[-1][0]
    away = [(left_s + 60, 2300, 0, 90), (left_s + 120, 3800, 0, 90)]
    trips, speeds, fates = match([(0, 100, 0, 90), (60, 1600, 0, 90), *parked, *away])
    assert trips.kmh.to_numpy() == pytest.approx([90, 90], abs=1)
    assert set(speeds.value) == {90}
    assert fates["the probe was parked"] == len(parked)


def test_a_standstill_among_slow_probes_is_reported_at_once():
    crawling = [(t, 1000 + 3 * t, 0, 11) for t in range(0, 120, 30)]
    _, speeds, _ = match(crawling, [(70, 1000, 0, 20), (100, 1150, 0, 0)], surveyed=True)
    assert speeds[speeds.value == 0].told_s.tolist() == [120]


def test_close_fixes_with_speeds_are_not_counted_twice():
    trips, speeds, _ = match([(t, 20 * t, 0, 70) for t in (0, 30, 60, 140)], surveyed=True)
    assert list(speeds.offset_m) == [0, 600, 1200, 2800]
    assert list(trips.duration_s) == [80]


def test_pseudonyms_and_restarts_change_nothing():
    probes = [[(t + n, 300 * n + (5 + 7 * n) * t, 3 * n) for t in range(0, 400, 70)] for n in range(3)]
    pd.testing.assert_frame_equal(
        match(*probes, devices=[1, 2, 3])[0], match(*probes, devices=[9, -4, 0], restarting=True)[0]
    )
