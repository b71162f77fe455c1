"""OD estimation against the clock, on one thread: python tests/benchmarks/od.py"""

import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
from filterpy.kalman import KalmanFilter
from filters import cpu_s
from scipy import sparse
from threadpoolctl import threadpool_limits

from roadfuse.networks.paths import Zones, likely_paths
from roadfuse.plugins.od.lag_filter import LagFilter

PATHS, BLOCKS, READERS, ORIGINS = 358, 11, 48, 12  # the urban paper's size
STEPS = 5  # in turns, and the median counts: each step costs the same


def path_flow_filter():
    """CPU seconds a step, ours and FilterPy's. They must agree from a full covariance on."""
    random, size = np.random.default_rng(0), PATHS * BLOCKS
    noise, ours = np.diag(random.uniform(0.5, 2, PATHS)), LagFilter(PATHS, BLOCKS - 1)

    def measurements():
        passes = sparse.random_array((READERS, size), density=0.025, rng=random)  # 4 readers a path, at 3 lags each
        entries = sparse.csr_array((np.ones(PATHS), (np.arange(PATHS) % ORIGINS, np.arange(PATHS))), (ORIGINS, size))
        return sparse.vstack([passes, entries], format="csr"), random.normal(size=READERS + ORIGINS)

    def step(rows, measured):
        ours.predict([0.9], noise)
        ours.update(rows, measured, np.ones(len(measured)))

    for _ in range(BLOCKS):  # so that every lag is filled
        step(*measurements())
    theirs, shift = KalmanFilter(size, READERS + ORIGINS), np.eye(BLOCKS, k=-1)
    shift[0, 0] = 0.9
    theirs.F, theirs.Q, theirs.x = np.kron(shift, np.eye(PATHS)), np.zeros((size, size)), ours.state.reshape(-1, 1)
    theirs.Q[:PATHS, :PATHS] = noise
    theirs.P = np.roll(np.tril(ours._covariance) + np.tril(ours._covariance, -1).T, -ours._newest * PATHS, axis=(0, 1))

    def their_step(rows, measured):
        theirs.predict()
        theirs.update(measured[:, None], H=rows.toarray())

    work = [measurements() for _ in range(STEPS)]
    ours_s, theirs_s = np.median([[cpu_s(partial(side, *each)) for side in (step, their_step)] for each in work], 0)
    np.testing.assert_allclose(ours.state.ravel(), theirs.x.ravel(), atol=1e-8)
    np.testing.assert_allclose(ours.covariance(0), theirs.P[:PATHS, :PATHS], atol=1e-8)
    return ours_s, theirs_s


def city(minutes=60):
    """The paths at the start, and how many times faster than real time the default runs, path set included."""
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from support.town import grid, simulate

    network = grid(8, [f"z{number}" for number in range(26)])
    zones = Zones(network)
    paths = likely_paths(zones, zones.free_s, 12, np.random.default_rng(1))
    day = simulate(network, minutes=minutes, vph=20, paths=paths, every=3)
    simulate(minutes=3).run()  # so that kernels are compiled
    began = time.process_time()
    loop = day.loop()
    count = len(loop.lanes[0].task.tracker.layout.paths)
    for name, rows in day.feeds.items():
        loop.add(name, rows)
    for _ in loop.finish(day.end_s):
        pass
    return count, 60 * minutes / (time.process_time() - began)


def measure():
    """(name, our figure, the rival's figure or None, target, holds)"""
    with threadpool_limits(1):
        (ours_s, theirs_s), (paths, speed) = path_flow_filter(), city()
    return [
        (
            "OD path-flow filter, 358 paths x 11 lags (s a step)",
            ours_s,
            theirs_s,
            "100 x FilterPy",
            theirs_s >= 100 * ours_s,
        ),
        (
            f"OD with {paths} paths (x real time)",
            speed,
            None,
            "10 x real time, 5,000 paths",
            paths >= 5000 and speed >= 10,
        ),
    ]


if __name__ == "__main__":
    for name, ours, theirs, target, holds in measure():
        rival = "" if theirs is None else f" against {theirs:.3g} ({theirs / ours:.0f} x)"
        print("ok   " if holds else "SHORT", f"{name}: {ours:.3g}{rival}; target {target}")
