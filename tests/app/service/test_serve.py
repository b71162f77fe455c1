"""A real server process: the same numbers as `run`, whatever happens to it."""

import json
import queue
import random
import subprocess
import threading
import time
from contextlib import contextmanager

import httpx
import pandas as pd
import pytest
import sqlalchemy as sa
from paho.mqtt.client import CallbackAPIVersion, Client
from support import scripted_alarm, synthetic
from support.command import PROGRAM
from support.command import roadfuse as command
from support.server import PATIENCE_S, Server, batches, broker, until
from support.synthetic import as_csv

import roadfuse
from roadfuse.db.store import Store

MINUTES = 50


def build(folder, **options):
    case = synthetic.build(folder, **{"minutes": MINUTES, "od": True} | options)
    case.settings["start"] = case.start.to_pydatetime()
    return case.save()


@pytest.fixture
def case(tmp_path):
    return build(tmp_path / "case")


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """The folder that `run` writes."""
    folder = tmp_path_factory.mktemp("reference")
    roadfuse.run(build(folder / "case").path, db=folder / "store.db", out=folder / "out")
    return folder / "out"


def query(db, text):
    with Store(db) as store, store.writing() as connection:
        found = connection.execute(sa.text(text))
        return found.all() if found.returns_rows else None


def assert_as_run(server, reference):
    """All but the last minute, which the delay keeps open, and what waits for it."""
    assert server.settled()["clock"] == f"2024-03-12T07:{MINUTES - 1}:00+01:00"
    state = server.http.get("/state", params={"format": "csv", "from": "2024-03-12T07:00", "to": "2024-03-12T09:00"})
    assert state.text == "".join(line for line in (reference / "state.csv").open() if "T07:49:00" not in line)
    for name in ("od", "parameters", "traversals"):
        served = server.csv(name)
        assert served.count("\n") > 10 and (reference / f"{name}.csv").read_text().startswith(served), name
    times = server.table("travel_times")[:40]
    pd.testing.assert_frame_equal(times, pd.read_csv(reference / "travel_times.csv")[:40])


def assert_stored_once(db, case):
    for table, name in {"measurements_loop": "loops", "measurements_bluetooth": "bluetooth"}.items():
        assert query(db, f"SELECT count(*) FROM {table}") == [(len(case.feeds[name]),)]


def test_a_replayed_case_equals_run(case, db, reference):
    with Server(case, db, "--set", "end=2024-03-12T07:10:00") as server:
        assert command("replay", case.path, "--to", server.url, "--speed", 0).status == 0
        server.feed(case.feeds.items())  # all of it again
        assert_as_run(server, reference)
        rows = server.health()["sources"]["loops"]["rows"]
        assert rows["duplicate"] == len(case.feeds["loops"]) == sum(rows.values()) / 2
        second = subprocess.run(
            [PROGRAM, "serve", case.path, "--db", db, "--port", "0"], capture_output=True, text=True, timeout=PATIENCE_S
        )
        assert second.returncode == 2 and "already serving 'synthetic'" in second.stderr
        assert server.stop() == 0
    assert_stored_once(db, case)


def test_kills_at_random_moments_lose_and_double_nothing(case, db, reference):
    """The sender repeats only what was not acknowledged, so a row lost after its answer would stay lost."""
    kills, chance, waiting = 20 if db.startswith("postgres") else 3, random.Random(1), batches(case)
    share = len(waiting) // (kills + 1)

    def send(count):
        try:
            for _ in range(count):
                server.post(*waiting[0]).raise_for_status()
                waiting.pop(0)
                progress.release()
        except httpx.TransportError:
            pass

    with Server(case, db, "--set", "serve.checkpoint_s=0.2") as server:
        for kill in range(kills):
            progress = threading.Semaphore(0)
            sender = threading.Thread(target=send, args=(share,))
            sender.start()
            for _ in range(chance.randint(1, share)):
                assert progress.acquire(timeout=PATIENCE_S)
            if kill % 2:  # let it get as far as results and checkpoints
                server.settled()
            time.sleep(chance.uniform(0, 0.3 if kill % 2 else 0.05))
            server.kill()
            sender.join()
            server.start()
        server.feed(waiting)
        assert_as_run(server, reference)
        assert "resuming from the checkpoint" in server.log.read_text()
        assert "cannot be used" not in server.log.read_text()
    assert_stored_once(db, case)


