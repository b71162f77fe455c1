import json
import subprocess
import sys

import pandas as pd
import pytest
from support import synthetic
from support.command import PROGRAM, roadfuse


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return synthetic.build(tmp_path, minutes=6)


def test_run_list_rerun_and_purge_with_the_default_store(case):
    assert roadfuse("run", "deployment.toml", "--out", "a", "--set", "od.interval_s=60").status == 0
    run_id = json.loads((case.folder / "a/run.json").read_text())["run_id"]
    assert run_id in roadfuse("runs").out
    again = roadfuse("rerun", run_id, "--out", "b", "--set", "state.interval_s=30", "--without", "L1")
    assert again.status == 0 and "report.html" in again.out
    assert pd.read_csv("b/state.csv").duration_s.unique().tolist() == [30]
    assert [run["rerun_of"] for run in json.loads(roadfuse("runs", "--json").out)] == ["", run_id]
    assert "Deleted 0 rows" in roadfuse("purge", "--before", "2024-03-12").out
    assert f"Deleted {len(case.feeds['bluetooth'])} rows" in roadfuse("purge", "--keep-days", 30).out


def test_an_earlier_runs_tables_do_not_linger(case):
    roadfuse("run", "deployment.toml", "--out", "a", "--set", "od.interval_s=60")
    (case.folder / "a/mine.csv").write_text("kept")
    assert (case.folder / "a/od.csv").exists()
    roadfuse("run", "deployment.toml", "--out", "a")
    assert not (case.folder / "a/od.csv").exists() and (case.folder / "a/mine.csv").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--without loop", ["deployment.toml: without", "did you mean 'loops'"]),
        ("--set state.filter=enfk", ["deployment.toml: state.filter", "did you mean"]),
        ("--set state.intervall_s=5", ["deployment.toml", "interval_s"]),
        ("--set routes.main.links=['m1','m3']", ["deployment.toml: routes", "does not follow"]),
        ("--set state.warm_start=nothing", ["deployment.toml: state.warm_start", "'nothing'"]),
        ("--set start=2014-03-12T07:00:00", ["deployment.toml: start", "3653 days"]),
        ("--set end=2042-03-12T07:00:00", ["deployment.toml: end", "is the date right"]),
        ("--set start=2024-03-13T07:00:00", ["deployment.toml: start", "they run from 2024-03-12T07:00:00+01:00"]),
        ("--db sqlite:///no/such/folder.db", ["folder.db", "cannot open"]),
        ("--out sensors.csv", ["sensors.csv", "cannot make the folder"]),
    ],
)
def test_bad_input_gets_one_message_and_status_2(case, arguments, words):
    outcome = roadfuse("run", "deployment.toml", "--out", "a", *arguments.split())
    assert outcome.status == 2 and outcome.err.count("\n") == 1, outcome.err
    assert all(word in outcome.err for word in words), outcome.err


def test_a_source_with_the_wrong_year_is_named(case):
    case.feeds["bluetooth"] = case.feeds["bluetooth"][:3].assign(time=case.start.replace(year=2004))
    outcome = roadfuse("run", case.save().path, "--out", "a")
    assert outcome.status == 2 and "(bluetooth.csv) has a row at 2004-03-12" in outcome.err


def test_an_unknown_run_gets_a_suggestion(case):
    assert "no store here" in roadfuse("rerun", "x", "--out", "b").err
    run_id = roadfuse("run", "deployment.toml", "--out", "a").out.split()[1]
    outcome = roadfuse("rerun", run_id[:-1], "--out", "b")
    assert outcome.status == 2 and f"did you mean '{run_id}'" in outcome.err


def test_ids_stay_text_in_the_files(case):
    case.settings["routes"] = [{"name": name, "links": ["m1"]} for name in ("=1+1", 'a,"b"\nc')]
    roadfuse("run", case.save().path, "--out", "a")
    assert set(pd.read_csv("a/travel_times.csv").route) == {"'=1+1", 'a,"b"\nc'}


def test_plugins_are_listed_with_their_settings():
    listed = json.loads(roadfuse("plugins", "--json").out)
    assert {"sensor", "observation", "model", "filter", "od"} <= listed.keys() and "loop" in listed["sensor"]
    assert "members = " in roadfuse("plugins").out


def test_help_imports_nothing_heavy():
    code = "import sys, roadfuse.cli; roadfuse.cli.application(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "typer" in loaded and not {"numpy", "pandas", "pydantic", "sqlalchemy"} & set(loaded)


def test_the_demo_runs_in_any_folder(tmp_path):
    done = subprocess.run([PROGRAM, "demo", "--out", "out"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "") and str(tmp_path / "out" / "report.html") in done.stdout
    minutes = pd.read_csv(tmp_path / "out/travel_times.csv").query("route == 'main'").experienced_s / 60
    assert (minutes.min(), minutes.max()) == pytest.approx((9, 18), abs=1.5)  # as in the simulation
    assert len(pd.read_csv(tmp_path / "out/od.csv").groupby(["origin", "destination"])) == 74
