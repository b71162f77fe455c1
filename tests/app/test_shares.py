"""A network of two unconnected roads, estimated in one process and by two workers."""

import multiprocessing
import os

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import sqlalchemy as sa
from distributed import LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st
from support import synthetic
from support.command import roadfuse as command
from support.roads import network

import roadfuse
from roadfuse.core import checkpoint
from roadfuse.core.ledger import Fate, Ledger
from roadfuse.core.loop import Loop
from roadfuse.core.registry import Registry
from roadfuse.core.state.parts import split
from roadfuse.db import schema
from roadfuse.db.store import Store
from roadfuse.networks.errors import InputError
from roadfuse.runs import shares
from roadfuse.runs.own_rows import own_rows
from roadfuse.runs.plan import stored_plan
from roadfuse.runs.setup import Setup
from roadfuse.runs.verdicts import Journal, merged_ledger

KM, MINUTES, SLOWER = 40, 30, 0.8
CHEAP = {"interval_s": 60, "cell_m": 1000, "smooth": True, "forecast_s": 300}


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """The synthetic road and a slower twin, whose ids end in x so that the two roads' indices interleave."""
    case = synthetic.build(tmp_path_factory.mktemp("roads"), km=KM, minutes=MINUTES, state=CHEAP, od=True)

    def with_twin(table):
        twin = table.assign(**{name: table[name] + "x" for name in table if name.endswith("_id")})
        changes = {"y_coord": lambda t: t.y_coord + 0.1, "speed_kmh": lambda t: (t.speed_kmh * SLOWER).round(1)}
        return pd.concat([table, twin.assign(**{key: new for key, new in changes.items() if key in twin})])

    for name in ("network/node.csv", "network/link.csv", "sensors.csv"):
        with_twin(pd.read_csv(case.folder / name)).to_csv(case.folder / name, index=False)
    case.feeds = {name: with_twin(rows).reset_index(drop=True) for name, rows in case.feeds.items()}
    loops = case.feeds["loops"]
    loops.loc[loops.sensor_id == "L7x", ["count", "speed_kmh"]] = np.nan
    case.settings["routes"].append({"name": "twin", "from_node": "n0x", "to_node": "n9x"})
    case.settings["plugins"] = {"estimator": {"assimilation": {"inflows_vph": {"m1x": 3000}, "splits": {"off": 0.2}}}}
    return case.save()


@pytest.fixture(scope="module")
def alone(case):
    return roadfuse.run(case.path, out=case.folder / "alone", db=case.folder / "store.db")


