"""Filters against FilterPy and plain NumPy, on one thread: python tests/benchmarks/filters.py

Ours runs through the product's loop, with observation models and result rows, but without screens, alarms and
refiners, which the rivals lack too. Measurements come every minute. Every side is timed on a slice of the day, since
each minute costs it the same. A shared machine's speed drifts by a half within seconds, so the sides take turns, and
each one's median counts. Each pair is also run on the same problem, and must give the same answer.
"""

import sys
import time
from collections import deque
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from filterpy import kalman
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy_rivals
from support.roads import conditions, network, site_of

from roadfuse.core.contracts.filter import Evidence
from roadfuse.core.loop import Loop

BARE = {"refiners": [], "screens": [], "interval_s": 60}
DAY_MIN, WARM_MIN, TIMED_MIN = 1440, 10, 240
STEPS = 12  # of 5 s in a minute


def cpu_s(work):
    began = time.process_time()
    work()
    return time.process_time() - began


def in_turns(rounds, *sides):
    """The median of what each side gives."""
    return np.median([[side() for side in sides] for _ in range(rounds)], axis=0)


def looped(km, detectors, lanes=3, **choices):
    """CPU seconds a minute through the loop, and the estimator as it then stands."""
    sensors = {f"L{n:03}": ("ab", (n + 0.5) * km * 1000 / detectors) for n in range(detectors)}
    loop = Loop(site_of(network(("a", "b", 1000 * km, lanes)), sensors, **BARE, **choices))
    random, minutes = np.random.default_rng(0), np.repeat(np.arange(WARM_MIN + TIMED_MIN), detectors)
    count = random.poisson(lanes * (18 + 8 * np.sin(minutes / 60))) * 1.0
    rows = {
        "sensor_id": list(sensors) * (WARM_MIN + TIMED_MIN),
        "time": 60.0 * minutes,
        "duration_s": 60.0,
        "count": count,
    }
    rows = pd.DataFrame(
        rows | {"speed_kmh": 100 - count / lanes / 2 + random.normal(0, 2, len(count)), "occupancy": np.nan}
    )
    first, rest = rows[minutes < WARM_MIN], rows[minutes >= WARM_MIN]

    def work(rows, until_min):
        loop.add("first", rows)
        deque(loop.advance(60 * until_min), maxlen=0)

    work(first, WARM_MIN)
    return cpu_s(lambda: work(rest, WARM_MIN + TIMED_MIN)) / TIMED_MIN, loop.lanes[0].task.estimator


def picking(rows, values, variance):
    return Evidence(values, np.full(len(rows), variance), lambda trail: trail(np.zeros_like(rows), rows))


def filterpy_ekf_s(size=516, measured=80, minutes=3):
    """FilterPy's bare EKF for a minute: twelve predictions and an update. Its cost does not depend on the values."""
    rival, seen = kalman.ExtendedKalmanFilter(size, measured), np.eye(size)[:measured]
    rival.F = 0.9 * np.eye(size) + 0.05 * np.eye(size, k=-1)

    def work():
        for _ in range(minutes):
            for _ in range(STEPS):
                rival.predict()
            rival.update(np.zeros((measured, 1)), lambda _: seen, lambda state: seen @ state)

    return cpu_s(work) / minutes


def metanet_ekf():
    five_second_steps = {"model": {"metanet": {"relaxation_s": 8.4}}}
    run = partial(looped, 78, 40, model="metanet", filter="ekf", cell_m=500, plugins=five_second_steps)
    estimator = run()[1]
    ours, size = estimator.filter, len(estimator.filter.mean)
    assert estimator.system.step_s == 5

    # The same answer, for a minute from where the run ended: FilterPy carries the outputs as further states.
    step, earlier = ours.linearise_step(), ours.covariance.copy()
    rival = kalman.KalmanFilter(len(step.values), 80)
    rival.F, rival.Q = np.zeros_like(rival.F), (step.by_noise @ step.by_noise.T).toarray()
    rival.F[:, :size], rival.P[:size, :size] = (
        step.by_state.toarray(),
        earlier + (step.before @ step.before.T).toarray(),
    )
    rival.predict()
    rival.x, rows = step.values.copy(), np.arange(0, 240, 3)
    rival.update(step.values[size + rows] + 0.02, R=0.001, H=np.eye(len(step.values))[size + rows])
    ours.predict()
    ours.update(picking(rows, step.values[size + rows] + 0.02, 0.001))
    np.testing.assert_allclose(ours.mean, rival.x[:size], atol=1e-6)
    np.testing.assert_allclose(
        ours.state().sd, np.minimum(np.sqrt(np.diag(rival.P))[:size], ours.system.widest_sd), atol=1e-6
    )
    ours_s, filterpy_s = in_turns(5, lambda: run()[0], partial(filterpy_ekf_s, size, minutes=10))
    return [(f"METANET + EKF, {size} states, 80 measured; FilterPy", ours_s, filterpy_s, 20)]


