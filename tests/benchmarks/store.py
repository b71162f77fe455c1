"""Loading into the store, against `pandas.read_csv` with dates and a bare bulk insert."""

import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path

import pandas as pd
from support import synthetic
from table import at_most

from roadfuse.db import runs
from roadfuse.db.store import Store
from roadfuse.runs.loading import load_feed, open_sources
from roadfuse.runs.setup import Setup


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
            yield at_most(f"A million rows of {config.name} into the store; bare insert (s)", ours_s, bare_s, 5)


def measure(_quick):
    with tempfile.TemporaryDirectory() as folder:
        yield from loading(Path(folder))
