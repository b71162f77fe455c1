"""`convert`, `init` and `check`, and the public samples where they are at hand."""

import tomllib
from pathlib import Path

import pandas as pd
import pytest
from support.command import roadfuse
from support.files import GMNS, LOOPS, SAMPLES, inputs, read, write

NATIVE = Path(__file__).resolve().parents[3] / "shared" / "native"
WHOLE = ""

# Files, the output, and by a query on it the number of rows and the sums of some columns.
OWN = [("pems_5min.txt", "pems_5min.csv", {WHOLE: (2, {"count": 300})})]
PUBLIC = [
    (
        "pems-raw/*",
        "*",
        {
            WHOLE: (28_800, {}),
            "sensor_id == '500006'": (2880, {"count": 19_309}),
            "sensor_id == '500006' and '14:38:51-08' in time": (
                1,
                {"count": 9, "speed_kmh": 108.9, "occupancy": 0.0284},
            ),
        },
    ),
    ("pems-meta/*", "*", {WHOLE: (115, {}), "sensor_id == '5000010092'": (1, {"lat": 36.593416, "lon": -121.876677})}),
    ("pems-web/*.csv", "*", {WHOLE: (4320, {"count": 294_559}), "'2016-03-04T08:20' in time": (1, {"count": 94})}),
    (
        "pems-web/*.xlsx",
        "*",
        {
            "sensor_id == '1201989'": (2016, {"count": 49_519}),
            "'2022-01-01T08:00' in time": (1, {"count": 10, "speed_kmh": 104.1, "occupancy": 0.007}),
        },
    ),
    (
        "datex2/*",
        "*speed.csv",
        {
            "sensor_id == 'PZH01_MST_0629_00' and '21:48:00+00' in time": (1, {"count": 0, "speed_kmh": 0}),
            "sensor_id == 'PZH01_MST_0007_02'": (0, {}),
            "'0131hrr0137ra_1' in sensor_id and '21:47' in time": (1, {"count": 27, "speed_kmh": 103.1}),
        },
    ),
    ("datex2/*table.xml", "*", {WHOLE: (1, {"lat": 52.0263, "lon": 4.634289})}),
    ("datex2/*.gz", "*", {"'2019-01-10T14:00:00+00' in time": (1, {"travel_time_s": 288.403})}),
    (
        "webtris/*.csv",
        "*",
        {WHOLE: (2976, {"count": 735_502}), "'01-01T08:00' in time": (1, {"count": 58, "speed_kmh": 115.14})},
    ),
    (
        "webtris/*.json",
        "*",
        {WHOLE: (200, {"count": 50_854}), "'12-30T08:00' in time": (1, {"count": 227, "speed_kmh": 85.3})},
    ),
    (
        "bluetooth-austin/iaf*",
        "*",
        {WHOLE: (9, {}), "sensor_id == 'south_1st_stassney' and 'T06:00:00-06' in time": (1, {})},
    ),
    ("bluetooth-austin/tmsr*", "*", {"'2019-06-01T00:00:00-05' in time": (1, {"travel_time_s": 61, "samples": 1})}),
    ("gps-porto/*", "*", {WHOLE: (12_658, {}), "device_id == '1372636858620000589'": (23, {})}),
    ("gps-gpx/*", "*", {WHOLE: (59, {}), "'2020-12-18T06:21:57+00' in time": (1, {})}),
    (
        "gps-fleet/*",
        "*",
        {WHOLE: (3524, {}), "device_id == '8852' and '07:40:54+00' in time": (1, {"speed_kmh": 48.9})},
    ),
    ("gmns/freeway_interchange/*", "*/link.csv", {WHOLE: (12, {"length": 4.777})}),
    ("gmns/lima", "*/link.csv", {WHOLE: (6095, {"length": 3519.0})}),
    ("gmns/arlington_signals", "*/link.csv", {WHOLE: (10, {"length": 1.524})}),
    ("gmns/asu", "*/link.csv", {"facility_type != 'connector'": (725, {"length": 60.63})}),
    (
        "osm/arizona*",
        "*/link.csv",
        {"facility_type == 'freeway'": (None, {"length": 3.233}), "facility_type == 'ramp'": (None, {"length": 0.812})},
    ),
    (
        "osm/berlin*",
        "*/link.csv",
        {
            "facility_type == 'residential' and 'r' not in link_id": (None, {"length": 1.117}),
            "facility_type == 'secondary' and 'r' not in link_id": (None, {"length": 0.405}),
        },
    ),
    (
        "od-omx/*",
        "*-IVT.csv",
        {WHOLE: (None, {"trips": 251_436.87}), "origin == '4072' and destination == '4071'": (1, {"trips": 29.6975})},
    ),
    ("od-demand/lima_demand.csv", "*", {WHOLE: (13_000, {"trips": 32_041})}),
    ("od-demand/*dtalite*", "*", {"origin == '379' and destination == '154'": (1, {"trips": 181})}),
    (
        "od-visum/*_v_*",
        "*",
        {WHOLE: (12, {"trips": 257}), "origin == '100' and destination == '200'": (1, {"trips": 28})},
    ),
    ("od-visum/*_o_*", "*", {WHOLE: (12, {"trips": 257.01263})}),
    (
        "od-square/*",
        "*",
        {WHOLE: (None, {"trips": 26_165.367}), "origin == '0' and destination == '1'": (1, {"trips": 49.58})},
    ),
    ("sumo/e1.out*", "*", {WHOLE: (660, {"count": 1556}), "sensor_id == 'loop-L124_1'": (15, {"count": 50})}),
    ("sumo/e1.*", "e1.csv", {"sensor_id == 'loop-L124'": (15, {"count": 113})}),
    (
        "sumo/fcd*",
        "*",
        {WHOLE: (2183, {}), "device_id == '676' and ':10:01' in time": (1, {"lat": 43.302859, "speed_kmh": 15.228})},
    ),
    ("sumo/bt*", "*", {WHOLE: (74, {})}),
    ("sumo/od.xml", "*", {WHOLE: (168, {"trips": 2151})}),
    ("sumo/urban*", "*/movement.csv", {WHOLE: (426, {})}),
    (
        "sumo/urban*",
        "*/node.csv",
        {WHOLE: (88, {}), "node_id == 'Z01'": (1, {"x_coord": -1.9833, "y_coord": 43.30176})},
    ),
]


