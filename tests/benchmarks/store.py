"""Loading against a bare bulk insert, and the memory and report of long runs: `python tests/benchmarks/store.py`."""

import os
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))
os.environ.setdefault("ROADFUSE_KEY", "a key for benchmarks")

from support import synthetic
from support.command import PROGRAM

from roadfuse.db import runs
from roadfuse.db.store import Store
from roadfuse.runs.loading import load_feed, open_sources
from roadfuse.runs.setup import Setup

DAY_MINUTES = 1440


def cpu_s(work, config):
    began = time.process_time()
    work(config)
    return time.process_time() - began


def loading(folder):
    """A million rows of each kind, into SQLite."""
    setup = Setup.read(synthetic.build(folder, km=100, minutes=10_000, devices_per_min=50).path)

    def bare(config):
        table = pd.read_csv(folder / config.path)
        table["time"] = pd.to_datetime(table.time, format="ISO8601").astype("int64")
        with closing(sqlite3.connect(folder / "bare.db")) as connection, connection:
            connection.execute(f"CREATE TABLE {config.name} ({', '.join(table)})")
            rows = zip(*(table[name].tolist() for name in table), strict=True)
            connection.executemany(f"INSERT INTO {config.name} VALUES ({', '.join('?' * table.shape[1])})", rows)

    def ours(config):
        receipt = load_feed(store, run_id, sources[config.name], config.path, setup.inputs.feed(config))
        assert receipt.rows_stored > 990_000

    with Store(folder / "store.db", create=True) as store:
        run_id = runs.create_run(store, setup.deployment, setup.network, setup.sensors, {})
        sources = open_sources(store, setup.deployment, setup.registry)
        for config in setup.deployment.sources:
            bare_s, ours_s = cpu_s(bare, config), cpu_s(ours, config)
            print(f"a million rows of {config.name}: {ours_s:.1f} s, {ours_s / bare_s:.1f} x bare (target 5)")


def whole_run(folder, **size):
    """The command's CPU time in seconds, and its peak memory in MB."""
    case = synthetic.build(folder, **size)
    # A child's peak starts at its parent's size, so a small parent comes between.
    meter = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "used = resource.getrusage(resource.RUSAGE_CHILDREN);"
        "print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1e3)"
    )
    command = [PROGRAM, "run", case.path, "--out", folder / "out", "--db", folder / "store.db"]
    return map(float, subprocess.check_output([sys.executable, "-c", meter, *command]).split())


def days(folder):
    (one_s, one_mb), (ten_s, ten_mb) = (whole_run(folder / f"{n}", km=10, minutes=n * DAY_MINUTES) for n in (1, 10))
    print(f"10 km, one day: {one_s:.0f} s, {one_mb:.0f} MB; ten days: {ten_s:.0f} s, {ten_mb:.0f} MB")
    print(f"ten times the days: {ten_s / one_s:.1f} x the time (target 12), {ten_mb / one_mb:.2f} x the memory (1.5)")


def report(folder):
    took_s, peak_mb = whole_run(folder, km=100, minutes=DAY_MINUTES, state={"interval_s": 30})
    page_mb = (folder / "out/report.html").stat().st_size / 1e6
    print(f"100 km, one day at 30 s: {took_s:.0f} s, {peak_mb:.0f} MB; the report is {page_mb:.1f} MB (target 15)")


def main(names=()):
    for benchmark in (loading, days, report):
        if not names or benchmark.__name__ in names:
            with tempfile.TemporaryDirectory() as folder:
                benchmark(Path(folder))


if __name__ == "__main__":
    main(sys.argv[1:])
