"""Each format on a small file whose right values are worked by hand."""

import numpy as np
import pytest
from support.files import GMNS, SAMPLES, inputs, omx, read, seconds, write

from roadfuse.core.config import SourceConfig
from roadfuse.core.files import FileConfig
from roadfuse.networks.errors import InputError

MPH, NAN = 1.609344, np.nan


def assert_rows(table, *rows):
    assert len(table) == len(rows)
    for found, expected in zip(table.to_numpy().tolist(), rows, strict=True):
        assert found == pytest.approx(expected, nan_ok=True, abs=1e-3)


def sample(name, sensor="loop"):
    return read(SAMPLES[name], sensor, zone=None)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write(tmp_path_factory.mktemp("samples"), SAMPLES | GMNS | {"trips.omx": omx()})


def test_pems_5_minutes_leaves_out_what_was_imputed():
    chunk, start = sample("pems_5min.txt"), seconds("2024-01-02T08:00-08:00")
    assert_rows(chunk.table, ["717", start, 300, 300, 55 * MPH, 0.08], ["717", start + 300, 300, NAN, 65 * MPH, 0.05])
    assert chunk.set_aside[["line", "fate"]].to_numpy().tolist() == [[3, "missing"]]


def test_pems_raw_has_no_total_while_a_lane_is_silent():
    assert_rows(sample("pems_raw.txt").table.iloc[:, 2:], [30, 4, 45 * MPH, 0.03], [30, NAN, 40 * MPH, 0.04])


def test_pems_web_export_sets_imputed_rows_aside():
    chunk = sample("pems_web.csv")
    assert_rows(chunk.table, ["feed", seconds("2024-01-02T08:00-08:00"), 300, 9, NAN, NAN])
    assert chunk.set_aside.reason.tolist() == ["imputed by the provider"]


def test_datex_3_by_its_site_table(folder):
    reader = inputs(folder, network={"path": "network"}, sensors={"path": "datex_sites.xml"})
    (chunk,) = reader.feed(SourceConfig(name="a", sensor="loop", path="datex_data.xml"))
    assert_rows(chunk.table, ["S", seconds("2024-03-21T06:30Z"), 300, 150, 110, NAN])
    assert_rows(reader.sensors(reader.network()), ["S", "w", 556.5])


def test_datex_without_a_site_table_does_not_guess_an_unusual_layout():
    chunk = sample("datex_data.xml")
    assert chunk.table.empty
    assert "site table" in chunk.set_aside.reason[0]


def test_webtris_stamps_and_quality():
    chunk, start = sample("webtris.csv"), seconds("2024-07-01T08:00+01:00")
    assert_rows(chunk.table, ["M1/2345A", start, 900, 900, 101.5, NAN], ["M1/2345A", start + 900, 900, NAN, 99, NAN])
    assert chunk.set_aside.line.tolist() == [7]


def test_austin_matches_arrive_at_their_end_time():
    chunk = sample("austin_matches.txt", "travel-time")
    assert_rows(chunk.table, ["north", "south", seconds("2019-05-03T23:50-05:00"), 100, 1])
    assert "invalid" in chunk.set_aside.reason[0]


def test_gpx_tracks_are_devices_and_their_times_utc():
    table = read(SAMPLES["trip.gpx"], "gps").table.drop(columns=["link_id", "offset_m"])
    first, second = seconds("2020-12-18T06:17:48Z"), seconds("2020-12-18T07:00Z")
    assert_rows(table, ["feed", first, 13, 45, 36], ["feed-2", second, 14, 46, NAN])


def test_polylines():
    chunk = sample("taxis.csv", "gps")
    assert_rows(chunk.table.iloc[:, :4], ["1", 1372636858, -8.6, 41.1], ["1", 1372636873, -8.7, 41.2])
    assert chunk.set_aside.line.tolist() == [3, 4]


@pytest.mark.parametrize("unit", [1, MPH, 3.6])
def test_a_fleets_speed_unit_is_told_by_its_positions(unit):
    rows = "".join(f"7,{1425800000 + 60 * n},{n / 111.32},0,{60 / unit}\n" for n in range(9))
    assert read(f"id,timestamp,longitude,latitude,speed\n{rows}", "gps").table.speed_kmh[0] == pytest.approx(60)


def test_sumo_files_fit_together(folder):
    keys = {"network": {"path": "road.net.xml"}, "sensors": {"path": "loops.add.xml"}, "start": "2024-03-21T06:00:00Z"}
    reader, start = inputs(folder / "sumo", **keys), seconds("2024-03-21T06:00Z")
    network = reader.network()
    assert [(link.id, link.lanes, link.free_speed_kmh) for link in network.links] == [("e1", 2, 108), ("e2", 1, 108)]
    assert_rows(reader.sensors(network), ["d", "e1", 800])
    (loops,) = reader.feed(SourceConfig(name="a", sensor="loop", path="loops.xml"))
    assert_rows(loops.table[:1], ["d", start, 60, 15, 3.6 * (5 * 31 + 10 * 22) / 15, 0.03])
    (probes,) = reader.feed(SourceConfig(name="a", sensor="gps", path="fcd.xml"))
    assert_rows(probes.table, ["v", start + 61, NAN, NAN, "e1", 80, 72])
    assert_rows(sample("bt.xml", "bluetooth").table, ["B", 2.5, "v"])


