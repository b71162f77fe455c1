"""Tables as people save them."""

import gzip
import io
import re
import sqlite3
import zipfile
from contextlib import closing

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.files import LOOPS, inputs, loops_as, read, seconds, write, zipped

from roadfuse.core.config import SourceConfig
from roadfuse.core.inputs import file as file_module
from roadfuse.core.inputs.spreadsheet import protected
from roadfuse.networks.errors import InputError

HEADER = "sensor_id,time,duration_s,count\n"
SEMICOLONS = LOOPS.replace(",", ";").replace(".", ",")


def dated(pattern):
    return re.sub(r"2024-03-21T[\d:]+", lambda found: f"{pd.Timestamp(found[0]):{pattern}}", LOOPS)


def test_the_clean_file():
    table = read(LOOPS).table
    assert table.iloc[0].tolist() == ["Süd", seconds("2024-03-21T05:30:00Z"), 60, 57, 71.5, 0.125]
    assert (table.sensor_id[1], table["count"][1], pd.isna(table.speed_kmh[1])) == ("007", 0, True)


SAVED = {
    "mark": LOOPS.encode("utf-8-sig"),
    "utf-16": LOOPS.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": LOOPS.encode("utf-16-le"),
    "cp1252": SEMICOLONS.encode("cp1252"),
    "decomposed": LOOPS.replace("ü", "u\u0308"),
    "old mac": LOOPS.replace("\n", "\r").strip(),
    "spaces": LOOPS.replace(",", " , ").replace("\n", "\r\n\r\n,,,\r\n"),
    "quoted": "\n".join(",".join(f'"{cell}"' for cell in line.split(";")) for line in SEMICOLONS.splitlines()),
    "title": f"sep=;\nDetectors, March\nExported;today\n\n{SEMICOLONS}Total;;;100;;\n",
    "words": LOOPS.replace(LOOPS.split()[0], "Detector ID,Timestamp,Duration (s),VOLUME,Speed [km/h],Occ"),
    "units row": LOOPS.replace("speed_kmh,occupancy\n", "speed,occupancy\n,,s,veh,km/h,\n"),
    "units in cells": LOOPS.replace(",60,", ",1 min,").replace("0.125", "12.5%"),
    "day first": dated("%d/%m/%Y %H:%M"),
    "month first": dated("%m/%d/%y %I:%M:%S %p"),
    "month name": dated("%a %d %b %Y %H:%M"),
    "compact": dated("%Y%m%d%H%M%S"),
    "date and time": dated("%d.%m.%Y,%H:%M").replace(",time,", ",date,time,"),
    "offsets": dated("%Y-%m-%d %H:%M:%S+0100"),
    "unix": re.sub(r"2024-03-21T[\d:]+", lambda found: f"{seconds(found[0] + '+01:00') * 1000:.0f}", LOOPS),
    "gzip": gzip.compress(LOOPS.encode()),
    "zip": zipped(**{"a.csv": LOOPS, "README.txt": "hello"}),
    "xlsx": loops_as("excel"),
    "parquet": loops_as("parquet"),
    "json lines": pd.read_csv(io.StringIO(LOOPS), dtype={"sensor_id": str}).to_json(orient="records", lines=True),
}


@pytest.mark.parametrize("way", SAVED)
def test_another_way_of_saving_gives_the_same_rows(way):
    chunk = read(SAVED[way])
    pd.testing.assert_frame_equal(chunk.table, read(LOOPS).table)
    assert chunk.set_aside.empty


def test_a_mapping_of_columns_and_units():
    options = {
        "columns": {"sensor_id": ["Road", "Km"], "time": "Ende", "count": "q", "speed_kmh": "v", "occupancy": "b"},
        "units": {"count": "veh/h", "speed_kmh": "mph", "occupancy": "%"},
        "defaults": {"duration_s": 300},
    }
    rows = "Road,Km,Ende,q,v,b\nA9,12,2024-03-21 06:35,1200,50,8\nA9,13,2024-03-21 06:35,0,255,0\n"
    table = read(rows, stamp="end", missing=[255], **options).table
    assert table.iloc[0].tolist() == [
        "A9-12",
        seconds("2024-03-21T05:30Z"),
        300,
        100,
        pytest.approx(80.467, abs=1e-3),
        0.08,
    ]
    assert pd.isna(table.speed_kmh[1])


