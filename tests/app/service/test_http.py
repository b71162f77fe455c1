"""What a real server answers, and what it refuses."""

import gzip
import json

import pandas as pd
import pytest
from prometheus_client.parser import text_string_to_metric_families
from support import synthetic
from support.command import roadfuse
from support.server import Server, batches, free_port, until
from support.synthetic import as_csv

TOKENS = {"ROADFUSE_READ_TOKEN": "for-reading", "ROADFUSE_WRITE_TOKEN": "for-writing"}
HEADER = "sensor_id,time,duration_s,count,speed_kmh\n"


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    settings = {"state": {"interval_s": 60, "forecast_s": 600}, "serve": {"max_body_mb": 0.1}}
    return synthetic.build(tmp_path_factory.mktemp("case"), minutes=45, od=True, **settings)


@pytest.fixture(scope="module")
def server(case):
    with Server(case, case.folder / "store.db") as running:
        assert running.http.get("/state").json() == []
        running.feed(batches(case))
        yield running


def test_the_current_state_in_each_format(server):
    rows = server.http.get("/state").json()
    assert {row["time"] for row in rows} == {"2024-03-12T07:43:00+01:00"}
    assert server.http.get("/state", headers={"Accept": "text/csv"}).text.count("\n") == len(rows) + 1
    features = server.http.get("/state?format=geojson").json()["features"]
    assert [feature["properties"] for feature in features] == rows
    last = [feature for feature in features if feature["properties"]["link_id"] == "m4"][-1]
    assert last["geometry"]["coordinates"][-1] == pytest.approx([2 + 4 * synthetic.DEGREES_PER_KM, 41.4])


def test_a_span_may_be_local_or_have_an_offset(server):
    for span in ("from=2024-03-12T07:10&to=2024-03-12T07:12", "from=2024-03-12T08:10:00+02:00&to=2024-03-12T06:12Z"):
        assert {row["time"][11:16] for row in server.http.get(f"/state?{span}").json()} == {"07:10", "07:11"}
    answer = server.http.get("/state?from=yesterday")
    assert answer.status_code == 400 and "from: 'yesterday'" in answer.json()["detail"]


def test_the_other_tables(server):
    forecast = server.http.get("/forecast").json()
    assert {(row["time"][11:16], row["horizon_s"]) for row in forecast} == {("07:40", 300), ("07:45", 600)}
    for path in ("/travel-times", "/od"):
        features = server.http.get(f"{path}?format=geojson").json()["features"]
        assert features and all(feature["geometry"]["type"] == "LineString" for feature in features)
    assert server.http.get("/alarms?format=csv").text.startswith("kind,time,end,")
    assert "did you mean 'state'" in server.http.get("/tables/stat").json()["detail"]
    assert "/sources/{name}" in server.http.get("/openapi.json").json()["paths"]


def test_the_same_rows_in_any_form_are_stored_once(server, case):
    rows = case.feeds["loops"][:8]
    records = json.dumps(rows.assign(time=rows.time.map(pd.Timestamp.isoformat)).to_dict("records"))
    for body in (as_csv(rows), records, gzip.compress(as_csv(rows))):
        answer = server.http.post("/sources/loops", content=body).json()
        assert (answer["rows"], answer["stored"], answer["duplicate"]) == (8, 0, 8)


@pytest.mark.parametrize(
    ("source", "body", "status", "words"),
    [
        ("loop", HEADER, 404, ["did you mean 'loops'"]),
        ("loops", "", 400, ["empty"]),
        ("loops", "sensor_id,count\nL1,3\n", 400, ["time"]),
        ("loops", HEADER + "L1,soon,60,5,90\nL2,later,60,5,90\n", 400, ["line 2", "time"]),
        ("loops", '[{"sensor_id": "L1", ', 400, ["JSON"]),
        ("loops", HEADER + "L1,2024-03-12T07:00,60,5,90\n" * 4000, 413, ["max_body_mb"]),
        ("loops", iter([b"x" * 60_000] * 2), 413, ["max_body_mb"]),
        ("loops", gzip.compress(b"x" * 200_000), 413, ["max_body_mb"]),
    ],
    ids=range(8),
)
def test_a_bad_batch_is_refused_and_stops_nothing(server, source, body, status, words):
    before = server.settled()["sources"]["loops"]["rows"]
    answer = server.http.post(f"/sources/{source}", content=body)
    assert answer.status_code == status and all(word in answer.json()["detail"] for word in words), answer.text
    assert server.settled()["sources"]["loops"]["rows"] == before


def test_a_few_bad_rows_are_named_and_counted(server, case):
    answer = server.http.post("/sources/loops", content=as_csv(case.feeds["loops"][:30]) + b"L1,soon,60,5,90\n").json()
    assert answer["set_aside"] == 1 and "line 32" in answer["notes"][-1]
    server.settled()
    assert [line["rows"] for line in server.http.get("/ledger").json() if line["fate"] == "unreadable"] == [1]