def test_it_replays_the_stored_rows_where_the_checkpoint_is_of_no_use(case, sqlite_db, reference):
    sent = batches(case)
    with Server(case, sqlite_db) as server:
        for part, change in [(sent[:30], "fingerprint = 'other plugins'"), (sent[30:60], "content = x'00'")]:
            server.feed(part)
            server.stop()
            query(sqlite_db, f"UPDATE checkpoints SET {change}")
            server.start()
        server.feed(sent[60:])
        assert_as_run(server, reference)
        assert server.log.read_text().count("replaying the stored rows") == 2


def test_late_rows_are_counted_and_a_rerun_uses_them(case, sqlite_db, reference, tmp_path):
    loops = case.feeds["loops"]
    held_back = (loops.sensor_id == "L3") & (loops.time < case.start + pd.Timedelta(minutes=5))
    case.feeds["loops"] = loops[~held_back]
    stray = loops[:1].assign(time=case.start.replace(year=2025))
    with Server(case, sqlite_db) as server:
        server.feed(batches(case))
        health = server.feed([("loops", pd.concat([loops[held_back], stray]))])
        assert health["clock"] == "2024-03-12T07:49:00+01:00"
        assert [health["sources"]["loops"]["rows"][fate] for fate in ("late", "outside the run")] == [5, 1]
        roadfuse.rerun(health["run_id"], db=sqlite_db, out=tmp_path / "again")
    for name in ("state.csv", "od.csv"):
        assert (tmp_path / "again" / name).read_text() == (reference / name).read_text()


def test_it_rides_out_a_database_restart(case, postgres, postgres_db, reference):
    sent = batches(case)
    with Server(case, postgres_db) as server:
        server.feed(sent[:40])
        postgres.stop()
        try:
            assert server.post(*sent[40]).status_code == server.http.get("/health").status_code == 503
        finally:
            postgres.start()
        server.feed(sent[40:])
        assert_as_run(server, reference)
    assert_stored_once(postgres_db, case)


def test_in_a_silence_the_clock_goes_on(tmp_path, sqlite_db):
    case = build(tmp_path, minutes=2, od=False, state={"interval_s": 1}, serve={"silence_s": 1.5, "delay_s": 0})
    with Server(case, sqlite_db) as server:
        server.post("loops", case.feeds["loops"])
        health = until(
            lambda: (found := server.health())["coasting"] and found["clock"] > "2024-03-12T07:02:03" and found
        )
        assert (health["status"], health["stale"]) == ("degraded", ["loops", "bluetooth"])
        assert server.table("state").time.max() >= "2024-03-12T07:02:02"
        server.kill()
        before = query(sqlite_db, "SELECT max(clock_s) FROM deliveries")
        server.command += ["--set", "serve.silence_s=600"]
        server.start().settled()
        assert query(sqlite_db, "SELECT max(clock_s) FROM deliveries") == before  # the time away does not count
        assert not server.table("state").duplicated(["time", "link_id", "start_m"]).any()


def test_it_starts_afresh_when_the_feeds_return_weeks_later(tmp_path, sqlite_db):
    march, may = (synthetic.build(tmp_path, minutes=10, start=f"2024-{month}-12T07:00") for month in ("03", "05"))
    with Server(may, sqlite_db) as server:
        health = server.feed([*batches(march), *batches(may)])
        assert health["clock"] == "2024-05-12T07:09:00+02:00" and "late" not in health["sources"]["loops"]["rows"]
        assert sum(health["sources"]["loops"]["rows"].values()) == 80
        served = server.csv("state")
        assert server.table("state").time.nunique() == 10 + 9
        server.kill()
        server.start().settled()
        assert server.csv("state") == served


def test_watched_files_are_read_once(case, sqlite_db, reference):
    inbox = case.folder / "inbox"
    inbox.mkdir()
    case.settings["sources"][0]["path"] = "inbox"
    case.settings["serve"] = {"watch": ["loops", "bluetooth"]}
    loops = case.feeds["loops"]
    (inbox / "first.csv").write_bytes(as_csv(loops[:-4]))
    (inbox / "junk.csv").write_text("this,is\nno,feed\n")
    with Server(case.save(), sqlite_db) as server:
        until(lambda: server.health()["clock"])
        assert "junk.csv" in server.health()["sources"]["loops"]["last_error"]
        server.kill()
        server.start()
        (inbox / "second.tmp").write_bytes(as_csv(loops[-4:]))
        (inbox / "second.tmp").rename(inbox / "second.csv")
        until(lambda: sum(server.health()["sources"]["loops"]["rows"].values()) >= len(loops))
        assert_as_run(server, reference)
        assert "duplicate" not in server.health()["sources"]["loops"]["rows"]


