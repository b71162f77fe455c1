from itertools import combinations

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from roadfuse.networks.placement import best_for_budget, confused, cover, tell_apart

A, B, C, D = LINKS = range(4)
WAYS, FLOWS = [(A, B), (B, C), (C, D)], np.array([10, 20, 30])


def test_the_least_cover_has_two_readers_and_the_best_single_one_sees_fifty():
    assert len(cover(WAYS, (), LINKS, 10).links) == 2
    assert best_for_budget(WAYS, FLOWS, 1, (), LINKS, 10).links == (C,)


def test_existing_readers_are_kept_and_a_budget_is_not_wasted():
    assert cover(WAYS, [A], LINKS, 10).links == (C,)
    assert len(best_for_budget(WAYS, FLOWS, 4, [C], LINKS, 10).links) == 1
    assert best_for_budget(WAYS, FLOWS, 0, (), LINKS, 10).links == ()


def test_a_cover_need_not_tell_paths_apart():
    assert confused(WAYS, {A, C}) == [[1, 2]]
    assert tell_apart(WAYS, range(3), (), LINKS, 10).links == (B, C)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.frozensets(st.integers(0, 5), min_size=1), min_size=1, max_size=8, unique=True), st.integers(2, 8))
def test_telling_apart_takes_as_few_readers_as_a_search_of_all_layouts(ways, kinds):
    labels = [index % kinds for index in range(len(ways))]

    def works(readers):
        mixed = any(len({labels[index] for index in group}) > 1 for group in confused(ways, readers))
        return not mixed and all(way & set(readers) for way in ways)

    found = tell_apart(ways, labels, (), range(6), 10)
    assert found.optimal
    assert works(found.links)
    assert not any(map(works, combinations(range(6), len(found.links) - 1)))
