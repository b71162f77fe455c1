"""Where to put readers: set covers over the links of the likely paths."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from roadfuse.networks.arrays import Array

Way = Sequence[int]
ROUNDS = 200  # of adding the pairs of paths that a trial layout confuses


@dataclass(frozen=True)
class Placement:
    """The links that get a new reader. It is not `optimal` where the solver ran out of time."""

    links: tuple[int, ...]
    optimal: bool


def cover(ways: Sequence[Way], existing: Collection[int], allowed: Collection[int], limit_s: float) -> Placement:
    """The fewest new readers that put one on every path that can have one."""
    return _hit([set(way) for way in ways], existing, allowed, limit_s)


def best_for_budget(
    ways: Sequence[Way], flows: Array, budget: int, existing: Collection[int], allowed: Collection[int], limit_s: float
) -> Placement:
    """At most `budget` new readers that see the most flow, and no more of them than that takes."""
    unseen = [
        (set(way) & set(allowed), flow) for way, flow in zip(ways, flows, strict=True) if not set(way) & set(existing)
    ]
    links, incidence = _incidence([links for links, _ in unseen])
    if not links:
        return Placement((), True)
    gains = np.array([flow for _, flow in unseen], float)
    gains = gains / max(gains.mean(), 1e-300) + 1e-3  # a path without flow is still worth a spare reader
    is_reader = np.append(np.ones(len(links)), np.zeros(len(gains)))
    seen_if_read = LinearConstraint(sparse.hstack([incidence, -sparse.eye_array(len(gains))]), lb=0)
    cost = np.append(np.full(len(links), 1e-4), -gains)
    return _solved(cost, is_reader, [seen_if_read, LinearConstraint(is_reader, ub=budget)], links, limit_s)


def tell_apart(
    ways: Sequence[Way], labels: Sequence[object], existing: Collection[int], allowed: Collection[int], limit_s: float
) -> Placement:
    """The fewest new readers with which every path is seen, and paths of different `labels` pass different readers.

    There is a constraint for each two paths, but few bind: only those that a trial layout breaks are added.
    """
    sets = [frozenset(way) for way in ways]
    wanted, kept, optimal = list(sets), set(existing), True
    for _ in range(ROUNDS):
        trial = _hit(wanted, kept, allowed, limit_s / 4)
        if not trial.optimal:  # too hard to prove: keep these readers, and only add to them
            kept, optimal = kept | set(trial.links), False
        readers = kept | set(trial.links)
        differences = [
            sets[first] ^ sets[second]
            for group in confused(ways, readers)
            for first, second in pairwise(group)
            if labels[first] != labels[second]
        ]
        if not (broken := [links for links in differences if not links.isdisjoint(allowed)]):
            break
        wanted += broken
    if optimal and not broken:
        return Placement(trial.links, True)
    # A cordon tells all pairs apart, and may do so with fewer readers than a search that was cut short.
    cordon = {link for way in map(tuple, ways) for link in (way[0], way[-1]) if link in allowed}
    layouts = (_pruned(sets, labels, set(existing), each - set(existing)) for each in (readers, cordon))
    return Placement(min(layouts, key=lambda layout: (layout[0], len(layout[1])))[1], False)


def _pruned(
    sets: Sequence[frozenset[int]], labels: Sequence[object], existing: set[int], new: set[int]
) -> tuple[int, tuple[int, ...]]:
    """The paths that a layout misses or confuses, and its new readers less those that change nothing about that."""

    def failures(readers: set[int]) -> int:
        seen = defaultdict(list)
        for links, label in zip(sets, labels, strict=True):
            seen[links & readers].append(label)
        return sum(len(group) for links, group in seen.items() if not links or len(set(group)) > 1)

    least = failures(existing | new)
    for link in sorted(new):
        if failures(existing | (new - {link})) <= least:
            new = new - {link}
    return least, tuple(sorted(new))


def confused(ways: Sequence[Way], readers: Collection[int]) -> list[list[int]]:
    """The groups of two or more paths that pass the same readers."""
    groups = defaultdict(list)
    for index, way in enumerate(ways):
        groups[frozenset(link for link in way if link in readers)].append(index)
    return [group for group in groups.values() if len(group) > 1]


def _hit(
    sets: Sequence[Collection[int]], existing: Collection[int], allowed: Collection[int], limit_s: float
) -> Placement:
    have, may = set(existing), set(allowed)
    open_sets = {frozenset(may.intersection(links)) for links in sets if have.isdisjoint(links)} - {frozenset()}
    links, incidence = _incidence(sorted(open_sets, key=sorted))
    if not links:
        return Placement((), True)
    return _solved(np.ones(len(links)), np.ones(len(links)), [LinearConstraint(incidence, lb=1)], links, limit_s)


def _incidence(sets: Sequence[Collection[int]]) -> tuple[list[int], sparse.csr_array]:
    links = sorted({link for each in sets for link in each})
    columns = np.searchsorted(links, [link for each in sets for link in sorted(each)])
    edges = np.cumsum([0, *map(len, sets)])
    return links, sparse.csr_array((np.ones(len(columns)), columns, edges), (len(sets), len(links)))


def _solved(
    cost: Array, whole: Array, constraints: list[LinearConstraint], links: list[int], limit_s: float
) -> Placement:
    options = {"time_limit": limit_s, "mip_rel_gap": 1e-9}
    found = milp(cost, integrality=whole, bounds=Bounds(0, 1), constraints=constraints, options=options)
    if found.x is None:
        raise TimeoutError("no layout was found in the time allowed; raise --time-limit")
    return Placement(tuple(np.array(links)[found.x[: len(links)] > 0.5].tolist()), found.status == 0)
