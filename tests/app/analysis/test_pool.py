"""Jobs in local processes, and on a real scheduler with two workers on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from distributed import Client, LocalCluster
from support.command import roadfuse
from support.synthetic import build

from roadfuse import InputError, facade
from roadfuse.analysis import pool
from roadfuse.analysis.pool import Pool


def test_one_worker_is_this_process():
    with Pool(1) as one:
        assert one.map(lambda job: (job, os.getpid()), [1, 2]) == [(1, os.getpid()), (2, os.getpid())]


def test_local_processes_keep_the_order_and_pass_on_errors(monkeypatch):
    def slow_first(job):
        time.sleep(0.3 * (job == 0))
        return job, os.getpid(), os.environ["OPENBLAS_NUM_THREADS"]

    def refuse(job):
        raise InputError("no such thing")

    monkeypatch.delenv("OPENBLAS_NUM_THREADS")
    with Pool(2) as two:
        jobs, processes, threads = zip(*two.map(slow_first, range(6)), strict=True)
        with pytest.raises(InputError, match="no such thing"):
            two.map(refuse, [1, 2])
    assert (jobs, set(threads)) == (tuple(range(6)), {"1"})
    assert len(set(processes) - {os.getpid()}) == 2


def test_ctrl_c_is_left_to_the_command():
    def interrupted(job):
        os.kill(os.getpid(), signal.SIGINT)
        return job, signal.SIGINT in signal.sigpending()

    with Pool(2) as two:
        assert two.map(interrupted, [1, 2]) == [(1, True), (2, True)]
    assert signal.SIGINT not in signal.pthread_sigmask(signal.SIG_BLOCK, [])


def test_a_missing_extra_names_its_install_command(monkeypatch, caplog):
    monkeypatch.setattr(pool, "find_spec", lambda name: None)
    monkeypatch.setattr(pool, "_cores", lambda: 2)
    with pytest.raises(InputError, match=r'pip install "\.\[cluster\]"'):
        Pool(2)
    assert Pool().map(abs, [-1, -2]) == [1, 2]
    assert 'pip install ".[cluster]"' in caplog.text


def test_a_wrong_address_is_bad_input(monkeypatch):
    monkeypatch.setattr(pool, "CONNECT_TIMEOUT_S", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        for scheme in ("tcp", "http"):
            outcome = roadfuse("evaluate", "any", "--scheduler", f"{scheme}://127.0.0.1:{deaf.getsockname()[1]}")
            assert (outcome.status, "cannot reach a scheduler" in outcome.err) == (2, True)


@pytest.fixture
def cluster(tmp_path):
    """A scheduler, a client of it, and two worker processes by name."""
    with ExitStack() as stack:
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
        client = stack.enter_context(Client(stack.enter_context(LocalCluster(n_workers=0, **local))))
        command = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address, "--no-nanny"]
        command += ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--no-dashboard", "--nthreads=1"]
        workers = {}
        for name in ("doomed", "spared"):
            process = subprocess.Popen([*command, f"--name={name}"], cwd=tmp_path, stderr=subprocess.DEVNULL)
            workers[name] = stack.enter_context(process)
            stack.callback(process.kill)
        client.wait_for_workers(2, timeout=120)
        yield client, workers


def test_a_killed_worker_changes_nothing(tmp_path, postgres_db, cluster):
    client, workers = cluster
    run_id = facade.run(build(tmp_path / "case", minutes=8).path, db=postgres_db).id
    sweep = ("sweep", run_id, "--db", postgres_db, "--vary", "seed=1,2,3", "--out")
    assert roadfuse(*sweep, tmp_path / "alone", "--workers", 1).status == 0

    doomed = next(key for key, each in client.scheduler_info()["workers"].items() if each["name"] == "doomed")
    with ThreadPoolExecutor(1) as thread:
        outcome = thread.submit(roadfuse, *sweep, tmp_path / "shared", "--scheduler", client.scheduler.address)
        while not client.processing()[doomed]:
            assert not outcome.done(), "the worker never had a job"
            time.sleep(0.01)
        workers["doomed"].kill()
        assert outcome.result(timeout=300).status == 0
    alone, shared = ((tmp_path / name / "sweep.csv").read_text() for name in ("alone", "shared"))
    assert shared == alone
    assert len({line.split(",", 4)[4] for line in alone.splitlines()}) == 4  # a header, and three different scores