@pytest.mark.parametrize(
    ("text", "cause", "setting"),
    [
        (f"{HEADER}A,03/04/2024 06:00,60,5", "line 2: 03/04/2024 .* date_order", {"date_order": "dmy"}),
        (f'{HEADER}A,2024-04-03 06:00,3600,"1,234"', "line 2: .* decimal", {"decimal": "."}),
        (f"{HEADER}A,2024-10-27 02:30,60,5", "line 2: .* occurs twice .* repeated_hour", {"repeated_hour": "first"}),
        (f"{HEADER}A,23400,60,5", "units.time", {"units": {"time": "s"}}),
        (LOOPS.replace("0.125", "12.5").replace("0.1", "10"), "units.occupancy", {"units": {"occupancy": "percent"}}),
        (LOOPS.replace("speed_kmh", "speed"), "units.speed_kmh", {"units": {"speed_kmh": "km/h"}}),
        ("id,time,interval,count\nA,2024-04-03 06:00,5,9", "units.duration_s", {"units": {"duration_s": "min"}}),
        (HEADER + "A,2024-04-03 06:00,60,1800\n" * 30, "units.count", {"units": {"count": "vph"}}),
        (LOOPS.replace("duration_s", "span"), "no column duration_s", {"defaults": {"duration_s": 60}}),
        (LOOPS.replace("Süd", "化根").encode("gbk"), "line 2: .* encoding", {"encoding": "gbk"}),
    ],
)
def test_what_is_ambiguous_is_refused_until_a_setting_settles_it(text, cause, setting):
    with pytest.raises(InputError, match=f"^feed.csv: .*{cause}"):
        read(text)
    assert len(read(text, **setting).table)


def test_a_few_bad_rows_are_set_aside_with_their_lines():
    rows = "A,2024-03-21 06:00,60,-5\n\nB,yesterday,60,5\nC,2024-03-31 02:30,60,5\n"
    rows += "D,2024-03-21 06:00,60,5,7\nE,2024-03-2\n"
    chunk = read(HEADER + rows + "A,2024-03-21 07:00,60,5\n" * 5)
    assert chunk.set_aside[["line", "sensor_id"]].to_numpy().tolist() == [
        [2, "A"],
        [4, "B"],
        [5, "C"],
        [6, "D"],
        [7, "E"],
    ]
    assert len(chunk.table) == 5
    with pytest.raises(InputError, match="5 of 6 rows are unreadable, as on line"):
        read(HEADER + rows + "A,2024-03-21 07:00,60,5\n")


@pytest.mark.parametrize("text", ["sensor_id,time,device_id\nB1,secret,x\n", "B1,2024-03-21 06:00,secret\n"])
def test_no_message_gives_a_device_away(text):
    with pytest.raises(InputError) as error:
        read(text, "bluetooth")
    assert "secret" not in str(error.value)


