"""The whole command, with reading, storing and the report, on simulated freeways with measurements every 30 s.

Where only some hours are run, a day's time is the straight line through that run and one of a few minutes.
The machine's speed drifts, so the two sides of a ratio take turns, and their medians count.
"""

import filecmp
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

import filters
import freeway
import numpy as np
import page
from support.command import PROGRAM
from table import Row, at_most
from threadpoolctl import threadpool_limits

DAY_H, DAY_S = 24, 86400
TURNS, RIVAL_MIN = 3, 60
BRIEF_H = 0.05  # nearly all of such a run is the cost of starting and of the report
SLICE_FROM_H = 7  # slices hold the morning's queues
EKF = ("--set", "state.model=metanet", "--set", "state.filter=ekf")
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
COUNT_COMPILING = """
import sys
from numba.core import event
from roadfuse.cli import main
with event.install_recorder("numba:compile") as compiled:
    try:
        main(sys.argv[1:])
    finally:
        print(len(compiled.buffer) // 2)
"""


class Road(NamedTuple):
    km: int
    sensors: int
    roads: int = 1


class Used(NamedTuple):
    wall_s: float = 0
    cpu_s: float = 0
    workers_cpu_s: float = 0
    peak_mb: float = 0


CORRIDOR, REGION = Road(100, 80), Road(100, 100, roads=10)
scratch = cache(tempfile.TemporaryDirectory)


def new_folder():
    return Path(tempfile.mkdtemp(dir=scratch().name))


@cache
def deployment(road, hours):
    return freeway.deployment(new_folder(), road.km, road.sensors, hours, SLICE_FROM_H * (hours < DAY_H), road.roads)


def last_line(program, road, hours, options, out):
    command = [sys.executable, *program, "run", deployment(road, hours), "--out", out, "--db", out / "s.db", *options]
    return json.loads(subprocess.check_output(command, env=os.environ | ONE_THREAD).splitlines()[-1])


def compiled(*options):
    """How many kernels a small run in a new process compiles."""
    return last_line(["-c", COUNT_COMPILING], Road(10, 8), 0.25, options, new_folder())


warm = cache(compiled)


@cache
def results(*_run):
    """The folder with the files of such a run's latest turn."""
    return new_folder()


def run(road, hours, *options):
    warm(*(EKF if options == EKF else ()))
    out = results(road, hours, *options)
    shutil.rmtree(out)
    out.mkdir()
    return Used(**last_line([Path(__file__).with_name("meter.py")], road, hours, options, out))


def a_day(road, hours, *options):
    """The times are a day's. The memory is that of the hours that were run."""
    used = run(road, hours, *options)
    if hours == DAY_H:
        return used
    more = np.subtract(used, run(road, BRIEF_H, *options)) * (DAY_H - hours) / (hours - BRIEF_H)
    return Used(*(used + more))._replace(peak_mb=used.peak_mb)


def medians(quick, *sides):
    """Each side is a function and its arguments."""
    turns = [[function(*arguments) for function, *arguments in sides] for _ in range(1 if quick else TURNS)]
    return [Used(*side) for side in np.median(turns, axis=0)]


def filterpy_day():
    with threadpool_limits(1):
        return Used(cpu_s=filters.DAY_MIN * filters.filterpy_ekf_s(minutes=RIVAL_MIN))


def timed(hours):
    return "" if hours == DAY_H else f"{hours:g} h"


def day(quick):
    hours = 2 if quick else DAY_H
    defaults, rival, ekf = medians(quick, (a_day, CORRIDOR, hours), (filterpy_day,), (a_day, CORRIDOR, hours, *EKF))
    for name, ours in (("defaults", defaults), ("metanet + ekf", ekf)):
        work = f"A day of 100 km, 80 detectors, {name}; FilterPy's EKF (s)"
        slices = f"{timed(hours)} (rival: {RIVAL_MIN} min)".strip()
        yield Row(work, ours.cpu_s, rival.cpu_s, "3 x", 3 * ours.cpu_s <= rival.cpu_s, timed=slices)
    report = results(CORRIDOR, hours) / "report.html"
    page_mb, opening_s = report.stat().st_size / 1e6, page.opening_s(report)
    yield Row("Its report (MB)", page_mb, None, "under 15", page_mb < 15, timed=timed(hours))
    yield Row("Its report, until it answers (clock s)", opening_s, None, "under 1", opening_s < 1, timed=timed(hours))


def growth(quick):
    hours, base_h = (0.5, 2) if quick else (2, DAY_H)
    roads = {"road": Road(1000, 80), "sensors": Road(100, 800), "road and sensors": Road(1000, 800)}
    *larger, base = medians(quick, *((a_day, road, hours) for road in roads.values()), (a_day, CORRIDOR, base_h))
    for name, used in zip(roads, larger, strict=True):
        yield at_most(f"Ten times the {name}; that day (s)", used.cpu_s, base.cpu_s, 12, timed(hours))


def days(quick):
    hours = DAY_H / 10 if quick else DAY_H
    one, ten = medians(quick, (run, Road(10, 8), hours), (run, Road(10, 8), 10 * hours))
    slices = "24 h against 2.4 h" if quick else ""
    yield at_most("Ten days of 10 km; one day (s)", ten.cpu_s, one.cpu_s, 12, slices)
    yield at_most("Ten days of 10 km; one day (MB)", ten.peak_mb, one.peak_mb, 1.5, slices)


def region(quick):
    for name, road, hours in (
        ("ten roads", REGION, 1 if quick else 4),
        ("one road", Road(1000, 1000), 0.5 if quick else 2),
    ):
        work, (_, taken_s, _, peak_mb) = f"1,000 km, 1,000 detectors, {name}", a_day(road, hours)
        yield Row(f"{work}; real time (s)", taken_s, DAY_S, "50 x", 50 * taken_s <= DAY_S, timed=timed(hours))
        yield Row(f"{work} (MB)", peak_mb, None, "under 2,000", peak_mb < 2000, timed=timed(hours))


def workers(quick):
    """By the clock, which needs two idle cores; and by CPU time, as the command's own and half of its workers'."""
    hours = 1 if quick else 4
    alone, shared = (REGION, hours), (REGION, hours, "--workers", "2")
    one, two = medians(quick, (a_day, *alone), (a_day, *shared))
    files = [path.name for path in results(*alone).glob("*.csv")]
    same, *_ = filecmp.cmpfiles(results(*alone), results(*shared), files, shallow=False)
    assert same == files, "two workers gave other numbers than one"
    for name, of in (("clock", lambda used: used.wall_s), ("CPU", lambda used: used.cpu_s + used.workers_cpu_s / 2)):
        work = f"The ten roads, two workers; one, with the same files ({name} s)"
        yield Row(work, of(two), of(one), "1.6 x", of(one) >= 1.6 * of(two), timed=timed(hours))


def start(_quick):
    def help_s():
        began = time.perf_counter()
        subprocess.check_output([PROGRAM, "--help"])
        return time.perf_counter() - began

    best_s = min(help_s() for _ in range(5))
    yield Row("roadfuse --help, best of five (clock s)", best_s, None, "under 0.3", best_s < 0.3)
    warm()
    warm(*EKF)
    count = compiled() + compiled(*EKF)
    yield Row("Kernels that a second process compiles", count, None, "none", count == 0)
