"""The listing, the schema and the scaffold."""

import json
import sys
import tomllib

import pandas as pd
import pytest
from jsonschema import Draft202012Validator
from support import synthetic
from support.command import roadfuse
from support.outside import ROOT, install
from support.server import Server, batches

from roadfuse import InputError
from roadfuse.core.inputs.deployment import check_plugins, load_deployment
from roadfuse.core.registry import Registry
from roadfuse.od.writers import write_matrix

DEMO = (ROOT / "app/demo/ronda/deployment.toml").read_text()


def test_a_setting_is_shown_with_its_default_and_its_unit():
    shown = roadfuse("plugins", "ctm-v").out
    assert "wave_kmh = 18.0 [km/h]  The speed" in shown and "[fixed-wave | smulders]" in shown and "enkf" not in shown
    assert json.loads(roadfuse("plugins", "exporter", "--json").out) == {"exporter": ["geojson", "netcdf", "parquet"]}


@pytest.fixture(scope="module")
def validator():
    schema = json.loads(roadfuse("schema").out)
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema)


SOURCE = '[[sources]]\nname = "more"\n'


@pytest.mark.parametrize(
    ("more", "is_valid"),
    [
        ("", True),
        ("[plugins.filter.enkf]\nmembers = 50", True),
        (SOURCE + 'sensor = "loop"\nspeed_mean = "harmonic"\nmissing = [-1]\ndefaults.duration_s = 30', True),
        ("[plugins.filter.enkf]\nmembers = 1", False),
        ("[plugins.filter.enkf]\nmember = 50", False),
        ("[plugins.filter.enfk]", False),
        ("lag = 3", False),
        ('estimator = "guess"', False),
        (SOURCE + 'sensor = "lop"', False),
        (SOURCE + 'sensor = "counter"\nspeed_mean = "harmonic"', False),
        (SOURCE + 'sensor = "loop"\nspeed_mean = "median"', False),
    ],
)
def test_the_schema_and_the_program_agree(validator, tmp_path, more, is_valid):
    (tmp_path / "d.toml").write_text(f"{DEMO}\n{more}")
    try:
        check_plugins(load_deployment(tmp_path / "d.toml"), Registry())
        accepted = True
    except InputError:
        accepted = False
    as_json = json.loads(json.dumps(tomllib.loads(f"{DEMO}\n{more}"), default=str))
    assert (accepted, validator.is_valid(as_json)) == (is_valid, is_valid)


def test_a_new_sensor_gets_reading_storage_reruns_the_report_and_the_service(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert roadfuse("new-plugin", "aerial-photo").status == 0
    source = (tmp_path / "roadfuse-aerial-photo/roadfuse_aerial_photo.py").read_text()
    assert len(source.splitlines()) <= 30
    for name, words in (("aerial-photo", "exists already"), ("loop", "already has"), ("Aerial Photo", "small letters")):
        refused = roadfuse("new-plugin", name)
        assert refused.status == 2 and words in refused.err

    install(monkeypatch, tmp_path / "site", "roadfuse_aerial_photo", source)
    case = synthetic.build(tmp_path, minutes=6)
    case.settings["sources"].append({"name": "drone", "sensor": "aerial-photo", "path": "drone.csv", "miscount_sd": 1})
    rows = "Sensor ID;Time;Vehicles;span_m\nL1;2024-03-12 07:01:30;12;400,0\nL2;2024-03-12 07:02:30;;400,0\n"
    (tmp_path / "drone.csv").write_text(rows, "utf-16")
    run_id = roadfuse("run", case.save().path, "--out", "first").out.split()[1]
    (tmp_path / "drone.csv").unlink()
    assert roadfuse("rerun", run_id, "--out", "again").status == 0
    assert pd.read_csv("again/ledger.csv").query("source == 'drone'").fate.tolist() == ["used", "missing"]
    assert pd.read_csv("again/readings.csv").query("source == 'drone'").value.tolist() == [30]
    assert "drone" in (tmp_path / "again/report.html").read_text()

    with Server(case, tmp_path / "live.db", PYTHONPATH=str(tmp_path / "site")) as server:
        posted = server.http.post("/sources/drone", content=rows.encode(), headers={"Content-Type": "text/csv"})
        assert posted.is_success, posted.text
        server.feed(batches(case))
        readings = server.http.get("/tables/readings?from=2024-03-12T07:00").json()
    assert [row["value"] for row in readings if row["source"] == "drone"] == [30]


def test_a_missing_extra_names_its_install_command(tmp_path, monkeypatch):
    for library in ("fastapi", "h5py", "psycopg"):
        monkeypatch.setitem(sys.modules, library, None)
    assert 'pip install ".[serve]"' in roadfuse("serve", "deployment.toml").err
    assert 'pip install ".[postgres]"' in roadfuse("runs", "--db", f"postgresql:///none?host={tmp_path}").err
    with pytest.raises(InputError, match=r'pip install "\.\[omx\]"'):
        write_matrix(pd.DataFrame(), tmp_path / "trips.omx", "UTC", 0)