def tables_in(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.csv")}


def test_small_roads_are_grouped():
    def parts(*lengths_km):
        net = network(*((f"a{n}", f"b{n}", 1000 * km, 2) for n, km in enumerate(lengths_km)))
        return [links.tolist() for links in split(net)]

    assert parts(5, 5) == parts(100, 1) == parts(1, 100) == [[0, 1]]
    assert parts(50, 25, 25, 60, 2) == [[0], [1, 2], [3, 4]]


def test_each_road_follows_its_own_sensors(case, alone):
    state = alone.state
    assert state.time.is_monotonic_increasing
    speed = state[state.time == state.time.max()].groupby("link_id").speed_kmh.mean()
    assert speed[["m20", "m20x"]].tolist() == pytest.approx([100, 100 * SLOWER], abs=5)
    readings, places = alone.table("readings"), pd.read_csv(case.folder / "sensors.csv", index_col="sensor_id")
    assert readings.link_id.tolist() == places.link_id[readings.sensor_id].tolist()
    assert {"m1", "m1x"} == set(alone.table("traversals").link_id)
    assert set(alone.table("travel_times").route) == {"main", "twin"}
    assert alone.table("health").set_index("sensor_id").availability[["L7", "L7x"]].tolist() == [1, 0]


def test_two_workers_write_the_files_of_one_though_one_dies(case, alone, tmp_path, monkeypatch):
    def die_once_after_writing(job):
        from roadfuse.runs.shares import do_job

        done = do_job(job)
        if job.parts == [1] and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return done

    monkeypatch.setattr(shares, "do_job", die_once_after_writing)
    outcome = command("run", case.path, "--out", tmp_path, "--db", tmp_path / "store.db", "--workers", 2)
    assert outcome.status == 0, outcome.err
    assert (tmp_path / "died").exists()
    assert tables_in(tmp_path) == tables_in(case.folder / "alone")
    assert pd.read_csv(tmp_path / "ledger.csv").rows.sum() == sum(map(len, case.feeds.values()))
    with Store(tmp_path / "store.db") as store, store.reading() as connection:
        assert set(connection.scalars(sa.select(schema.results.c.name))) <= set(alone.tables)


def test_workers_that_read_only_their_own_detectors_write_the_files_of_one(case, tmp_path, db):
    loops = case.feeds["loops"]
    odd = [loops[:2].assign(sensor_id="it's 100% unlisted"), loops[-1:], loops[-2:-1].assign(count=-1)]
    pd.concat([loops, *odd]).to_csv(tmp_path / "loops.csv", index=False)
    options = {"overrides": {"od": None, "sources.loops.path": str(tmp_path / "loops.csv")}, "without": ["L3x"]}
    roadfuse.run(case.path, out=tmp_path / "one", db=tmp_path / "one.db", **options)
    shared = roadfuse.run(case.path, out=tmp_path / "two", db=db, workers=2, **options)
    assert tables_in(tmp_path / "two") == tables_in(tmp_path / "one")
    assert {"unknown sensor", "duplicate", "unreadable", "withheld", "missing", "used"} <= set(shared.ledger.fate)
    assert "Fundamental diagrams" in (tmp_path / "two/report.html").read_text("utf-8")
    assert multiprocessing.active_children() == []
    with Store(db) as store, store.reading() as connection:
        assert {"state"} < set(connection.scalars(sa.select(schema.results.c.name))) <= set(shared.tables)
        site = stored_plan(store, shared.id).site
        query = sa.select(sa.column("sensor_id")).select_from(sa.table("measurements_loop"))
        first, twin = (set(connection.scalars(query.where(own_rows(site, [part])["loops"]))) for part in (0, 1))
    assert twin == {name for name in loops.sensor_id if name.endswith("x")}
    assert first == set(loops.sensor_id) - twin | {"it's 100% unlisted"}


def test_rows_that_may_matter_anywhere_go_to_every_job(case):
    class Offer:
        @roadfuse.hookimpl
        def roadfuse_sensors(self):
            return {"outside": "roadfuse.plugins.sensors.points:Loop"}

        @roadfuse.hookimpl
        def roadfuse_matchers(self):
            return {"outside": "roadfuse.plugins.matchers.map_matching:MapMatching"}

    def divided(overrides):
        return set(own_rows(Setup.read(case.path, overrides, registry=Registry([Offer()])).site(0), [1]))

    assert divided({"od": None}) == {"loops"} < set(case.feeds)
    assert not divided({})
    assert not divided({"od": None, "sources.loops.sensor": "outside"})
    assert not divided({"od": None, "state.matchers": ["outside"]})


def test_bad_input_stops_the_workers_that_were_starting(case, tmp_path):
    (tmp_path / "loops.csv").write_text("sensor_id,count\nL1,3\n")
    with pytest.raises(InputError, match="no column time"):
        overrides = {"sources.loops.path": str(tmp_path / "loops.csv")}
        roadfuse.run(case.path, db=tmp_path / "store.db", overrides=overrides, workers=2)
    assert multiprocessing.active_children() == []


def test_a_rerun_on_a_scheduler_writes_the_same_files(case, alone, tmp_path):
    on_loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **on_loopback) as cluster:
        roadfuse.rerun(alone.id, out=tmp_path, db=case.folder / "store.db", scheduler=cluster.scheduler_address)
    assert tables_in(tmp_path) == tables_in(case.folder / "alone")


def test_a_link_that_is_in_no_part_is_an_error(case):
    setup = Setup.read(case.path, {"plugins.estimator.assimilation.inflows_vph": {"nowhere": 100}})
    with pytest.raises(InputError, match="nowhere"):
        Loop(setup.site(case.start.timestamp()))


def test_parts_survive_a_checkpoint(case):
    setup, start_s = Setup.read(case.path, {"od": None}), case.start.timestamp()
    loop, restored = Loop(setup.site(start_s)), Loop(setup.site(start_s))
    loop.add("loops", pd.concat(chunk.table for chunk in setup.inputs.feed(setup.deployment.sources[0])))
    list(loop.advance(start_s + 300))
    checkpoint.restore(restored, checkpoint.save(loop))
    for ours, theirs in zip(loop.finish(start_s + 420), restored.finish(start_s + 420), strict=True):
        pd.testing.assert_frame_equal(ours.frame(), theirs.frame(), check_exact=True)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(st.lists(st.sampled_from([0.0, 1.0, 2.0, 3.0, np.inf]), max_size=8), max_size=3), st.integers(1, 4))
def test_drafts_merge_as_a_stable_sort(turns, size):
    drafts = [pa.table({shares.TURN: sorted(own), "id": 10 * n + np.arange(len(own))}) for n, own in enumerate(turns)]
    streams = [iter([draft[first : first + size] for first in range(0, len(draft), size)]) for draft in drafts]
    expected = sorted((row[shares.TURN], row["id"]) for draft in drafts for row in draft.to_pylist())
    assert [each for part in shares.in_turn(streams) for each in part["id"].to_pylist()] == [n for _, n in expected]


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 1), st.integers(0, 3), st.sampled_from(Fate)), max_size=12))
def test_merged_journals_equal_one_ledger(verdicts):
    turn = 0
    one, journals = Ledger(), [Journal(lambda: turn), Journal(lambda: turn)]
    for ledger in (one, *journals):
        ledger.open("loops", np.array(["a", "a", "b", "c"], object), np.arange(4.0))
    for when, job, row, fate in sorted(verdicts):
        turn = when
        for ledger in (one, journals[job]):
            ledger.use(np.array([row])) if fate == Fate.USED else ledger.set_aside(np.array([row]), fate, "why")
    pd.testing.assert_frame_equal(merged_ledger([journal.closed() for journal in journals]), one.table())
