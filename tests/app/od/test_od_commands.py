"""History, imported paths, placement and the report, through the command."""

import json
from xml.etree import ElementTree

import numpy as np
import openmatrix
import pandas as pd
import pytest
from support.command import roadfuse
from support.town import grid, simulate

from roadfuse import facade
from roadfuse.db import runs
from roadfuse.db.store import Store

MATRIX = """origin,destination,time,duration_s,trips
007,7,2024-03-05T07:00:00,900,10
7,007,2024-03-05T07:00:00,900,20.5
NA,7,2024-03-05T07:00:00,900,30
"""


@pytest.fixture(scope="module")
def day():
    return simulate(minutes=15)


@pytest.fixture
def town(day, tmp_path):
    (tmp_path / "matrix.csv").write_text(MATRIX)
    return day.save(tmp_path)


def done(*arguments):
    outcome = roadfuse(*arguments)
    assert outcome.status == 0, outcome.err
    return outcome.out


def read(path):
    return pd.read_csv(path, dtype={"origin": str, "destination": str}, keep_default_na=False)


def cells(table):
    return {(row.origin, row.destination): row.trips for row in table.itertuples() if row.trips}


def test_import_list_and_export(town, db, tmp_path):
    done("history", "import", town, tmp_path / "matrix.csv", "--db", db)
    done("history", "import", town, tmp_path / "matrix.csv", "--day-type", "sunday", "--db", db)
    listed = json.loads(done("history", "list", "--json", "--db", db))
    assert [(each["day_type"], each["times"]) for each in listed] == [
        ("weekday", "07:00-07:15"),
        ("sunday", "07:00-07:15"),
    ]
    for name in ("out.csv", "out.omx", "out.xml"):
        done("history", "export", town, "--out", tmp_path / name, "--db", db)
    wanted = cells(read(tmp_path / "matrix.csv"))
    assert cells(read(tmp_path / "out.csv")) == wanted
    with openmatrix.open_file(tmp_path / "out.omx") as omx:
        zones, trips = [zone.decode() for zone in omx.map_entries("zone")], np.array(omx[omx.list_matrices()[0]])
    assert {(zones[i], zones[j]): trips[i, j] for i, j in zip(*trips.nonzero(), strict=True)} == wanted
    interval = ElementTree.parse(tmp_path / "out.xml").find("interval")
    assert (interval.get("begin"), interval.get("end")) == ("25200", "26100")
    assert {(each.get("from"), each.get("to")): float(each.get("count")) for each in interval} == wanted


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("out.xml", ["--set", "time_origin=2024-03-05T00:00:00"]),
        ("out.omx", ["--set", "defaults.time=2024-03-05T07:00:00", "--set", "defaults.duration_s=900"]),
    ],
)
def test_an_export_can_be_imported_again(town, tmp_path, name, keys):
    first, second = tmp_path / "first.db", tmp_path / "second.db"
    done("history", "import", town, tmp_path / "matrix.csv", "--db", first)
    done("history", "export", town, "--out", tmp_path / name, "--db", first)
    done("history", "import", town, tmp_path / name, *keys, "--db", second)
    done("history", "export", town, "--out", tmp_path / "again.csv", "--db", second)
    again = read(tmp_path / "again.csv")
    assert cells(again) == cells(read(tmp_path / "matrix.csv"))
    assert again.time.str.contains("T07:00:00").all()


def test_blending_each_day_gives_the_next_a_better_matrix(tmp_path, sqlite_db):
    errors, priors = [], []
    for number in range(3):
        day = simulate(minutes=30, seed=number, start=f"2024-03-{12 + number}T07:00", vph=250)
        town = day.save(tmp_path / str(number), lag_s=900)
        if not number:
            wrong = day.history(0.6)["historic_od"].assign(time="2024-03-05T07:00:00")
            wrong[["origin", "destination", "time", "duration_s", "trips"]].to_csv(tmp_path / "old.csv", index=False)
            done("history", "import", town, tmp_path / "old.csv", "--db", sqlite_db)
        run = facade.run(town, db=sqlite_db)
        hourly = 2 * run.od.groupby(["origin", "destination"]).historic_trips.sum()
        errors.append(np.sqrt(((hourly - day.rates) ** 2).mean()))
        priors.append(run.provenance["priors"])
        for _ in range(2):  # the second time changes nothing
            done("history", "blend", run.id, "--db", sqlite_db)
    assert errors[2] < 0.8 * errors[1] < 0.6 * errors[0]
    assert len(json.loads(done("history", "list", "--json", "--db", sqlite_db))) == 4
    assert ["od_autocovariance" in each for each in priors] == [False, True, True]
    with Store(sqlite_db) as store:
        assert 0 < runs.priors_of(store, run.id)["od_autocovariance"].autocovariance[1] < 1
    pd.testing.assert_frame_equal(facade.rerun(run.id, db=sqlite_db).od, run.od)
    done("history", "export-run", run.id, "--out", tmp_path / "run.csv", "--db", sqlite_db)
    assert read(tmp_path / "run.csv").trips.sum() == pytest.approx(run.od.trips.sum())