def test_metrics(server, case):
    families = {each.name: each for each in text_string_to_metric_families(server.http.get("/metrics").text)}
    assert families["roadfuse_clock_seconds"].samples[0].value == case.end.timestamp() - 60
    counted = [each.value for each in families["roadfuse_rows"].samples if each.labels["source"] == "bluetooth"]
    assert sum(counted) == len(case.feeds["bluetooth"])


def test_no_device_id_is_kept_or_shown(server, case):
    good, shifted = as_csv(case.feeds["bluetooth"][:40]), b"B-west,AA:BB:CC:00:00:01,2024-03-12T07:00:00\n"
    server.http.post("/sources/bluetooth", content=good + shifted)
    server.http.post("/sources/bluetooth", content=good.splitlines(keepends=True)[0] + shifted)
    server.settled()
    shown = [server.http.get(path).content for path in ("/health", "/ledger", "/sections", "/metrics")]
    for content in [*shown, server.log.read_bytes(), *(path.read_bytes() for path in case.folder.glob("store.db*"))]:
        assert b"AA:BB:CC" not in content


def test_other_sites_cannot_use_an_open_server(server):
    assert (
        server.http.post("/sources/loops", content=HEADER, headers={"Origin": "https://example.org"}).status_code == 403
    )
    assert server.http.get("/state", headers={"Host": "example.org"}).status_code == 403


def test_when_a_source_stops_it_is_stale_and_the_spread_grows(tmp_path):
    case = synthetic.build(tmp_path, minutes=60)
    elsewhere = case.feeds["bluetooth"].assign(sensor_id="not on this road")  # moves the clock, and says nothing
    with Server(case, tmp_path / "store.db") as server:
        assert server.feed(batches(case)[:30])["status"] == "ok"
        assert server.feed([("bluetooth", elsewhere)])["stale"] == ["loops"]
        spread = server.table("state").groupby("time").speed_sd_kmh.mean()
        assert spread.iloc[-1] > 1.3 * spread.iloc[14]


@pytest.mark.parametrize("tokens", [{}, {"ROADFUSE_READ_TOKEN": "one"}, dict.fromkeys(TOKENS, "same")])
def test_no_other_address_is_served_without_two_tokens(case, tmp_path, monkeypatch, tokens):
    def listen(*_):
        raise AssertionError("it must refuse before it listens")

    monkeypatch.setattr("roadfuse.service.server._listening", listen)
    for name, token in tokens.items():
        monkeypatch.setenv(name, token)
    outcome = roadfuse("serve", case.path, "--host", "0.0.0.0", "--db", tmp_path / "store.db")
    assert outcome.status == 2 and "ROADFUSE_WRITE_TOKEN" in outcome.err


def test_tokens_and_the_rate_limit(tmp_path, monkeypatch):
    case = synthetic.build(tmp_path, minutes=3, serve={"max_requests_per_s": 5})
    with Server(case, tmp_path / "store.db", **TOKENS) as server:

        def statuses(method, path):
            headers = [{}, *({"Authorization": f"Bearer {token}"} for token in ("wrong", *TOKENS.values()))]
            body = as_csv(case.feeds["loops"]) if method == "POST" else None
            return [server.http.request(method, path, content=body, headers=each).status_code for each in headers]

        assert statuses("POST", "/sources/loops") == [401, 401, 403, 200]
        assert statuses("GET", "/state") == statuses("GET", "/health") == statuses("GET", "/") == [401, 401, 200, 403]
        assert "401" in roadfuse("replay", case.path, "--to", server.url, "--speed", 0).err
        refusal = until(lambda: next((a for _ in range(50) if (a := server.http.get("/")).status_code == 429), None))
        assert int(refusal.headers["Retry-After"]) >= 1
        monkeypatch.setenv("ROADFUSE_WRITE_TOKEN", "for-writing")
        assert roadfuse("replay", case.path, "--to", server.url, "--speed", 0).status == 0  # it waits its turn


@pytest.mark.parametrize(
    ("setting", "words"),
    [("serve.watch=['loop']", "serve.watch"), ("serve.mqtt.topics.loops=a/#/b", "not a topic filter")],
)
def test_a_fault_in_the_serve_table_is_bad_input(case, tmp_path, setting, words):
    arguments = ["--set", setting] + (["--set", f"serve.mqtt.port={free_port()}"] if "mqtt" in setting else [])
    outcome = roadfuse("serve", case.path, "--port", 0, "--db", tmp_path / "store.db", *arguments)
    assert outcome.status == 2 and "deployment.toml" in outcome.err and words in outcome.err


def test_a_port_in_use_is_named(case, server, tmp_path):
    outcome = roadfuse("serve", case.path, "--port", server.port, "--db", tmp_path / "store.db")
    assert outcome.status == 2 and f"--port {server.port}" in outcome.err
