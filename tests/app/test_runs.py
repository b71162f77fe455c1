"""Whole runs, from files through the store to files."""

import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa
from support import synthetic
from support.command import PROGRAM
from support.server import until

import roadfuse
from roadfuse import InputError
from roadfuse.core.contracts.sensor import SENSOR_ID, TIME, Column, Sensor
from roadfuse.db import feeds, runs
from roadfuse.db.store import Store
from roadfuse.runs.plan import Playback, stored_plan


def files(folder, but=()):
    return {path.name: path.read_bytes() for path in folder.glob("*.csv") if path.name not in but}


def query(db, text):
    with Store(db) as store, store.reading() as connection:
        return connection.execute(sa.text(text)).all()


def fates(run):
    return run.ledger.groupby("fate").rows.sum().to_dict()


@pytest.fixture
def case(tmp_path):
    return synthetic.build(tmp_path / "case", od=True)


@pytest.fixture
def plain(tmp_path):
    """State alone, which is quicker."""
    return synthetic.build(tmp_path / "plain", minutes=12)


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    run = roadfuse.run(synthetic.build(folder / "case", od=True).path, db=folder / "store.db", out=folder / "out")
    return run, folder / "out"


def test_the_facade_gives_what_the_files_hold(reference):
    run, out = reference
    state, written = run.state, pd.read_csv(out / "state.csv")
    assert written.time[0] == "2024-03-12T07:00:00+01:00" == state.time[0].isoformat()
    pd.testing.assert_frame_equal(state.drop(columns="time"), written.drop(columns="time"), check_dtype=False)
    assert (state.end_m - state.start_m).groupby(state.time).sum().tolist() == pytest.approx([4400] * 30)
    speed = run.to_xarray().speed_kmh
    queue = speed.sel(time="2024-03-12T06:15").where(speed.link_id == "m4")
    assert queue.mean() == pytest.approx(synthetic.QUEUE_KMH, abs=10)
    assert run.table("state", "2024-03-12T07:10", "2024-03-12T07:12").time.dt.minute.unique().tolist() == [10, 11]
    assert not run.travel_times.duplicated(["route", "time"]).any()
    assert all((out / f"{name}.csv").read_text().count("\n") >= 1 for name in run.tables)


def test_the_same_seed_gives_the_same_files_on_any_store_with_any_key(case, db, reference, tmp_path, monkeypatch):
    monkeypatch.setenv("ROADFUSE_KEY", "another key")
    roadfuse.run(case.path, db=db, out=tmp_path / "out")
    assert files(tmp_path / "out") == files(reference[1])
    assert not roadfuse.run(case.path, db=db, overrides={"seed": 1}).state.equals(reference[0].state)


def test_shuffled_and_repeated_rows_change_nothing(case, sqlite_db, reference, tmp_path):
    for name, rows in case.feeds.items():
        case.feeds[name] = pd.concat([rows, rows[:17]]).sample(frac=1, random_state=1)
    run = roadfuse.run(case.save().path, db=sqlite_db, out=tmp_path / "out")
    assert files(tmp_path / "out", but=["ledger.csv"]) == files(reference[1], but=["ledger.csv"])
    assert fates(run)["duplicate"] == fates(reference[0]).get("duplicate", 0) + 34


@pytest.mark.parametrize("cut_s", [200, 660, 1333])
def test_cutting_the_feeds_leaves_earlier_intervals_as_they_were(case, sqlite_db, cut_s):
    """Both runs share a store, so this also shows that a run sees no row of an earlier, longer file."""
    whole, cut = roadfuse.run(case.path, db=sqlite_db), case.start + pd.Timedelta(seconds=cut_s)
    case.feeds = {name: rows[case.known(name) <= cut] for name, rows in case.feeds.items()}
    short = roadfuse.run(case.save().path, db=sqlite_db)
    assert short.ledger.rows.sum() == sum(map(len, case.feeds.values()))
    for table in ("state", "travel_times"):
        found, expected = (run.table(table, end=cut.floor("60s")) for run in (short, whole))
        known_then = [column for column in expected if column != "experienced_s"]
        assert len(found)
        pd.testing.assert_frame_equal(found[known_then], expected[known_then], check_exact=True)


def test_a_rerun_is_identical_without_the_files_and_after_more_data(case, db, tmp_path):
    first = roadfuse.run(case.path, db=db, out=tmp_path / "first")
    case.feeds["loops"]["speed_kmh"] /= 2
    roadfuse.run(case.save().path, db=db)
    roadfuse.run(synthetic.build(case.folder, start="2024-03-11T07:00", minutes=10).path, db=db)
    shutil.rmtree(case.folder)
    again = roadfuse.rerun(roadfuse.rerun(first.id, db=db).id, db=db, out=tmp_path / "again")
    assert files(tmp_path / "again") == files(tmp_path / "first")
    assert roadfuse.list_runs(db=db).set_index("run_id").status[again.id] == "finished"


