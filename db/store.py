"""The connection to a store: SQLite or PostgreSQL, migrated to the current schema."""

from __future__ import annotations

import hashlib
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import sqlalchemy as sa
from sqlalchemy.exc import ArgumentError, DBAPIError, InterfaceError, OperationalError

from roadfuse.networks.errors import InputError, missing_extra

DEFAULT_FILE = "roadfuse.db"
REVISION = "0001"  # the latest migration; knowing it saves importing Alembic on each start
BUSY_TIMEOUT_S = 120  # how long a writer waits for another on SQLite
CONNECT_TIMEOUT_S = 10


class StoreUnavailableError(OSError):
    """The database cannot be reached or written just now."""


class Store:
    """`db` is a SQLAlchemy URL or the path of a SQLite file. One that is not there is an error unless `create`."""

    def __init__(self, db: str | os.PathLike[str] | None = None, *, create: bool = False) -> None:
        self.url = _parsed(db)
        self.is_sqlite = self.url.get_backend_name() == "sqlite"
        # Passwords may also stand in the query, so all of that is left out.
        self.name = self.url.set(query={}).render_as_string(hide_password=True)
        if self.is_sqlite and not create and not Path(str(self.url.database)).exists():
            raise InputError(f"{self.url.database}: there is no store here; name one with --db")
        self.engine = self._sqlite_engine() if self.is_sqlite else self._postgres_engine()
        try:
            self._migrate()
        except (StoreUnavailableError, DBAPIError) as error:
            self.close()
            raise InputError(f"{self.name}: cannot open the store: {_cause(error.__cause__ or error)}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Let go of all connections. Further use opens new ones."""
        self.engine.dispose()

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        with self._translated_errors(), self.engine.connect() as connection:
            yield connection

    @contextmanager
    def writing(self, lock: str | None = None) -> Iterator[sa.Connection]:
        """A transaction. Those that name the same `lock` take turns; on SQLite all do."""
        with self._translated_errors(), self.engine.begin() as connection:
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            if lock:
                self.lock(connection, lock)
            yield connection

    def lock(self, connection: sa.Connection, name: str) -> None:
        """Take a further lock until the transaction ends."""
        if not self.is_sqlite:
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(lock_number(name))))

    @contextmanager
    def _translated_errors(self) -> Iterator[None]:
        driver = self.engine.dialect.loaded_dbapi
        try:
            yield
        except (OperationalError, InterfaceError, driver.OperationalError, driver.InterfaceError) as error:
            raise StoreUnavailableError(f"{self.name}: {_cause(error)}") from error

    def _sqlite_engine(self) -> sa.Engine:
        options = {"timeout": BUSY_TIMEOUT_S, "isolation_level": None, "check_same_thread": False}
        engine = sa.create_engine(self.url, connect_args=options, hide_parameters=True, max_overflow=-1)
        sa.event.listen(engine, "connect", _prepare_sqlite)
        return engine

    def _postgres_engine(self) -> sa.Engine:
        options = {"connect_timeout": CONNECT_TIMEOUT_S}
        try:
            return sa.create_engine(self.url, connect_args=options, pool_pre_ping=True, hide_parameters=True)
        except ImportError:
            raise missing_extra("PostgreSQL", "postgres") from None

    def _migrate(self) -> None:
        with self.reading() as connection:
            if _revision(connection) == REVISION:
                return
        from alembic import command, config, util

        settings = config.Config()
        settings.set_main_option("script_location", str(Path(__file__).parent / "migrations").replace("%", "%%"))
        with self.writing("schema") as connection:
            settings.attributes["connection"] = connection
            try:
                command.upgrade(settings, "head")
            except util.CommandError:
                raise InputError(f"{self.name}: a newer roadfuse wrote this store; upgrade to open it") from None


def lock_number(name: str) -> sa.ColumnElement[int]:
    """The key of a PostgreSQL advisory lock."""
    digest = hashlib.blake2b(f"roadfuse {name}".encode(), digest_size=8).digest()
    return sa.literal(int.from_bytes(digest, signed=True), sa.BigInteger)


def row_id(connection: sa.Connection, table: sa.Table, identity: dict[str, Any], **rest: Any) -> int:
    """The id of the row with these values, inserted if there is none. Hold a lock."""
    found = connection.scalar(sa.select(table.c.id).filter_by(**identity))
    return int(found or connection.scalar(table.insert().values(**identity, **rest).returning(table.c.id)) or 0)


def _parsed(db: str | os.PathLike[str] | None) -> sa.URL:
    text = os.fspath(db or os.environ.get("ROADFUSE_DB") or DEFAULT_FILE)
    try:
        is_path = ":/" not in text[2:] and "@" not in text and "password=" not in text
        url = sa.URL.create("sqlite", database=text) if is_path or isinstance(db, os.PathLike) else sa.make_url(text)
    except (ArgumentError, ValueError):  # not echoed: it may hold a password
        raise InputError("--db: not a URL such as sqlite:///roadfuse.db or postgresql://user@host/name") from None
    if url.get_backend_name() in ("postgresql", "postgres"):
        if "@" in (url.host or ""):
            raise InputError("--db: write an @ in the password as %40")
        return url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() != "sqlite":
        raise InputError(f"--db: the store is SQLite or PostgreSQL, not {url.get_backend_name()!r}")
    if url.database in (None, "", ":memory:"):
        raise InputError("--db: a SQLite store needs a file, as in sqlite:///roadfuse.db")
    return url.set(database=str(Path(str(url.database)).expanduser().resolve()))


def _prepare_sqlite(connection: sqlite3.Connection, _: object) -> None:
    deadline = time.monotonic() + BUSY_TIMEOUT_S
    while True:  # turning WAL on does not wait for other connections, as all else does
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            break
        except sqlite3.OperationalError as error:
            if "locked" not in str(error) or time.monotonic() > deadline:
                raise
            time.sleep(0.05)
    for setting in ("foreign_keys = ON", "synchronous = FULL", "secure_delete = ON"):
        connection.execute(f"PRAGMA {setting}")


def _revision(connection: sa.Connection) -> str | None:
    if not sa.inspect(connection).has_table("roadfuse_version"):
        return None
    return connection.scalar(sa.select(sa.column("version_num", sa.Text)).select_from(sa.table("roadfuse_version")))


def _cause(error: BaseException) -> str:
    return str(getattr(error, "orig", None) or error).strip().splitlines()[0]
