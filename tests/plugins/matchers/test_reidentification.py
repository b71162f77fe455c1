import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from roadfuse.core import checkpoint
from roadfuse.core.config import Deployment
from roadfuse.core.ledger import Ledger
from roadfuse.core.measurements import Measurements, Sightings, Traversals
from roadfuse.core.passages import Passages
from roadfuse.core.registry import Registry
from roadfuse.core.site import Site
from roadfuse.networks.network import Link, Network, Node
from roadfuse.plugins.matchers.reidentification_filter import Ladder

A, B, C = range(3)  # readers 1 km apart; at 90 km/h a kilometre takes 40 s


def matcher():
    network = Network([Node("a", 0, 0), Node("b", 0.02, 0)], [Link("road", "a", "b", 2000, 2, 100)])
    sensors = pd.DataFrame({"sensor_id": list("ABC"), "link_id": "road", "offset_m": [0.0, 1000.0, 2000.0]})
    site = Site(Deployment(name="test", network={}, state={}), network, sensors, Registry(), 0.0)
    return site.plugin("matcher", "reidentification", site, Ledger())


def match(rows, restart=False):
    """Rows are (device, reader, time). Gives the traversals, and the number of rows by fate."""
    device, sensor, time_s = np.array(rows, float).T
    working, found = matcher(), []
    ledger = working.ledger
    seen = Sightings.of(row=ledger.open("readers", sensor, time_s), device=device, sensor=sensor, time_s=time_s)
    for end_s in np.arange(60, time_s.max() + 61, 60):
        batch = seen[(seen.time_s >= end_s - 60) & (seen.time_s < end_s)].ordered()
        found.append(working.match(Measurements(sightings=batch), end_s).traversals)
        if restart:
            saved, working = checkpoint.save(working), matcher()
            working.ledger = ledger
            checkpoint.restore(working, saved)
    return pd.DataFrame(vars(Traversals.join(found))), ledger.table().groupby("fate").rows.sum().to_dict()


def traffic(took_s=lambda left_s: 40, readers=(A, B), until_s=1200):
    return [(left, at, left + at * took_s(left)) for left in range(0, until_s, 10) for at in readers]


def test_the_ladder_follows_the_minute_means_down_and_up():
    ladder, least = Ladder.under(120, 0), []
    for minute, mean_kmh in enumerate([100, 78, 55, 35, 15, 25, 45, 100, 100]):
        ladder.follow(mean_kmh, 60 * minute)
        least.append(ladder.least_kmh(60 * minute))
    assert least == [70, 50, 30, 10, 5, 10, 30, 50, 70]
    assert ladder.least_kmh(480 + 121) == 5
    assert Ladder.under(50, 0).least_kmh(0) == 30


def test_repeated_sightings_are_one_passage_at_their_mean_time():
    found, fates = match([(1, A, 0), (1, A, 2), (1, A, 4), (1, B, 40), (1, B, 46)])
    assert found[["time_s", "duration_s", "samples"]].to_numpy().tolist() == [[2, 41, 1]]
    assert fates == {"used": 5}


def test_readers_whose_ranges_overlap_give_one_passage_each():
    passages = Passages.of(Sightings.of(device=1, sensor=[A, B, A, B, A], time_s=[0, 2, 4, 6, 500]))
    assert list(zip(passages.sensor, passages.time_s, strict=True)) == [(A, 2), (B, 4), (A, 500)]


@pytest.mark.parametrize("readers", [(A, B), (A, C)], ids=["next reader", "one reader missed"])
def test_a_stop_for_fuel_is_rejected(readers):
    found, fates = match([*traffic(readers=(A, B, C)), (5000, readers[0], 305), (5000, readers[1], 705)])
    assert set(found.duration_s) == {40}
    assert fates["outlier"] == 2


def test_a_cloned_id_is_rejected():
    found, fates = match([*traffic(), (5000, A, 305), (5000, C, 310), (5001, C, 400), (5001, A, 440)])
    assert set(found.duration_s) == {40}
    assert (fates["outlier"], fates["unmatched"]) == (2, 2)


@pytest.mark.parametrize("jam_s", [90, 150, 600])
def test_a_sudden_jam_is_not(jam_s):
    found, fates = match(traffic(lambda left_s: 40 if left_s < 600 else jam_s))
    assert found.duration_s.iloc[-1] == jam_s
    assert found[found.duration_s == jam_s].eval("time_s + duration_s").min() < 600 + jam_s + 60
    assert fates.get("outlier", 0) <= 6


def test_a_stop_within_a_jam_is_rejected():
    found, fates = match([*traffic(lambda _: 200, until_s=1800), (5000, A, 605), (5000, B, 1205)])
    assert found.duration_s.max() == 200
    assert found.samples.sum() >= 175
    assert fates["outlier"] >= 2


def test_a_checkpoint_after_each_interval_changes_nothing():
    rows = traffic(lambda left_s: 40 + left_s // 5, readers=(A, B, C))
    pd.testing.assert_frame_equal(match(rows)[0], match(rows, restart=True)[0])


@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.integers(0, 6), st.integers(A, C), st.integers(0, 400)), min_size=1, max_size=40, unique=True)
)
def test_pseudonyms_and_the_order_of_rows_change_nothing(rows):
    found, fates = match(rows)
    again, fates_again = match([(-977 * device, *rest) for device, *rest in reversed(rows)])
    pd.testing.assert_frame_equal(found, again)
    assert fates == fates_again
    assert sum(fates.values()) == len(rows)