def test_a_rerun_with_changes_equals_a_run_with_them(plain, sqlite_db):
    changes = {"overrides": {"state.interval_s": 30, "sources.loops.noise.speed.sd": 9}, "without": ["L3"]}
    first = roadfuse.run(plain.path, db=sqlite_db, overrides={"without": ["bluetooth"]})
    changes["overrides"]["without"] = []  # the withheld source was stored all the same
    again = roadfuse.rerun(first.id, db=sqlite_db, **changes)
    assert again.state.equals(roadfuse.run(plain.path, db=sqlite_db, **changes).state)
    assert fates(again)["withheld"] == 12
    with Store(sqlite_db) as store:
        collected = Playback(store, stored_plan(store, first.id, **changes)).collect("state")
        assert collected["state"].speed_kmh.equals(again.state.speed_kmh)
        assert len(runs.all_runs(store)) == 3
    with pytest.raises(InputError, match=r"sources\.loops\.path: a rerun reads no files"):
        roadfuse.rerun(first.id, db=sqlite_db, overrides={"sources.loops.path": "other.csv"})


def test_rows_are_stored_once_as_plain_sql_with_no_device_id(db, tmp_path):
    case = synthetic.build(tmp_path, minutes=70, end=pd.Timestamp("2024-03-12T07:05").to_pydatetime())
    first, second = roadfuse.run(case.path, db=db), roadfuse.run(case.path, db=db)
    assert first.ledger.equals(second.ledger)
    assert query(db, "SELECT count(*), sum(count) FROM measurements_loop") == [
        (280, case.feeds["loops"]["count"].sum())
    ]
    devices = {device for (device,) in query(db, "SELECT device_id FROM measurements_bluetooth")}
    assert len(devices) == 280 and all(isinstance(device, int) for device in devices)
    case.feeds["loops"].loc[279, "count"] += 1
    roadfuse.run(case.save().path, db=db)
    assert query(db, "SELECT count(*) FROM measurements_loop") == [(280 + 40,)]  # the corrected hour alone


def test_the_ledger_accounts_for_every_row(plain, sqlite_db, caplog):
    with (plain.folder / "loops.csv").open("a") as file:
        file.write("L1,soon,60,5,90\nL9,2024-03-12T07:03:00,60,5,90\nL1,2024-03-12T06:00:00,60,5,90\n")
    run = roadfuse.run(plain.path, db=sqlite_db, without=["L2"], overrides={"start": "2024-03-12T07:00:00"})
    loops = run.ledger[run.ledger.source == "loops"].groupby("fate").rows.sum()
    assert loops.sum() == 48 + 3
    assert loops[["unreadable", "unknown sensor", "outside the run", "withheld"]].tolist() == [1, 1, 1, 12]
    assert "line 50" in caplog.text and "'L9'" in caplog.text


def test_a_killed_run_never_looks_finished_and_harms_nothing(plain, db, tmp_path):
    before = roadfuse.run(plain.path, db=db)
    long = synthetic.build(tmp_path / "long", minutes=3000, name="long", state={"interval_s": 10, "cell_m": 20})
    with subprocess.Popen([PROGRAM, "run", long.path, "--out", tmp_path / "out", "--db", db]) as process:
        try:
            until(lambda: query(db, f"SELECT id FROM results WHERE run_id != '{before.id}'"), "some results")
        finally:
            process.kill()
    listed = roadfuse.list_runs(db=db)
    assert listed.status.tolist() == ["finished", "unfinished"]
    assert not list((tmp_path / "out").iterdir())
    with pytest.raises(InputError, match="did not finish"):
        roadfuse.open_run(listed.run_id[1], db=db)
    assert roadfuse.rerun(before.id, db=db).state.equals(before.state)


def test_a_failed_run_says_so(plain, db):
    (plain.folder / "bluetooth.csv").unlink()
    with pytest.raises(InputError, match=r"bluetooth\.csv"):
        roadfuse.run(plain.path, db=db)
    assert roadfuse.list_runs(db=db).status.tolist() == ["failed"]


