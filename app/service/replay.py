"""Play a deployment's files into a running server, in the order in which their rows became known."""

from __future__ import annotations

import heapq
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, NamedTuple
from urllib.parse import quote

import httpx
import numpy as np
import pandas as pd

from roadfuse.core.config import SourceConfig
from roadfuse.core.inputs.spreadsheet import protected
from roadfuse.core.loop import rows_known_s
from roadfuse.networks.errors import InputError
from roadfuse.runs.loading import SPOOL_IN_MEMORY_BYTES, sorted_into_hours
from roadfuse.runs.plan import Progress, no_progress
from roadfuse.runs.setup import Setup
from roadfuse.service.guards import WRITE_VARIABLE, is_loopback

MOST_ROWS = 20_000  # in a batch: about a megabyte
PACED_STEP_S = 30  # of data, between batches, unless they go as fast as they can
LONGEST_WAIT_S = 900  # of data; a night with no rows is skipped
PATIENCE_S = 60  # with a server that is away or busy


class Batch(NamedTuple):
    known_s: float
    source: str
    rows: int
    csv: bytes


def replay(setup: Setup, url: str, speed: float, progress: Progress = no_progress) -> int:
    """`speed` is seconds of data per second, or 0 for no waiting. Gives the number of rows sent."""
    delay_s = setup.deployment.serve.delay_s  # no longer step, so that one source's batch cannot make another's late
    step_s = max(min(delay_s, PACED_STEP_S) if speed else delay_s, 1)
    sent, due, last_s = 0, None, None
    with ExitStack() as stack:
        client = stack.enter_context(_client(url))
        feeds = [
            _batches(setup, source, step_s, stack.enter_context(tempfile.SpooledTemporaryFile(SPOOL_IN_MEMORY_BYTES)))
            for source in setup.deployment.sources
        ]
        for batch in heapq.merge(*feeds, key=lambda batch: batch.known_s):
            if speed:
                due = (due or time.monotonic()) + min(batch.known_s - (last_s or batch.known_s), LONGEST_WAIT_S) / speed
                time.sleep(max(due - time.monotonic(), 0))
            _post(client, batch, PATIENCE_S if sent else PATIENCE_S / 10)
            sent, last_s = sent + batch.rows, batch.known_s
            progress("Replaying", None)
    return sent


def _client(url: str) -> httpx.Client:
    try:
        address = httpx.URL(url)
    except httpx.InvalidURL:
        address = httpx.URL()
    if address.scheme not in ("http", "https") or not address.host:
        raise InputError("--to: not a URL such as http://127.0.0.1:8000")
    token = os.environ.get(WRITE_VARIABLE, "").strip()
    headers = {"Content-Type": "text/csv"} | ({"Authorization": f"Bearer {token}"} if token else {})
    return httpx.Client(base_url=address, headers=headers, timeout=PATIENCE_S, trust_env=not is_loopback(address.host))


def _batches(setup: Setup, source: SourceConfig, step_s: float, spool: IO[bytes]) -> Iterator[Batch]:
    times = [column.name for column in setup.registry.get("sensor", source.sensor).columns if column.type == "time"]
    for _, table in sorted_into_hours((chunk.table for chunk in setup.inputs.feed(source)), spool):
        known = rows_known_s(table)
        table = protected(table.assign(**{name: _iso(table[name]) for name in times})).iloc[
            np.argsort(known, kind="stable")
        ]
        for step, rows in table.groupby(np.ceil(np.sort(known) / step_s)):
            for first in range(0, len(rows), MOST_ROWS):
                part = rows.iloc[first : first + MOST_ROWS]
                yield Batch(step * step_s, source.name, len(part), part.to_csv(index=False).encode())


def _iso(seconds: pd.Series) -> pd.Series:
    moments = (seconds.fillna(0).to_numpy() * 1e6).round().astype("datetime64[us]")
    return pd.Series(np.datetime_as_string(moments, timezone="UTC"), seconds.index).where(seconds.notna(), "")


def _post(client: httpx.Client, batch: Batch, patience_s: float) -> None:
    deadline, server = time.monotonic() + patience_s, client.base_url.netloc.decode()
    while True:
        try:
            answer = client.post(f"/sources/{quote(batch.source, safe='')}?clean=true", content=batch.csv)
        except httpx.TransportError as error:
            cause = str(error) or type(error).__name__
        else:
            if answer.is_success:
                return
            cause = f"{answer.status_code} {answer.text[:500]}"
            if answer.status_code != 429 and not answer.is_server_error:
                raise InputError(f"{server} refused a batch of {batch.source!r}: {cause}")
        if time.monotonic() > deadline:
            raise ConnectionError(f"{server} takes no batches: {cause}")
        time.sleep(0.25)
