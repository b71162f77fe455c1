"""The way in for live rows, whatever brought them. When a call returns, they are committed."""

from __future__ import annotations

import logging
import threading
import time
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from roadfuse.core.config import SourceConfig
from roadfuse.core.inputs.reader import Chunk
from roadfuse.db import feeds
from roadfuse.db.feeds import Feed
from roadfuse.db.pseudonyms import Pseudonyms
from roadfuse.networks.errors import InputError
from roadfuse.runs.loading import Receipt
from roadfuse.service.live_run import LiveRun

log = logging.getLogger(__name__)

_GZIP = b"\x1f\x8b"
_ARCHIVES = (_GZIP, b"PK\x03\x04", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"PAR1")  # whose size says nothing


class TooLargeError(InputError):
    """A batch is over `serve.max_body_mb`."""

    def __init__(self, most_bytes: int) -> None:
        super().__init__(f"a batch may hold at most {most_bytes} bytes (serve.max_body_mb); send it in parts")


@dataclass(frozen=True)
class Parcel:
    """Rows that have been read and are yet to be stored."""

    receipt: Receipt
    table: pd.DataFrame | None
    origin: str


class Intake:
    """`arrived` is set after each delivery. `heard` is when each source last sent, by `time.monotonic`."""

    def __init__(self, run: LiveRun) -> None:
        self.run, self.arrived = run, threading.Event()
        self.configs = {config.name: config for config in run.deployment.sources}
        self.most_bytes = int(run.deployment.serve.max_body_mb * 1e6)
        self.heard = dict.fromkeys(self.configs, time.monotonic())
        self.refused: Counter[str] = Counter()
        self.last_error: dict[str, str] = {}
        self._pseudonyms = Pseudonyms()
        self._turn = threading.Lock()  # deliveries must become visible in the order of their ids

    def take(self, name: str, data: bytes, origin: str, *, clean: bool = False) -> Receipt:
        """With `clean`, the batch is in the clean form whatever the source says of its files."""
        config = self.configs[name]
        config = SourceConfig(name=name, sensor=config.sensor, **config.model_extra or {}) if clean else config
        try:
            chunk = self.run.setup.inputs.batch(config, self._unpacked(data), f"batch for {name}")
        except InputError as error:
            self.refuse(name, error)
            raise
        parcel = self.read(name, [chunk], origin)
        self.commit([parcel])
        return parcel.receipt

    def refuse(self, name: str, error: InputError) -> None:
        self.refused[name] += 1
        self.last_error[name] = str(error)
        log.warning("refused: %s", error)

    def read(self, name: str, chunks: Iterable[Chunk], origin: str) -> Parcel:
        receipt = Receipt(self.run.sources[name])
        tables = [table for chunk in chunks if len(table := receipt.read(chunk, self._pseudonyms))]
        return Parcel(receipt, pd.concat(tables, ignore_index=True) if tables else None, origin)

    def commit(self, parcels: Sequence[Parcel]) -> None:
        """All or none. The clock waits for the last, so that none makes another late."""
        run = self.run
        with self._turn:
            run.lease.check()
            with run.store.writing() as connection:
                for source_id in sorted({parcel.receipt.source.id for parcel in parcels}):
                    run.store.lock(connection, f"source {source_id}")
                for parcel in parcels:
                    for hour, rows in feeds.by_hour(parcel.table) if parcel.table is not None else ():
                        parcel.receipt.store(connection, hour, rows, Feed(run.id))
                    parcel.receipt.deliver(connection, run.id, parcel.origin, more_follow=parcel is not parcels[-1])
        for parcel in parcels:
            if parcel.receipt.rows_read:
                self.heard[parcel.receipt.source.name] = time.monotonic()
        self.arrived.set()

    def tick(self, clock_s: float) -> None:
        with self._turn, self.run.store.writing() as connection:
            feeds.add_delivery(connection, self.run.id, "silence", clock_s=clock_s)

    def _unpacked(self, data: bytes) -> bytes:
        if data.startswith(_GZIP) and len(data) <= self.most_bytes:
            inflater = zlib.decompressobj(16 + zlib.MAX_WBITS)
            try:
                data = inflater.decompress(data, self.most_bytes + 1)
            except zlib.error as error:
                raise InputError(f"the batch's gzip is damaged: {error}") from None
            if len(data) <= self.most_bytes and (not inflater.eof or inflater.unused_data):
                raise InputError("the batch's gzip is cut short, or has more than one member")
        if len(data) > self.most_bytes:
            raise TooLargeError(self.most_bytes)
        if data.startswith(_ARCHIVES):
            raise InputError("a batch is text, plain or gzipped once; put other files in a watched folder")
        return data