def same_update(sample, update, tolerance):
    """A rival's `update(members, rows, values, variance)` must move the members' mean as the filter's own does."""
    sample.predict()
    rows = np.arange(0, sample.ring.shape[1] // 2, max(sample.ring.shape[1] // 16, 1))
    outputs = sample.ring[sample.newest].astype(float)
    values, variance = outputs[rows].mean(axis=1) + 0.03, 0.01
    theirs = update(outputs.copy(), rows, values, variance).mean(axis=1)
    sample.update(replace(picking(rows, values, variance), locality=None))
    assert abs(theirs - outputs.mean(axis=1))[rows].max() > tolerance
    np.testing.assert_allclose(sample.outputs(0).mean[rows], theirs[rows], atol=tolerance)


def same_motion(model, step, step_s):
    """A rival's step must move a batch as the model's own does."""
    random, cells = np.random.default_rng(0), model.cells
    states = np.array([random.uniform(20, 200, (len(cells), 1)), random.uniform(20, 100, (len(cells), 1))])[
        : model.variables
    ]
    ours = model.advance(states, conditions(cells, 100, 25, 2000, inflow_vph=4000), step_s, 1).states
    np.testing.assert_allclose(step(states.copy(), cells.length_m[0] / 1000, step_s / 3600), ours, rtol=1e-6)


def ctm_enkf():
    run = partial(looped, 87.5, 40, cell_m=175, plugins={"filter": {"enkf": {"members": 100}}})
    estimator = run()[1]
    assert (len(estimator.cells), estimator.system.step_s) == (500, 5)
    random, rows = np.random.default_rng(0), np.arange(6, 486, 6)
    same_motion(estimator.system.model, numpy_rivals.ctm_step, 5)
    same_update(estimator.filter, lambda *given: numpy_rivals.ensemble_update(*given, random), 0.002)

    def filterpy_update(members, rows, values, variance):
        rival = kalman.EnsembleKalmanFilter(members[rows, 0], np.eye(len(rows)), len(rows), 1, 100, lambda x: x, None)
        rival.sigmas, rival.x = members[rows].T.copy(), members[rows].mean(axis=1)
        errors = random.normal(0, np.sqrt(variance), rival.sigmas.shape)  # centred, or chance alone would move the mean
        with patch.object(
            kalman.ensemble_kalman_filter, "multivariate_normal", lambda *_: errors - errors.mean(axis=0)
        ):
            rival.update(values, R=variance)
        members[rows] = rival.sigmas.T
        return members

    same_update(estimator.filter, filterpy_update, 0.002)

    def moved(member, _):
        return numpy_rivals.ctm_step(member[None, :, None], 0.175, 5 / 3600)[0, :, 0]

    rival = kalman.EnsembleKalmanFilter(np.full(500, 40.0), np.eye(500), 80, 5, 100, lambda member: member[rows], moved)

    def filterpy_minute():
        for _ in range(STEPS):
            rival.predict()
        rival.update(np.full(80, 40.0))

    def numpy_minutes(members):
        for _ in range(TIMED_MIN // 4):
            for _ in range(STEPS):
                members = numpy_rivals.ctm_step(members, 0.175, 5 / 3600) + 0.3 * random.standard_normal(members.shape)
            members = numpy_rivals.ensemble_update(members[0], rows, np.full(80, 40.0), 4.0, random)[None]

    def numpy_minute_s():
        return cpu_s(lambda: numpy_minutes(random.normal(40, 2, (1, 500, 100)))) / (TIMED_MIN // 4)

    ours_s, filterpy_s, numpy_s = in_turns(5, lambda: run()[0], lambda: cpu_s(filterpy_minute), numpy_minute_s)
    name = "CTM-v + EnKF, 500 cells, 100 members"
    return [(f"{name}; FilterPy", ours_s, filterpy_s, 200), (f"{name}; NumPy", ours_s, numpy_s, 3)]


def scm_particle():
    paper = {"filter": {"particle": {"members": 100, "least_effective": 0}}}
    run = partial(looped, 4, 8, model="scm", filter="particle", cell_m=500, plugins=paper)
    estimator, random = run()[1], np.random.default_rng(0)
    same_motion(estimator.system.model, numpy_rivals.scm_step, 10)
    same_update(
        estimator.filter, lambda *given: numpy_rivals.particle_update(*given, deepcopy(estimator.filter.rng)), 1e-4
    )

    def numpy_minutes(states):
        for _ in range(TIMED_MIN):
            for _ in range(6):
                states = numpy_rivals.scm_step(states, 0.5, 10 / 3600, random)
            flat = numpy_rivals.particle_update(
                states.reshape(16, -1), np.arange(16), np.repeat([45.0, 88], 8), 100.0, random
            )
            states = flat.reshape(states.shape)

    def numpy_minute_s():
        return cpu_s(lambda: numpy_minutes(np.array([np.full((8, 100), 45.0), np.full((8, 100), 88.0)]))) / TIMED_MIN

    ours_s, numpy_s = in_turns(25, lambda: run()[0], numpy_minute_s)
    return [("SCM + particle filter, 8 cells, 100 particles; NumPy", ours_s, numpy_s, 3)]


def measure():
    """Rows of (name, our CPU seconds a day, the rival's, target, whether it holds)."""
    with threadpool_limits(1):
        rows = [*metanet_ekf(), *ctm_enkf(), *scm_particle()]
    return [
        (name, DAY_MIN * ours, DAY_MIN * rival, f"{times} x", rival >= times * ours)
        for name, ours, rival, times in rows
    ]


if __name__ == "__main__":
    for name, ours, rival, target, holds in measure():
        print(
            "ok   " if holds else "SHORT",
            f"{name}: {ours:.1f} s against {rival:.1f} s a day = {rival / ours:.1f} x ({target})",
        )
