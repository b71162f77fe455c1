"""Fixtures for all tests."""

import os
import shutil
import tempfile
import uuid

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["ROADFUSE_KEY"] = "a key for tests"  # so that none is made in the user's home
for name in ("ROADFUSE_DB", "ROADFUSE_READ_TOKEN", "ROADFUSE_WRITE_TOKEN"):
    os.environ.pop(name, None)


@pytest.fixture(scope="session")
def postgres():
    """A PostgreSQL server of the tests' own."""
    from support.postgres import Postgres

    folder = tempfile.mkdtemp(prefix="roadfuse-pg-")
    server = Postgres(folder)
    yield server
    server.stop()
    shutil.rmtree(folder, ignore_errors=True)


@pytest.fixture
def postgres_db(postgres):
    """The URL of an empty PostgreSQL database."""
    return postgres.new_database(f"test_{uuid.uuid4().hex}")


@pytest.fixture
def sqlite_db(tmp_path):
    """The URL of a SQLite file that is not there yet."""
    return f"sqlite:///{tmp_path / 'store.db'}"


@pytest.fixture(params=["sqlite", "postgres"])
def db(request):
    """Each kind of store in turn."""
    return request.getfixturevalue(f"{request.param}_db")


@pytest.fixture(scope="module")
def browser():
    """The Chromium on PATH."""
    from playwright.sync_api import sync_playwright

    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no Chromium on PATH")
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=path)
        yield chromium
        chromium.close()
