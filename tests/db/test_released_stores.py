"""Stores that released versions wrote must open, whole, after every later migration.

Each holds one run of `support.synthetic.build(minutes=12, od=True)`.
"""

import gzip
from pathlib import Path

import pytest
from support import synthetic

import roadfuse

STORES = sorted(Path(__file__).with_name("stores").glob("*.db.gz"))


@pytest.fixture(params=STORES, ids=lambda path: path.name)
def old(request, tmp_path):
    """The store's path and its run."""
    (db := tmp_path / "old.db").write_bytes(gzip.decompress(request.param.read_bytes()))
    return db, roadfuse.open_run(roadfuse.list_runs(db=db).run_id.item(), db=db)


def test_the_first_release_has_its_store():
    assert "0.1.0.db.gz" in [path.name for path in STORES]


def test_it_opens_whole(old, tmp_path):
    _, run = old
    run.write(tmp_path / "out")
    assert {path.stem for path in (tmp_path / "out").iterdir()} == {*run.tables, "ledger", "report", "run"}
    assert [name for name in run.tables if run.table(name).empty] in ([], ["alarms"])
    assert run.state.time.nunique() == 12 and run.od.time.nunique() == 6 and len(run.network.links) == 5
    assert run.provenance["sources"]["loops"] == {"rows_read": 48, "rows_stored": 48}


def test_it_reruns_and_takes_new_runs(old, tmp_path):
    db, run = old
    again = roadfuse.rerun(run.id, db=db)
    assert again.ledger.groupby("source").rows.sum().equals(run.ledger.groupby("source").rows.sum())
    # Later methods may give other numbers, but of the same traffic.
    assert again.state.speed_kmh.mean() == pytest.approx(run.state.speed_kmh.mean(), rel=0.05)
    assert again.od.trips.sum() == pytest.approx(run.od.trips.sum(), rel=0.05)
    assert len(roadfuse.run(synthetic.build(tmp_path / "new", minutes=2, start="2024-03-13T07:00").path, db=db).state)
