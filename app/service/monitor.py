"""How the service is doing: `/health`, Prometheus metrics, and the stream of events."""

from __future__ import annotations

import asyncio
import json
import threading
import time
from collections import Counter, deque
from collections.abc import AsyncIterator, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import pyarrow as pa
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from roadfuse.core.results import ALARMS, Table
from roadfuse.db import live
from roadfuse.db.store import StoreUnavailableError
from roadfuse.service.answers import records
from roadfuse.service.worker import Worker

if TYPE_CHECKING:
    from roadfuse.service.mqtt import MqttLink

EVENT_POLL_S, KEEP_ALIVE_S = 0.1, 15
EVENTS_KEPT = 1000


class Monitor:
    def __init__(self, worker: Worker, mqtt: MqttLink | None) -> None:
        self.worker, self.mqtt, self.run, self.intake = worker, mqtt, worker.live, worker.intake
        self.refusals: Counter[int] = Counter()
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def health(self) -> dict[str, Any]:
        run, status, trouble = self.run, self.worker.status, self.worker.trouble
        try:
            with run.store.reading() as connection:
                backlog = live.count_after(connection, run.id, status.delivery_id)
        except StoreUnavailableError:
            backlog, trouble = None, "the store is unavailable"
        sources = {name: self._source(name) for name in self.intake.configs}
        stale = [name for name, source in sources.items() if source["stale"]]
        is_degraded = stale or (self.mqtt and not self.mqtt.is_connected)
        return {
            "status": "failing" if trouble else "degraded" if is_degraded else "ok",
            "trouble": trouble,
            "deployment": run.deployment.name,
            "run_id": run.id,
            "clock": run.local(status.clock_s),
            "newest": run.local(status.newest_s),
            "coasting": self.worker.is_coasting,
            "backlog": backlog,
            "mqtt_connected": self.mqtt and self.mqtt.is_connected,
            "stale": stale,
            "sources": sources,
        }

    def metrics(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        health, status = self.health(), self.worker.status
        gauges = {
            "estimating": ("1 unless the store or the estimator is failing.", not health["trouble"]),
            "clock_seconds": ("The end of the latest closed interval, since 1970.", status.clock_s),
            "backlog_batches": ("Batches that are stored and not yet estimated from.", health["backlog"]),
            "mqtt_connected": ("1 while the broker is connected.", health["mqtt_connected"]),
        }
        for name, (meaning, value) in gauges.items():
            if value is not None:
                yield GaugeMetricFamily(f"roadfuse_{name}", meaning, float(value))
        rows = GaugeMetricFamily("roadfuse_rows", "The ledger's rows.", labels=["source", "fate"])
        for line, count in status.rows.items():
            rows.add_metric(line, count)
        stale = GaugeMetricFamily("roadfuse_source_stale", "1 while a source is stale.", labels=["source"])
        refused = CounterMetricFamily("roadfuse_refused_batches", "Bad batches.", labels=["source"])
        for name, source in health["sources"].items():
            stale.add_metric([name], source["stale"])
            refused.add_metric([name], source["refused_batches"])
        guarded = CounterMetricFamily("roadfuse_refused_requests", "Refused by a guard.", labels=["status"])
        for code, count in dict(self.refusals).items():
            guarded.add_metric([str(code)], count)
        yield from (rows, stale, refused, guarded)

    def _source(self, name: str) -> dict[str, Any]:
        status, config = self.worker.status, self.run.deployment.serve
        newest_s, silent_s = status.source_newest_s.get(name), time.monotonic() - self.intake.heard[name]
        behind_s = (status.newest_s or 0) - (newest_s or status.resumed_s or 0)
        return {
            "stale": self.worker.is_coasting or max(behind_s, silent_s) > config.stale_s,
            "newest": self.run.local(newest_s),
            "silent_s": round(silent_s, 1),
            "rows": {fate: count for (source, fate), count in status.rows.items() if source == name},
            "refused_batches": self.intake.refused[name],
            "last_error": self.intake.last_error.get(name),
        }


class Events:
    """Server-sent events: `interval` when results have been stored, and `alarm` when one is raised or ends."""

    def __init__(self, worker: Worker, stopping: threading.Event) -> None:
        self.worker, self.stopping = worker, stopping
        self._recent: deque[tuple[int, str]] = deque([(0, "")], EVENTS_KEPT)
        worker.listeners.append(self._hear)

    async def stream(self) -> AsyncIterator[str]:
        sent, quiet_since = self._recent[-1][0], time.monotonic()
        yield self._interval(self.worker.status.clock_s)
        while not self.stopping.is_set():
            await asyncio.sleep(EVENT_POLL_S)
            if self._recent[-1][0] > sent or time.monotonic() - quiet_since > KEEP_ALIVE_S:
                recent = self._recent.copy()
                yield "".join(text for number, text in recent if number > sent) or ": still here\n\n"
                sent, quiet_since = recent[-1][0], time.monotonic()

    def _hear(self, clock_s: float, parts: Mapping[Table, pa.Table]) -> None:
        alarms = records([parts[ALARMS]] if ALARMS in parts else [], self.worker.live.deployment.timezone)
        for text in [*(_event("alarm", row) for rows in alarms for row in rows), self._interval(clock_s)]:
            self._recent.append((self._recent[-1][0] + 1, text))

    def _interval(self, clock_s: float | None) -> str:
        return _event("interval", {"clock": self.worker.live.local(clock_s)})


def _event(name: str, data: Mapping[str, Any]) -> str:
    return f"event: {name}\ndata: {json.dumps(data)}\n\n"
