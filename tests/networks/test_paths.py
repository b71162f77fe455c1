from itertools import pairwise

import numpy as np
import pytest
from support.town import grid

from roadfuse.networks.equilibrium import equilibrium
from roadfuse.networks.errors import InputError
from roadfuse.networks.network import Link, Network, Node
from roadfuse.networks.paths import Zones, likely_paths, path_of, shortest_paths

FINDERS = {
    "shortest": lambda zones: shortest_paths(zones, 6),
    "likely": lambda zones: likely_paths(zones, zones.free_s, 6, np.random.default_rng(0)),
    "equilibrium": lambda zones: equilibrium(zones, dict.fromkeys(zones.pairs(), np.array([90.0])), 900).paths,
}


def two_roads(facility="freeway"):
    """From A to B in 60 s by a road that takes 1000 veh/h, or in 120 s by a wide one past zone C."""
    nodes = [Node("a", 0, 0, "A"), Node("b", 0.01, 0, "B"), Node("c", 0, 0.01, "C")]
    short = Link("short", "a", "b", 1000, 1, 60, capacity_vphpl=1000)
    return Network(
        nodes, [short, Link("long1", "a", "c", 1000, 9, 60, facility), Link("long2", "c", "b", 1000, 9, 60, facility)]
    )


@pytest.mark.parametrize("find", FINDERS.values(), ids=FINDERS)
def test_paths_keep_to_the_allowed_turns_and_shares_add_up(find):
    only_straight_on = [("n0_1-n1_1", "n1_1-n2_1"), ("n1_0-n1_1", "n1_1-n1_2")]
    network = grid(movements=only_straight_on)
    paths, totals = find(Zones(network)), {}
    for path in paths:
        ids = [network.links[link].id for link in path.links]
        assert (ids[0], ids[-1]) == (f"in-{path.origin}", f"out-{path.destination}")
        assert all(turn in only_straight_on for turn in pairwise(ids) if turn[0].endswith("-n1_1"))
        assert path_of(network, ids).links == path.links
        totals[path.pair] = totals.get(path.pair, 0) + path.share
    assert list(totals.values()) == pytest.approx([1] * 12)


def test_opposite_corners_have_six_equally_short_paths():
    paths = [path for path in shortest_paths(Zones(grid()), 10) if path.pair == ("007", "NA")]
    shares = [path.share / paths[0].share for path in paths]
    assert shares == pytest.approx([1] * 6 + [np.exp(-8 * 0.4)] * 4)  # the next are 2800 m against 2000 m


def test_one_way_streets_limit_the_pairs():
    assert Zones(two_roads()).pairs() == [("A", "B"), ("A", "C"), ("C", "B")]


@pytest.mark.parametrize(("facility", "ways"), [("freeway", 2), ("centroid_connector", 1)])
def test_no_trip_passes_through_a_centroid(facility, ways):
    paths = FINDERS["likely"](Zones(two_roads(facility)))
    assert sum(path.pair == ("A", "B") for path in paths) == ways


def test_a_network_without_zones_is_refused():
    with pytest.raises(InputError, match="zone_id"):
        Zones(Network([Node("a", 0, 0), Node("b", 0, 1)], [Link("ab", "a", "b", 100, 1, 50)])).pairs()


@pytest.mark.parametrize(("demand_vph", "on_short"), [(800, 1.0), (2000, 0.5), (4000, 0.25)])
def test_in_equilibrium_the_short_road_fills_to_its_capacity(demand_vph, on_short):
    network = two_roads()
    found = equilibrium(Zones(network), {("A", "B"): np.full(12, demand_vph / 12)}, 300, gap=0.01, iterations=200)
    short = next(path for path in found.paths if path.links == (network.index["short"],))
    assert short.share == pytest.approx(on_short, abs=0.04)
    assert found.gap < 0.05


def test_the_gap_is_large_before_anyone_has_moved():
    # All 2000 veh/h queue: leaving at 150 s takes 60 + 150 s, against 120 s on the other road.
    found = equilibrium(Zones(two_roads()), {("A", "B"): np.array([2000 / 12])}, 300, iterations=1)
    assert found.gap == pytest.approx(210 / 120 - 1)