def test_profiles_come_from_earlier_days_of_the_same_type(db, tmp_path):
    def run_on(day, speed_kmh, **options):
        case = synthetic.build(tmp_path, start=f"2024-03-{day}T07:00", minutes=15)
        case.feeds["loops"]["speed_kmh"], case.feeds["loops"]["count"] = speed_kmh, 20 + day
        return roadfuse.run(case.save().path, db=db, **options)

    run_on(11, 5.0)  # corrected by the next
    for day, speed_kmh in {11: 40.0, 10: 120.0, 12: 44.0, 14: 90.0}.items():  # the 10th is a Sunday
        run_on(day, speed_kmh)
    alone = run_on(13, 99.0, without=["loops", "bluetooth"])
    with Store(db) as store:
        profiles = runs.priors_of(store, alone.id)["profiles"].set_index(["sensor_id", "quantity"])
    assert profiles.loc["L1", "flow"][["second_of_day", "mean"]].tolist() == [7 * 3600 + 450, 31.5 * 60]
    assert profiles.loc["L1", "flow"].sd == pytest.approx(30, rel=0.02)
    blind = roadfuse.rerun(alone.id, db=db, overrides={"state.profiles": False})
    usual, unaware = (run.state.query("link_id == 'm2'").speed_kmh.mean() for run in (alone, blind))
    assert abs(usual - 42) < abs(unaware - 42) - 10


def test_a_warm_start_is_given_the_last_parameters(plain, sqlite_db):
    first = roadfuse.run(plain.path, db=sqlite_db)
    warm = roadfuse.run(plain.path, db=sqlite_db, overrides={"state.warm_start": first.id})
    last = first.table("parameters").groupby(["parameter", "link_id", "offset_m"]).value.last()
    with Store(sqlite_db) as store:
        assert sorted(runs.priors_of(store, warm.id)["parameters"].value) == sorted(last)
    assert not warm.state.equals(first.state)


class Drone(Sensor):
    """Vehicles on a photo."""

    columns = (SENSOR_ID, TIME, Column("vehicles"), Column("span_m"), Column("pilot", "text"))

    def measure(self, rows):
        return rows.readings("density", 1000 * rows["vehicles"] / rows["span_m"], sd=2.0)


class Package:
    @roadfuse.hookimpl
    def roadfuse_sensors(self):
        return {"drone": Drone}


def test_an_outside_sensor_gets_the_store_and_reruns(plain, db):
    photos = {"sensor_id": "L1", "time": plain.start + pd.to_timedelta(np.arange(10), unit="min")}
    plain.feeds["photos"] = pd.DataFrame(photos | {"vehicles": 12, "span_m": 400, "pilot": "auto"})
    plain.settings["sources"].append({"name": "photos", "sensor": "drone", "path": "photos.csv"})
    run = roadfuse.run(plain.save().path, db=db, plugins=[Package()])
    assert query(db, "SELECT DISTINCT vehicles, pilot FROM measurements_drone") == [(12, "auto")]
    assert run.ledger.query("source == 'photos'")[["fate", "rows"]].to_numpy().tolist() == [["used", 10]]
    assert roadfuse.rerun(run.id, db=db, plugins=[Package()]).state.equals(run.state)


def test_purging_deletes_old_device_rows_and_a_rerun_says_so(plain, db, caplog):
    first, limit = roadfuse.run(plain.path, db=db), plain.start + pd.Timedelta(minutes=5)
    old = int((plain.feeds["bluetooth"].time < limit).sum())
    with Store(db) as store:
        assert feeds.purge(store, limit.timestamp()) == {"bluetooth": old}
    assert query(db, "SELECT count(*) FROM measurements_bluetooth") == [(len(plain.feeds["bluetooth"]) - old,)]
    again = roadfuse.rerun(first.id, db=db)
    assert fates(again)["purged"] == old and again.ledger.rows.sum() == first.ledger.rows.sum()
    assert "purged" in caplog.text
    assert roadfuse.run(plain.path, db=db).state.equals(first.state)


def test_no_password_is_recorded(plain, postgres_db, tmp_path):
    url = sa.make_url(postgres_db).set(password="hunter2").render_as_string(hide_password=False)
    overrides = {"sources.loops.url": "postgresql://me:hunter2@127.0.0.1/archive"}  # unused without a query
    run = roadfuse.run(plain.path, db=url, out=tmp_path / "out", overrides=overrides)
    provenance = json.loads((tmp_path / "out" / "run.json").read_text())
    assert provenance["run_id"] == run.id and provenance["sources"]["loops"]["rows_read"] == 48
    assert all(b"hunter2" not in path.read_bytes() for path in (tmp_path / "out").iterdir())


def test_times_stay_distinct_when_clocks_go_back(sqlite_db, tmp_path):
    case = synthetic.build(tmp_path, start="2024-10-27T01:50", minutes=80)
    roadfuse.run(case.path, db=sqlite_db, out=tmp_path / "out")
    times = pd.read_csv(tmp_path / "out" / "state.csv").time.unique().tolist()
    assert len(times) == 80 and times[69:71] == ["2024-10-27T02:59:00+02:00", "2024-10-27T02:00:00+01:00"]