@pytest.mark.parametrize("case", OWN + PUBLIC * NATIVE.is_dir(), ids=lambda case: case[0])
def test_samples_convert_to_their_known_values(tmp_path, case):
    pattern, output, expected = case
    folder = write(tmp_path / "in", SAMPLES) if case in OWN else NATIVE
    assert roadfuse("convert", *sorted(folder.glob(pattern)), "--out", tmp_path / "out").status == 0
    (path,) = (tmp_path / "out").glob(output)
    ids = ("sensor_id", "device_id", "origin", "destination", "link_id", "node_id")
    table = pd.read_csv(path, dtype=dict.fromkeys(ids, str))
    records = table.to_dict("records")
    for query, (rows, sums) in expected.items():
        test = compile(query or "True", "query", "eval")
        chosen = table[[eval(test, {}, record) for record in records]]
        assert len(chosen) == rows or rows is None
        for column, total in sums.items():
            slack = 5e-3 if column == "length" else 5e-4 if column == "speed_kmh" else 1e-5
            assert chosen[column].sum() == pytest.approx(total, rel=slack * (column != "count"), abs=1e-4)


def test_converted_files_read_as_the_originals(tmp_path):
    feeds = {"loops.csv": LOOPS.replace("007", "=1+1"), "pems_web.csv": SAMPLES["pems_web.csv"]}
    write(tmp_path / "in", feeds | GMNS)
    assert roadfuse("convert", tmp_path / "in", "--out", tmp_path / "out", "--timezone", "Europe/Berlin").status == 0
    assert "\n'=1+1,2024-03-21T06:30:00+01:00," in (tmp_path / "out/loops.csv").read_text()
    for name, text in feeds.items():
        again = read((tmp_path / "out" / name).read_text(), zone="Asia/Tokyo").table
        pd.testing.assert_frame_equal(again.replace("pems_web", "feed"), read(text).table)
    first, second = (inputs(tmp_path / side, network={"path": "network"}).network() for side in ("in", "out"))
    assert (first.links, first.nodes, first.movements) == (second.links, second.nodes, second.movements)


def test_convert_writes_all_or_nothing_and_spares_its_input(tmp_path):
    write(tmp_path, {"loops.csv": LOOPS, "bad.csv": LOOPS.replace("2024", "x")})
    failed = roadfuse("convert", tmp_path / "loops.csv", tmp_path / "bad.csv", "--out", tmp_path / "out")
    assert (failed.status, "bad.csv: 3 of 3 rows" in failed.err, (tmp_path / "out").exists()) == (2, True, False)
    assert "overwrite" in roadfuse("convert", tmp_path / "loops.csv", "--out", tmp_path).err
    assert (tmp_path / "loops.csv").read_text() == LOOPS


def test_init_and_check(tmp_path):
    rows = "id,time,count\nE,{0} 05:55,5\nE,{0} 06:05,x\nE,{0} 06:00,5\nQ,{0} 06:10,5\n"
    days = {f"radar_{day}.csv": rows.format(day) for day in ("2024-03-21", "2024-03-22")}
    write(
        tmp_path,
        GMNS | days | {name: SAMPLES[name] for name in ("sensors.csv", "square.csv")} | {"todo.txt": "calibrate"},
    )
    done = roadfuse("init", tmp_path, "--timezone", "Europe/Berlin")
    assert "todo.txt" in done.out
    assert "commented out" in done.out  # the matrix has no period
    sources = tomllib.loads((tmp_path / "deployment.toml").read_text())["sources"]
    assert sources == [{"name": "radar", "sensor": "radar", "path": "radar*.csv", "defaults": {"duration_s": 300}}]
    said = roadfuse("check", tmp_path / "deployment.toml").out
    for fact in ("3 links", "2 placed", "2024-03-21 05:55:00+01:00 to", "radar_2024-03-21.csv line 3", "not placed: Q"):
        assert fact in said
    assert "exists" in roadfuse("init", tmp_path).err


@pytest.mark.parametrize("origin", ["own", *["public"] * NATIVE.is_dir()])
def test_a_deployment_of_sumo_files_runs(tmp_path, sqlite_db, origin):
    folder = write(tmp_path, SAMPLES) / "sumo" if origin == "own" else tmp_path / "public"
    if origin == "public":
        write(folder, {path.name: path.read_bytes() for path in (NATIVE / "sumo").iterdir()})
    assert roadfuse("init", folder).status == 0
    done = roadfuse("run", folder / "deployment.toml", "--out", tmp_path / "out", "--db", sqlite_db)
    assert done.status == 0, done.err
    state = pd.read_csv(tmp_path / "out/state.csv")
    assert state.link_id.nunique() == {"own": 2, "public": 214}[origin]
    assert state.speed_kmh.between(0, 150).all()