@pytest.mark.parametrize(
    ("change", "status", "message"),
    [
        (("NA,7", "07,7"), 2, "origin '07' is no zone"),
        (("NA,7", "7,7"), 0, "30 trips are within a zone or have no path"),
    ],
)
def test_trips_that_the_network_cannot_carry_are_named(town, tmp_path, sqlite_db, change, status, message):
    (tmp_path / "matrix.csv").write_text(MATRIX.replace(*change))
    outcome = roadfuse("history", "import", town, tmp_path / "matrix.csv", "--db", sqlite_db)
    assert outcome.status == status
    assert message in outcome.err
    assert "matrix.csv" in outcome.err


def test_a_runs_paths_can_be_imported_and_are_stored(town, tmp_path, sqlite_db):
    done("run", town, "--out", tmp_path / "out", "--db", sqlite_db, "--set", "od.paths_per_pair=2")
    run = facade.run(town, db=sqlite_db, overrides={"od.paths": "out/od_paths.csv"})
    assert set(run.table("od_paths").links) == set(read(tmp_path / "out/od_paths.csv").links)
    (tmp_path / "out/od_paths.csv").write_text("links\nin-7 out-NA\n")
    pd.testing.assert_frame_equal(facade.rerun(run.id, db=sqlite_db).od, run.od)
    outcome = roadfuse("run", town, "--out", tmp_path / "x", "--db", sqlite_db, "--set", "od.paths=out/od_paths.csv")
    assert outcome.status == 2
    assert "od_paths.csv, line 2: link 'out-NA' does not follow link 'in-7'" in outcome.err


def test_placement_keeps_readers_and_says_what_stays_confused(town, tmp_path):
    assert "0 new readers" in done("place-sensors", town, "--out", tmp_path / "kept")
    assert read(tmp_path / "kept/readers.csv").sensor_id.str.startswith("read-").all()
    done("place-sensors", town, "--out", tmp_path / "one", "--afresh", "--budget", "1")
    assert len(read(tmp_path / "one/readers.csv")) == 1
    assert len(read(tmp_path / "one/inseparable.csv")) > 0
    assert "0 of 12 pairs" in done("place-sensors", town, "--out", tmp_path / "all", "--afresh", "--goal", "pairs")
    drawn = ElementTree.parse(tmp_path / "all/layout.svg").findall("{*}path")
    assert len(drawn) == len(read(tmp_path / "all/readers.csv")) <= 7


def test_the_report_draws_od_and_zone_ids_stay_text(tmp_path, sqlite_db, browser):
    zone = "<img src=x onerror=alert(1)>"
    day = simulate(grid(zones=("007", "7", zone)), minutes=20)
    facade.run(day.save(tmp_path), out=tmp_path / "out", db=sqlite_db)
    page, problems = browser.new_page(), []
    page.on("pageerror", lambda error: problems.append(error))
    page.goto((tmp_path / "out/report.html").as_uri())
    blocks = page.locator("#origins-and-destinations [data-kind=plots], #fit-to-the-counts [data-kind=plots]").all()
    for block in blocks:
        block.scroll_into_view_if_needed()
        block.locator(".main-svg").first.wait_for()
    assert len(blocks) == 4
    assert sorted(blocks[0].locator(".xtick text").all_text_contents()) == ["007", "7", zone]
    assert "Theil's U" in page.inner_text("#fit-to-the-counts")
    assert not problems
    assert page.locator("img").count() == 0
