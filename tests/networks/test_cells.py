import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.roads import cells_of, conditions, interchange, model_on, network

from roadfuse.networks.corridors import Corridors
from roadfuse.networks.errors import InputError
from roadfuse.networks.network import Network, Place


def test_the_main_road_carries_on_through_junctions():
    net = interchange()
    chains = [[net.links[link].id for link in chain] for chain in Corridors(net).links]
    assert chains == [["ab", "bc", "cd", "de", "ef"], ["xy"], ["eg"], ["pb"], ["dq"]]


def test_a_ring_road_is_one_corridor_that_feeds_itself():
    cells = cells_of(network(("a", "b", 1000, 2), ("b", "c", 1000, 2), ("c", "a", 1000, 2)), 100)
    ways = cells.connections
    assert (len(cells), len(ways.source), len(ways.entries), len(ways.exits)) == (30, 30, 0, 0)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.floats(0.5, 3000), min_size=1, max_size=8), st.floats(40, 500))
def test_pieces_cover_every_link_once(lengths_m, cell_m):
    net = network(*((f"n{n}", f"n{n + 1}", metres, 2) for n, metres in enumerate(lengths_m)))
    cells = cells_of(net, cell_m)
    pieces = cells.pieces
    assert np.bincount(pieces.link, pieces.end_m - pieces.start_m) == pytest.approx(lengths_m)
    assert (pieces.end_m > pieces.start_m).all()
    assert list(np.unique(pieces.cell)) == list(range(len(cells)))


def test_a_five_metre_link_neither_shrinks_the_step_nor_throttles_the_flow():
    plain = cells_of(network(("a", "b", 2005, 3)), 120)
    broken = cells_of(network(("a", "b", 1000, 3), ("b", "c", 5, 1), ("c", "d", 1000, 3)), 120)
    model = model_on(broken, "ctm-v")
    assert model.longest_step_s == model_on(plain, "ctm-v").longest_step_s
    given = conditions(broken, 100, 30, 2400, inflow_vph=6000)
    settled = model.advance(np.zeros((1, len(broken), 1)), given, 3, 200).states
    assert model.advance(settled, given, 3, 1).flow_vph[-1, 0] == pytest.approx(6000)


def test_a_short_ramp_keeps_the_step():
    assert cells_of(interchange(), 120).length_m.min() == 90


def test_a_path_is_laid_onto_cells():
    net = interchange()
    cells = cells_of(net, 100)
    crossed, metres = cells.between(Place(net.index["pb"], 150), Place(net.index["dq"], 30))
    assert metres.sum() == pytest.approx(250 + 5 + 1200 + 30)
    assert cells.is_ramp[crossed[[0, -1]]].all()
    assert not len(cells.between(Place(net.index["cd"], 0), Place(net.index["ab"], 0))[0])


def test_carriageways_do_not_reach_each_other():
    cells = cells_of(interchange(), 100)
    rows, columns = cells.distances(10_000).nonzero()
    assert ((cells.corridor[rows] == 1) == (cells.corridor[columns] == 1)).all()


def test_a_route_must_join_up():
    with pytest.raises(InputError, match="'cd' does not follow link 'ab'"):
        interchange().route(["ab", "cd"])


def test_a_network_survives_plain_values():
    assert Network.from_dict(interchange().to_dict()).links == interchange().links