@pytest.mark.parametrize(("day", "hours"), [("2024-03-31", 23), ("2024-10-27", 25)])
@pytest.mark.parametrize("order", ["by time", "by sensor", "newest first"])
@pytest.mark.parametrize("step_s", [900, 3600])
def test_days_of_23_and_25_hours(day, hours, order, step_s):
    times = pd.date_range(day, periods=hours * 3600 // step_s, freq=f"{step_s}s", tz="Europe/Berlin")
    rows = [(n, sensor, time) for n, time in enumerate(times) for sensor in "AB"]
    rows = {"by time": rows, "by sensor": sorted(rows, key=lambda row: row[1]), "newest first": rows[::-1]}[order]
    table = read(HEADER + "".join(f"{sensor},{time:%Y-%m-%d %H:%M},{step_s},{n}\n" for n, sensor, time in rows)).table
    assert len(table) == len(rows)
    assert (table.time == times[0].timestamp() + step_s * table["count"]).all()


def test_lanes_and_classes_are_combined():
    rows = ["A,0,1,car,10,100", "A,0,1,lorry,5,70", "A,0,2,all,5,130", "A,0,2,car,4,131", "A,1,1,car,8,90"]
    lines = [re.sub(r"^A,(\d)", r"A,2024-03-21 06:0\1,60", row) for row in rows]
    table = read("\n".join(["sensor_id,time,duration_s,lane,class,count,speed_kmh", *lines])).table
    assert table["count"].tolist() == pytest.approx([20, float("nan")], nan_ok=True)  # lane 2 is silent at 06:01
    assert table.speed_kmh.tolist() == [(1000 + 350 + 650) / 20, 90]


def test_daily_files_share_their_order_of_dates(tmp_path):
    write(tmp_path, {f"loops/{day}.csv": f"{HEADER}A,{day}/03/2024 06:00,60,{day}\n" for day in (12, 13)})
    chunks = inputs(tmp_path).feed(SourceConfig(name="a", sensor="counter", path="loops/*.csv"))
    assert [chunk.table.time[0] for chunk in chunks] == [seconds(f"2024-03-{day}T06:00Z") for day in (12, 13)]


def test_a_query_reads_and_changes_nothing(tmp_path):
    with closing(sqlite3.connect(tmp_path / "agency.db")) as database, database:
        database.execute("create table d as select 'A' id, '2024-03-21 06:00' stamp, 7 n")

    def rows(query):
        source = SourceConfig(name="a", sensor="counter", url="sqlite:///agency.db", query=query)
        return next(inputs(tmp_path).feed(source)).table.to_numpy().tolist()

    with pytest.raises(InputError, match="readonly"):
        rows("delete from d")
    query = "select id, stamp as time, 60 as duration_s, n as count from d where stamp like '%:00'"
    assert rows(query) == [["A", seconds("2024-03-21T06:00Z"), 60, 7]]


def test_a_query_on_postgresql(postgres_db, monkeypatch):
    monkeypatch.setenv("AGENCY", postgres_db)
    query = "select 'A%' sensor_id, timestamptz '2024-03-21 06:00+01' as time, 60 duration_s, 7.0 as count"
    chunk = next(inputs().feed(SourceConfig(name="a", sensor="counter", url="${AGENCY}", query=query)))
    assert chunk.table.to_numpy().tolist() == [["A%", seconds("2024-03-21T05:00Z"), 60, 7]]


@pytest.mark.parametrize("size", [64, 97, 1000])
def test_the_size_of_blocks_changes_nothing(monkeypatch, size):
    text = LOOPS + '"two\nlines",2024-03-21T14:00:00,60,1,,\r\nX,bad,60,1,,\n' + LOOPS.split("\n", 1)[1] * 5
    whole = read(text)
    monkeypatch.setattr(file_module.InputFile.blocks, "__defaults__", (size,))
    pd.testing.assert_frame_equal(read(text).table, whole.table)
    assert read(text).set_aside.line.tolist() == whole.set_aside.line.tolist() == [7]


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.text("=+-@'1a\",;<", min_size=1, max_size=5), min_size=1, max_size=4))
def test_ids_are_safe_in_a_spreadsheet_and_come_back_as_they_were(ids):
    table = protected(pd.DataFrame({"sensor_id": ids, "time": "2024-03-21 06:00", "duration_s": 60, "count": 1}))
    assert all(text[0] not in "=+-@" or text[1:].isdigit() for text in table.sensor_id)
    assert read(table.to_csv(index=False)).table.sensor_id.tolist() == ids


def far_corner_workbook():
    with zipfile.ZipFile(io.BytesIO(loops_as("excel"))) as book:
        return zipped(**{name: book.read(name).replace(b'r="F4"', b'r="XFD1048576"') for name in book.namelist()})


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: gzip.compress(LOOPS.encode() + (b" " * 9999 + b"\n") * 6000), "unpacks to over 300 times"),
        (lambda: zipped(a=b"0" * (40 << 20)), "unpacks to over 300 times"),
        (lambda: b"x" * (25 << 20), "line is longer"),
        (lambda: '<!DOCTYPE detector [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><detector>&b;</detector>', "entities"),
        (lambda: "<detector nVehContrib=''>" + "<a>" * 200, "nested deeper"),
        (lambda: "[" * 100_000, "nested too deeply"),
        (far_corner_workbook, "spans more than"),
        (lambda: LOOPS.replace("2024-03-21T13", "2042-03-21T13"), "line 4: the date 2042-03-21"),
    ],
)
def test_input_past_the_limits_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        read(make())
