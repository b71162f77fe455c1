import numpy as np
from support.roads import cells_of, network

from roadfuse.networks.arrays import remembering


def test_a_result_is_remembered_by_the_arguments_content():
    calls = []
    total = remembering(lambda values, more: calls.append(more) or values.sum() + more)
    values = np.arange(3)
    assert [total(values, 1), total(values.copy(), 1), total(values, 2)] == [4, 4, 5]
    values[0] = 10
    assert total(values, 1) == 14
    assert calls == [1, 2, 1]


def test_a_caller_may_change_the_cells_it_was_given():
    cells, links, offsets_m = cells_of(network(("a", "b", 1000, 2)), 250), np.zeros(2, int), np.array([100.0, 900])
    cells.at(links, offsets_m)[:] = -1
    assert cells.at(links, offsets_m).tolist() == [0, 3]
    assert cells.at(0, 600) == 2
