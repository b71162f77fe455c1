"""Time the readers: a file of a million rows against pandas, and posted batches."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from table import Row

from roadfuse.core.config import SourceConfig
from roadfuse.files.survey import bare_inputs

SENSORS, MINUTES = 200, 5000


def cpu_s(work):
    """The best of three."""
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def measure(_quick):
    random, rows = np.random.default_rng(0), SENSORS * MINUTES
    times = pd.date_range("2024-03-01", periods=MINUTES, freq="min").strftime("%Y-%m-%dT%H:%M:%S")
    table = pd.DataFrame({"sensor_id": [f"S{n}" for n in range(SENSORS)] * MINUTES, "time": np.repeat(times, SENSORS)})
    table = table.assign(
        duration_s=60, count=random.integers(0, 60, rows), speed_kmh=random.integers(200, 1200, rows) / 10
    )
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "loops.csv"), index=False)
        inputs, source = (
            bare_inputs(Path(folder), "Europe/Madrid"),
            SourceConfig(name="a", sensor="loop", path=path.name),
        )
        pandas_s = cpu_s(lambda: pd.read_csv(path, parse_dates=["time"]))
        ours_s = cpu_s(lambda: sum(len(chunk.table) for chunk in inputs.feed(source)))
    yield Row("Reading and checking a million rows; pandas.read_csv (s)", ours_s, pandas_s, "", True)
    for size in (1000, 20_000):
        for kind, body in (("CSV", table[:size].to_csv(index=False)), ("JSON", table[:size].to_json(orient="records"))):
            taken_s = cpu_s(partial(inputs.batch, source, body.encode(), "posted"))
            yield Row(f"Reading a posted batch of {size:,} rows, {kind} (rows a s)", size / taken_s, None, "", True)
