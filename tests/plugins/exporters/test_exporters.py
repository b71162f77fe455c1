"""Exported files, read back by other libraries and held against the run."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from pyproj import Geod
from support import synthetic
from support.command import roadfuse as command

import roadfuse


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return synthetic.build(tmp_path_factory.mktemp("case"), minutes=12, od=True)


@pytest.fixture(scope="module")
def run(case):
    return roadfuse.run(case.path, db=case.folder / "s.db", overrides={"plugins.exporter.geojson.period_s": 360})


def test_parquet_holds_every_table(run, tmp_path):
    assert {path.stem for path in run.export("parquet", tmp_path)} == {*run.tables, "ledger"}
    for name in ("state", "od", "travel_times"):
        pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / f"{name}.parquet"), run.table(name))


def test_netcdf_holds_the_state_and_the_trips(run, tmp_path):
    run.export("netcdf", tmp_path)
    state, od = (xr.load_dataset(tmp_path / name, decode_timedelta=False) for name in ("state.nc", "od.nc"))
    row = run.state.iloc[100]
    found = state.sel(
        time=row.time.tz_convert(None), cell=(state.link_id == row.link_id) & (state.start_m == row.start_m)
    )
    assert (found.speed_kmh.item(), state.speed_kmh.units) == (row.speed_kmh, "km h-1")
    assert state.time[0] == pd.Timestamp("2024-03-12T06:00").to_datetime64()
    to_town = run.od.query("destination == 'town'").trips
    assert od.trips.sel(origin="west", destination="town").to_numpy().tolist() == to_town.tolist()


def test_geojson_lies_on_the_road_with_space_mean_speeds(run, tmp_path):
    links, state = (json.loads(path.read_text())["features"] for path in run.export("geojson", tmp_path))
    assert [link["properties"]["id"] for link in links] == ["m1", "m2", "m3", "m4", "off"]
    assert {each["properties"]["time"] for each in state} == {f"2024-03-12T07:0{minute}:00+01:00" for minute in (0, 6)}
    piece = [each for each in state if each["properties"]["link_id"] == "m4"][3]
    line, row = shapely.geometry.shape(piece["geometry"]), piece["properties"]
    assert line.coords[0] == pytest.approx((2 + (3 + row["start_m"] / 1000) * synthetic.DEGREES_PER_KM, 41.4))
    assert Geod(ellps="WGS84").geometry_length(line) == pytest.approx(row["end_m"] - row["start_m"], rel=0.01)
    own = run.state.query(f"link_id == 'm4' and start_m == {row['start_m']}")[:6]
    assert row["speed_kmh"] == pytest.approx(np.average(own.speed_kmh, weights=own.density_vpkm), abs=0.01)
    assert row["speed_kmh"] < own.speed_kmh.mean() - 5  # the queue begins within the period


def test_the_command(case, run, tmp_path):
    def export(*options):
        return command("export", run.id, "--db", case.folder / "s.db", "--out", tmp_path, "--format", *options)

    assert "state.geojson" in export("geojson", "--set", "period_s=60").out
    assert len(json.loads((tmp_path / "state.geojson").read_text())["features"]) == len(run.state)
    assert "did you mean 'netcdf'" in export("netcfd").err
    assert "geojson.period: unknown key; did you mean 'period_s'" in export("geojson", "--set", "period=1").err