@contextmanager
def mqtt_client(port):
    client = Client(CallbackAPIVersion.VERSION2)
    client.username_pw_set("test")
    client.connect("127.0.0.1", port)
    client.loop_start()
    yield client
    client.disconnect()
    client.loop_stop()


def linked_to(mqtt):
    return "--set", f"serve.mqtt.port={mqtt.port}", "--set", "serve.mqtt.username=roadfuse"


def publish(port, messages):
    with mqtt_client(port) as client:
        for source, rows in messages:
            payload = rows if isinstance(rows, bytes) else as_csv(rows)
            client.publish(f"roadfuse/synthetic/sources/{source}", payload, qos=1).wait_for_publish(PATIENCE_S)


def test_mqtt_through_a_kill_and_a_broker_restart(case, postgres_db, reference, tmp_path):
    db, sent = postgres_db, batches(case)

    def has_all_of(count):
        rows = sum(sum(source["rows"].values()) for source in server.health()["sources"].values())
        return rows >= sum(len(part) for _, part in sent[:count])

    def send(first, stop):
        """A few at a time: this broker gives up on a message after five seconds."""
        for count in range(first + 4, stop + 1, 4):
            publish(mqtt.port, sent[count - 4 : count])
            until(lambda count=count: has_all_of(count))

    with broker(tmp_path) as mqtt, Server(case, db, *linked_to(mqtt)) as server:
        until(lambda: server.health()["mqtt_connected"])
        publish(mqtt.port, [("loops", b"not,a\nfeed,at all\n")])
        send(0, 8)
        assert server.health()["sources"]["loops"]["refused_batches"] == 1
        server.kill()
        publish(mqtt.port, sent[8:12])  # the broker keeps these
        server.start()
        until(lambda: has_all_of(12))
        mqtt.kill()
        until(lambda: not server.health()["mqtt_connected"])
        mqtt.start()
        until(lambda: server.health()["mqtt_connected"])
        send(12, 20)
        server.feed(sent[20:])
        assert_as_run(server, reference)
    assert_stored_once(db, case)


def test_alarms_go_to_mqtt_and_to_the_event_stream(tmp_path, sqlite_db):
    case = synthetic.build(tmp_path, minutes=13, state=scripted_alarm.STATE)
    heard, subscribed = queue.Queue(), threading.Event()
    with (
        broker(tmp_path) as mqtt,
        Server(case, sqlite_db, *linked_to(mqtt), **scripted_alarm.installed(tmp_path)) as server,
        mqtt_client(mqtt.port) as client,
        server.http.stream("GET", "/events") as events,
    ):
        client.on_message = lambda _, __, message: heard.put(json.loads(message.payload))
        client.on_subscribe = lambda *_: subscribed.set()
        client.subscribe("roadfuse/synthetic/alarms", qos=1)
        assert subscribed.wait(PATIENCE_S)
        server.feed(batches(case))
        (feature,) = server.http.get("/alarms?format=geojson").json()["features"]
        assert feature["geometry"]["coordinates"] == pytest.approx([2 + 1.5 * synthetic.DEGREES_PER_KM, 41.4])
        assert heard.get(timeout=PATIENCE_S) == feature["properties"]
        assert (feature["properties"]["time"], feature["properties"]["end"]) == ("2024-03-12T07:10:00+01:00", None)
        assert len(server.http.get("/tables/health").json()) == 1
        lines = events.iter_lines()
        assert next(lines) == "event: interval"
        assert any(line == "event: alarm" and '"L2"' in next(lines) for line in lines)
        server.kill()
        server.start()
        assert heard.get(timeout=PATIENCE_S) == feature["properties"]  # still open, so said again


def test_the_live_demo_serves_and_replays(tmp_path):
    arguments = [PROGRAM, "demo", "--live", "--port", "0", "--speed", "300", "--out", tmp_path]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as process:
        try:
            url = process.stdout.readline().split()[1]
            state = until(lambda: httpx.get(f"{url}/state", trust_env=False, timeout=PATIENCE_S).json())
            assert state[0]["time"].startswith("2024-03-14T07")
        finally:
            process.terminate()
    assert process.returncode == 0
