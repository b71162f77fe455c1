"""Rows a second over HTTP while estimating, and memory over a replayed week: `python tests/benchmarks/live.py`."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))
os.environ.setdefault("ROADFUSE_KEY", "a key for benchmarks")

from support import synthetic
from support.server import Server, batches


def throughput(folder):
    """Two hours of a busy 20 km road, whose readers each sight a passing device ten times, in one-minute batches."""
    case = synthetic.build(folder, km=20, minutes=120, devices_per_min=250)
    once = case.feeds["bluetooth"]
    case.feeds["bluetooth"] = pd.concat(once.assign(time=once.time + pd.Timedelta(seconds=n)) for n in range(10))
    bodies = [(source, synthetic.as_csv(rows), len(rows)) for source, rows in batches(case)]
    with Server(case, folder / "store.db") as server:

        def send(chosen):
            for source, body, _ in chosen:
                server.http.post(f"/sources/{source}", content=body).raise_for_status()

        send(bodies[:20])  # kernels are loaded
        server.settled()
        began, cpu_before_s = time.perf_counter(), cpu_s(server)
        send(bodies[20:])
        taken_s = time.perf_counter() - began
        server.settled()
        done_s, used_s = time.perf_counter() - began, cpu_s(server) - cpu_before_s
    rows = sum(count for *_, count in bodies[20:])
    print(f"{rows:,} rows in {len(bodies) - 20} batches: {rows / taken_s:,.0f} rows/s acknowledged (target 20,000),")
    print(f"{rows / done_s:,.0f} rows/s until the last was estimated from, {rows / used_s:,.0f} for each CPU second")


def week(folder):
    case = synthetic.build(folder, minutes=7 * 1440, serve={"delay_s": 600})
    sent, sizes = batches(case, step_s=600), []
    with Server(case, folder / "store.db") as server:
        for day in range(7):
            for hour in range(24 * day, 24 * day + 24):
                health = server.feed(sent[12 * hour : 12 * hour + 12])
            sizes.append(int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(server.process.pid)])) / 1e3)
    print(f"memory after each day up to {health['clock']}: {', '.join(f'{size:.0f}' for size in sizes)} MB")


def cpu_s(server):
    lines = server.http.get("/metrics").text.splitlines()
    return next((float(line.split()[1]) for line in lines if line.startswith("process_cpu_seconds")), float("nan"))


def main(names=()):
    for benchmark in (throughput, week):
        if not names or benchmark.__name__ in names:
            with tempfile.TemporaryDirectory() as folder:
                benchmark(Path(folder))


if __name__ == "__main__":
    main(sys.argv[1:])
