"""Rows a second over HTTP while estimating, and memory over a replayed week."""

import subprocess
import tempfile
import time
from pathlib import Path

import pandas as pd
from support import synthetic
from support.server import Server, batches
from table import Row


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
    yield Row("Live: acknowledged (rows a clock s)", rows / taken_s, None, "20,000", rows / taken_s >= 20_000)
    yield Row("Live: until the last was estimated from (rows a clock s)", rows / done_s, None, "", True)
    yield Row("Live: the server's work (rows a CPU s)", rows / used_s, None, "", True)


def week(folder, days):
    case = synthetic.build(folder, minutes=days * 1440, serve={"delay_s": 600})
    sent, sizes = batches(case, step_s=600), []
    with Server(case, folder / "store.db") as server:
        for day in range(days):
            for hour in range(24 * day, 24 * day + 24):
                server.feed(sent[12 * hour : 12 * hour + 12])
            sizes.append(int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(server.process.pid)])) / 1e3)
    yield Row(f"Live: resident after {days} days; after one (MB)", sizes[-1], sizes[0], "", True, sizes[-1] / sizes[0])


def cpu_s(server):
    lines = server.http.get("/metrics").text.splitlines()
    return next((float(line.split()[1]) for line in lines if line.startswith("process_cpu_seconds")), float("nan"))


def measure(quick):
    with tempfile.TemporaryDirectory() as folder:
        yield from throughput(Path(folder, "busy"))
        yield from week(Path(folder, "week"), days=2 if quick else 7)
