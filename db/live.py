"""What only a live server keeps in the store: its right to be the only one, its journal, and its checkpoint."""

from __future__ import annotations

import hashlib
import sqlite3
import threading
import time
from typing import Any

import sqlalchemy as sa
from sqlalchemy.exc import DBAPIError

from roadfuse.db.schema import checkpoints, deliveries
from roadfuse.db.store import Store, StoreUnavailableError, lock_number
from roadfuse.networks.errors import InputError

LEASE_WAIT_S = 2.0  # PostgreSQL takes a moment to notice that a killed server has gone


class LeaseTakenError(InputError):
    """Another server has the deployment."""


class Lease:
    """A lock that the operating system or the database lets go of however the process ends."""

    def __init__(self, store: Store, deployment: str) -> None:
        self.store, self.deployment = store, deployment
        self._holder: Any = None
        self._turn = threading.Lock()
        self.check()

    def check(self) -> None:
        """Make sure that it is held, taking it again after the database has restarted."""
        with self._turn:
            if self._holder is not None and (self.store.is_sqlite or self._is_alive()):
                return
            deadline = time.monotonic() + LEASE_WAIT_S
            while not (self._lock_file() if self.store.is_sqlite else self._lock_session()):
                if time.monotonic() > deadline:
                    raise LeaseTakenError(f"{self.store.name}: another server is already serving {self.deployment!r}")
                time.sleep(0.1)

    def release(self) -> None:
        if self._holder is not None:
            if not self.store.is_sqlite:
                self._holder.invalidate()  # back in the pool it would keep the lock
            self._holder.close()
            self._holder = None

    def _is_alive(self) -> bool:
        try:
            self._holder.execute(sa.select(1))
        except DBAPIError:
            self.release()
        return self._holder is not None

    def _lock_file(self) -> bool:
        """SQLite's own locking works on every system, so the lock is an empty database beside the store."""
        path = f"{self.store.url.database}.{hashlib.sha256(self.deployment.encode()).hexdigest()[:8]}.lock"
        holder = sqlite3.connect(path, timeout=0, isolation_level=None, check_same_thread=False)
        try:
            holder.execute("PRAGMA journal_mode = OFF")
            holder.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError:
            holder.close()
            return False
        self._holder = holder
        return True

    def _lock_session(self) -> bool:
        try:
            holder = self.store.engine.connect().execution_options(isolation_level="AUTOCOMMIT")
            if holder.scalar(sa.select(sa.func.pg_try_advisory_lock(lock_number(f"serve {self.deployment}")))):
                self._holder = holder
            else:
                holder.close()
        except DBAPIError as error:
            raise StoreUnavailableError(f"{self.store.name}: the database does not answer") from error
        return self._holder is not None


def deliveries_after(connection: sa.Connection, run_id: str, delivery_id: int, most: int) -> list[sa.Row[Any]]:
    query = sa.select(deliveries).where(deliveries.c.run_id == run_id, deliveries.c.id > delivery_id)
    return list(connection.execute(query.order_by(deliveries.c.id).limit(most)))


def count_after(connection: sa.Connection, run_id: str, delivery_id: int) -> int:
    query = sa.select(sa.func.count()).where(deliveries.c.run_id == run_id, deliveries.c.id > delivery_id)
    return connection.execute(query).scalar_one()


def origins(connection: sa.Connection, run_id: str) -> set[tuple[int, str]]:
    """Each source's id with each place that its rows have come from."""
    query = sa.select(deliveries.c.source_id, deliveries.c.origin).where(deliveries.c.run_id == run_id).distinct()
    return {(source_id, origin) for source_id, origin in connection.execute(query)}


def save_checkpoint(connection: sa.Connection, run_id: str, **values: Any) -> None:
    connection.execute(checkpoints.delete().where(checkpoints.c.run_id == run_id))
    connection.execute(checkpoints.insert().values(run_id=run_id, **values))


def load_checkpoint(connection: sa.Connection, run_id: str) -> sa.Row[Any] | None:
    return connection.execute(sa.select(checkpoints).where(checkpoints.c.run_id == run_id)).first()
