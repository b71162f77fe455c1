"""Real processes on loopback: `roadfuse serve`, and an MQTT broker."""

import io
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
from support.command import PROGRAM
from support.synthetic import as_csv

PATIENCE_S = 180  # the first start may have to compile kernels

_BROKER = """
import asyncio, sys
from amqtt.broker import Broker

async def main():
    listeners = {"default": {"type": "tcp", "bind": f"127.0.0.1:{sys.argv[1]}"}}
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": False}}  # any name will do
    await Broker({"listeners": listeners, "plugins": plugins}).start()
    await asyncio.Event().wait()

asyncio.run(main())
"""


def until(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return found


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Process:
    """Listens on one port over all of its restarts."""

    def __init__(self, command, port, log, environment=None):
        self.command, self.port, self.log = [str(part) for part in command], port, Path(log)
        self.environment, self.process = environment or {}, None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()

    def start(self):
        with self.log.open("a") as log:
            self.process = subprocess.Popen(self.command, stdout=log, stderr=log, env=os.environ | self.environment)
        until(self._listens, "the port to open")
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        return self.process.wait(PATIENCE_S)

    def _listens(self):
        assert self.process.poll() is None, self.log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0 and probe.getsockname()[1] != self.port


def broker(folder):
    port = free_port()
    return Process([sys.executable, "-c", _BROKER, port], port, folder / "broker.log")


class Server(Process):
    def __init__(self, case, db, *arguments, **environment):
        port = free_port()
        command = [PROGRAM, "serve", case.path, "--db", db, "--port", port, *arguments]
        super().__init__(command, port, case.folder / f"server-{port}.log", environment)
        self.url = f"http://127.0.0.1:{port}"
        self.http = httpx.Client(base_url=self.url, timeout=PATIENCE_S, trust_env=False)

    def __exit__(self, *_):
        self.http.close()
        self.kill()

    def post(self, source, rows):
        return self.http.post(f"/sources/{source}", content=as_csv(rows), headers={"Content-Type": "text/csv"})

    def feed(self, batches):
        for source, rows in batches:
            self.post(source, rows).raise_for_status()
        return self.settled()

    def health(self):
        return self.http.get("/health").json()

    def settled(self):
        """The health, once all that was taken has been estimated from."""

        def done():
            health = self.health()
            assert "estimator failed" not in (health["trouble"] or ""), self.log.read_text()
            return health["backlog"] == 0 and not health["trouble"] and health

        return until(done, "the backlog to clear")

    def csv(self, table):
        return self.http.get(f"/tables/{table}?format=csv&from=2000-01-01").raise_for_status().text

    def table(self, name):
        return pd.read_csv(io.StringIO(self.csv(name)))


def batches(case, step_s=60):
    """(source, rows) in the order in which a control room would get them."""
    found = []
    for name, rows in case.feeds.items():
        steps = np.ceil((case.known(name) - case.start).dt.total_seconds() / step_s)
        found += [(step, name, part) for step, part in rows.groupby(steps)]
    return [(name, part) for _, name, part in sorted(found, key=lambda each: each[0])]