@pytest.mark.parametrize("name", ["dense.mtx", "pairs.mtx", "square.csv", "trips.omx"])
def test_matrices(folder, name):
    period = {} if name.endswith("mtx") else {"time": "1970-01-01 07:30", "duration_s": 5400}
    table = inputs(folder).matrix(FileConfig(path=name, defaults=period))
    assert_rows(table, ["11", "12", 27_000, 5400, 5.5], ["12", "11", 27_000, 5400, 7])


def test_taz_relations_add_up_vehicle_types(folder):
    assert_rows(inputs(folder).matrix(FileConfig(path="od.xml")), ["a", "c", 0, 900, 8])


def test_a_matrix_with_no_period_asks_for_one(folder):
    with pytest.raises(InputError, match=r"square.csv: .* defaults"):
        inputs(folder).matrix(FileConfig(path="square.csv"))


def test_a_file_of_the_wrong_kind_is_named_as_such():
    with pytest.raises(InputError, match="a network in the osm format, but a feed is needed"):
        sample("town.osm")


def test_openstreetmap(folder):
    network = inputs(folder, network={"path": "town.osm"}).network()
    ends = {link.id: link.from_node + link.to_node for link in network.links}
    assert ends == {"7_0": "01", "7_0r": "10", "7_1": "12", "7_1r": "21", "8_0r": "13"}
    first = network.links[0]
    assert (first.lanes, first.free_speed_kmh, first.length_m) == pytest.approx((2, 50 * MPH, 1113.2), abs=0.1)
    assert ("7_0", "7_1") in network.movements
    assert ("7_0", "8_0r") not in network.movements


def gmns(folder, table="link", old="", new="", **keys):
    name = f"network/{table}.csv"
    return inputs(write(folder, GMNS | {name: GMNS[name].replace(old, new)}), network={"path": "network"}, **keys)


def test_gmns_fills_a_lane_count_and_says_so(tmp_path):
    network = gmns(tmp_path).network()
    assert [link.lanes for link in network.links] == [3, 3, 2]
    assert network.notes == ("the missing lane count of link e2 (3) was filled from the neighbouring links",)


def test_gmns_lengths_in_the_wrong_unit_are_caught(tmp_path):
    network = gmns(tmp_path, "config", "km,", "mile,").network()
    assert network.length_m.tolist() == [1113, 1113, 2226]
    assert "by the geometry they are in km" in network.notes[0]


def test_gmns_undirected_links_and_reversed_shapes(tmp_path):
    row = 'true,1.113,3,100,freeway,"LINESTRING (0 0, 0.005 0, 0.01 0)"'
    there, back, *_ = (
        gmns(tmp_path, "link", row, 'FALSE,1.113,3,100,freeway,"LINESTRING (0.01 0, 0 0)"').network().links
    )
    assert (there.geometry[0], back.id, back.from_node, back.geometry[0]) == ((0, 0), "e1-reverse", "b", (0.01, 0))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("e2,b,c", "e2,b,x", "line 3: .* no node 'x'"),
        ("w,d", "e1,d", "line 4: .* twice"),
        ("2.226", "-2", "line 4: length"),
    ],
)
def test_gmns_faults_name_the_line(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=f"link.csv: {cause}"):
        gmns(tmp_path, "link", old, new).network()


def test_heading_outweighs_distance_in_placing_a_sensor(tmp_path, caplog):
    write(tmp_path, {"s.csv": SAMPLES["sensors.csv"] + "far,1,1,90\nmedian,0.005,0.0001,\n"})
    reader = gmns(tmp_path, sensors={"path": "s.csv"})
    assert_rows(reader.sensors(reader.network()), ["E", "e1", 556.5], ["W", "w", 1669.5])
    assert "(far): no road" in caplog.text
    assert "(median): both directions" in caplog.text


@pytest.mark.parametrize(
    ("row", "cause"), [("A,e9,5", "no link 'e9'"), ("A,e1,5000", "1113 m long"), ("A,e1,", "no offset_m")]
)
def test_a_misplaced_sensor_is_refused(tmp_path, row, cause):
    reader = gmns(write(tmp_path, {"s.csv": f"sensor_id,link_id,offset_m\n{row}"}), sensors={"path": "s.csv"})
    with pytest.raises(InputError, match=f"s.csv: line 2: .*{cause}"):
        reader.sensors(reader.network())
