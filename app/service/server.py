"""Put the service together and run it until it is stopped."""

from __future__ import annotations

import logging
import os
import signal
import socket
import threading
from collections.abc import Callable
from contextlib import ExitStack

import uvicorn

from roadfuse.db.store import Store
from roadfuse.networks.errors import InputError
from roadfuse.runs.plan import blaming
from roadfuse.runs.setup import Setup
from roadfuse.service.guards import Tokens
from roadfuse.service.intake import Intake
from roadfuse.service.live_run import LiveRun
from roadfuse.service.monitor import Events, Monitor
from roadfuse.service.mqtt import MqttLink
from roadfuse.service.watcher import Watcher
from roadfuse.service.web import application
from roadfuse.service.worker import Worker

log = logging.getLogger(__name__)

SHUTDOWN_S = 20  # for a last checkpoint; being cut short loses nothing


def serve(
    setup: Setup,
    db: str | os.PathLike[str] | None,
    host: str,
    port: int,
    *,
    new_run: bool = False,
    on_ready: Callable[[str], None] = lambda url: None,
) -> None:
    """Return after SIGINT or SIGTERM. Port 0 takes a free one. `on_ready` is given the server's URL."""
    tokens, stopping = Tokens.for_host(host), threading.Event()
    with ExitStack() as stack:
        store = stack.enter_context(Store(db, create=True))
        run = LiveRun(store, setup, new_run=new_run)
        stack.callback(run.lease.release)
        intake, broker = Intake(run), run.deployment.serve.mqtt
        with blaming(setup.path):
            watcher, mqtt = Watcher(intake, stopping), MqttLink(broker, intake, stopping) if broker else None
        worker = Worker(run, intake, stopping)
        app = application(Monitor(worker, mqtt), Events(worker, stopping), tokens)
        listener = stack.enter_context(_listening(host, port))
        options = uvicorn.Config(
            app, log_level="warning", access_log=False, lifespan="off", timeout_graceful_shutdown=3
        )
        server = uvicorn.Server(options)
        web = threading.Thread(target=server.run, args=([listener],), name="web", daemon=True)
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                stack.callback(signal.signal, number, signal.signal(number, lambda *_: stopping.set()))
        if mqtt:
            worker.listeners.append(mqtt.hear)
            mqtt.start()
            stack.callback(mqtt.stop)
        for thread in (worker, watcher, web):
            thread.start()
        url = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"
        log.info("serving %s as run %s on %s", run.deployment.name, run.id, url)
        on_ready(url)
        while web.is_alive() and not stopping.is_set():
            web.join(0.2)
        stopping.set()
        server.should_exit = True
        for thread in (web, watcher, worker):
            thread.join(SHUTDOWN_S)
        if worker.fatal:
            raise worker.fatal


def _listening(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise InputError(f"--port {port}: cannot listen on {host}: {error.strerror}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
