import sqlite3
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import pandas as pd
import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from support.server import free_port

from roadfuse import InputError
from roadfuse.db import migrations, schema
from roadfuse.db.live import Lease, LeaseTakenError
from roadfuse.db.pseudonyms import Pseudonyms
from roadfuse.db.store import REVISION, Store


def test_the_migrations_build_the_declared_schema(db):
    assert ScriptDirectory(Path(migrations.__file__).parent).get_current_head() == REVISION
    with Store(db, create=True) as store, store.reading() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": "roadfuse_version"})
        assert compare_metadata(context, schema.metadata) == []


def test_a_failed_transaction_leaves_nothing(db):
    with Store(db, create=True) as store:
        with pytest.raises(ZeroDivisionError), store.writing() as connection:
            connection.execute(schema.deployments.insert().values(name="half done"))
            raise ZeroDivisionError
        with store.reading() as connection:
            assert connection.execute(sa.select(schema.deployments)).all() == []


def test_several_may_make_the_store_at_once(db):
    with ThreadPoolExecutor(3) as pool:
        stores = list(pool.map(lambda _: Store(db, create=True), range(3)))
    for store in stores:
        with store, store.reading() as connection:
            assert connection.execute(sa.select(schema.runs)).all() == []


def test_times_come_back_in_utc(db):
    table = sa.Table("moments", sa.MetaData(), sa.Column("at", schema.UtcTime))
    with Store(db, create=True) as store, store.writing() as connection:
        table.create(connection)
        connection.execute(table.insert().values(at=datetime(2024, 7, 1, 12, tzinfo=ZoneInfo("Europe/Madrid"))))
        assert connection.scalar(sa.select(table)).isoformat() == datetime(2024, 7, 1, 10, tzinfo=UTC).isoformat()


def test_a_store_is_made_only_when_asked_for(tmp_path):
    with pytest.raises(InputError, match="no store here"):
        Store(tmp_path / "typo.db")
    assert not list(tmp_path.iterdir())


def test_a_file_that_is_no_database_is_left_alone(tmp_path):
    (path := tmp_path / "loops.csv").write_text("sensor_id,time\n" * 20)
    with pytest.raises(InputError, match=r"loops\.csv: cannot open the store: file is not a database"):
        Store(path, create=True)
    assert path.read_text() == "sensor_id,time\n" * 20


def test_a_store_from_a_later_version_is_refused(tmp_path):
    Store(tmp_path / "store.db", create=True).close()
    with sqlite3.connect(tmp_path / "store.db") as connection:
        connection.execute("UPDATE roadfuse_version SET version_num = '9999'")
    with pytest.raises(InputError, match="newer roadfuse"):
        Store(tmp_path / "store.db")


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:hunter2@127.0.0.1:{port}/traffic",
        "postgresql://me@127.0.0.1:{port}/traffic?password=hunter2",
        "postgresql://me:x@hunter2@127.0.0.1:{port}/traffic",
        "postgresql:/me:hunter2@127.0.0.1",
        "mysql://me:hunter2@127.0.0.1:{port}/traffic",
    ],
)
def test_no_error_shows_the_password(url):
    with pytest.raises(InputError) as caught:
        Store(url.format(port=free_port()), create=True)
    assert "hunter2" not in str(caught.value)


def test_one_lease_for_each_deployment(db, monkeypatch):
    monkeypatch.setattr("roadfuse.db.live.LEASE_WAIT_S", 0.5)
    with Store(db, create=True) as store:
        first, other = Lease(store, "north"), Lease(store, "south")
        with pytest.raises(LeaseTakenError, match="already serving 'north'"):
            Lease(store, "north")
        first.release()
        other.release()
        Lease(store, "north").release()


def test_the_key_file_is_private_and_lasting(tmp_path, monkeypatch):
    ids = pd.Series(["AA:01", "AA:02", "AA:01"])
    by_variable = Pseudonyms().of(ids)
    monkeypatch.delenv("ROADFUSE_KEY")
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    by_file = Pseudonyms().of(ids)
    assert [path.stat().st_mode & 0o777 for path in (tmp_path / "roadfuse").iterdir()] == [0o600]
    assert by_file[0] == by_file[2] != by_file[1]
    assert (Pseudonyms().of(ids) == by_file).all()
    assert not set(by_file) & set(by_variable)
