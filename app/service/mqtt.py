"""Rows from an MQTT broker, and alarms to it."""

from __future__ import annotations

import hashlib
import json
import logging
import os
import threading
from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa
from paho.mqtt.client import Client, MQTTMessage, topic_matches_sub
from paho.mqtt.enums import CallbackAPIVersion

from roadfuse.core.results import ALARMS, Table
from roadfuse.core.serve_config import MqttConfig
from roadfuse.db import results
from roadfuse.db.live import LeaseTakenError
from roadfuse.db.store import StoreUnavailableError
from roadfuse.networks.errors import InputError, suggestion
from roadfuse.service.answers import records
from roadfuse.service.intake import Intake

log = logging.getLogger(__name__)

PASSWORD_VARIABLE = "ROADFUSE_MQTT_PASSWORD"
RETRY_S, LONGEST_RECONNECT_S = 1, 10
MOST_QUEUED_ALARMS = 10_000


class MqttLink:
    """A lasting session at QoS 1. A message is acknowledged after its commit, so a kill loses none."""

    def __init__(self, config: MqttConfig, intake: Intake, stopping: threading.Event) -> None:
        self.config, self.intake, self.run, self.stopping = config, intake, intake.run, stopping
        prefix = f"roadfuse/{self.run.deployment.name}"
        for name in config.topics.keys() - intake.configs.keys():
            raise InputError(f"serve.mqtt.topics.{name}: no source has this name{suggestion(name, intake.configs)}")
        self.topics = {name: config.topics.get(name, f"{prefix}/sources/{name}") for name in intake.configs}
        self.alarms_topic = config.alarms_topic or f"{prefix}/alarms"
        for name, topic in self.topics.items():
            *inner, last = topic.split("/")
            if not topic or "#" in inner or any(len(part) > 1 and {"+", "#"} & set(part) for part in [*inner, last]):
                raise InputError(f"serve.mqtt.topics.{name}: {topic!r} is not a topic filter")
        if {"+", "#"} & set(self.alarms_topic):
            raise InputError(f"serve.mqtt.alarms_topic: {self.alarms_topic!r} may not hold + or #")
        self.is_connected = False
        client_id = "roadfuse" + hashlib.sha256(self.run.id.encode()).hexdigest()[:15]
        self._client = client = Client(CallbackAPIVersion.VERSION2, client_id, clean_session=False, manual_ack=True)
        client.on_connect, client.on_subscribe, client.on_message = self._connected, self._subscribed, self._message
        client.on_disconnect = self._disconnected
        client.reconnect_delay_set(RETRY_S, LONGEST_RECONNECT_S)
        client.max_queued_messages_set(MOST_QUEUED_ALARMS)
        if config.username:
            client.username_pw_set(config.username, os.environ.get(PASSWORD_VARIABLE))
        if config.tls:
            client.tls_set()

    def start(self) -> None:
        self._client.connect_async(self.config.host, self.config.port)
        self._client.loop_start()
        if ALARMS.name in self.run.tables:  # a kill may have come between storing an alarm and publishing it
            stored = results.read_parts(self.run.store, self.run.id, ALARMS)
            self._publish(part.filter(part["end"].is_null()) for part in stored)

    def stop(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()

    def hear(self, clock_s: float, parts: Mapping[Table, pa.Table]) -> None:
        self._publish([parts[ALARMS]] if ALARMS in parts else [])

    def _publish(self, alarms: Iterable[pa.Table]) -> None:
        for rows in records(alarms, self.run.deployment.timezone):
            for row in rows:
                self._client.publish(self.alarms_topic, json.dumps(row), qos=1)

    def _connected(self, client: Client, userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            log.warning("the MQTT broker refused the connection: %s", reason)
        elif self.topics:
            client.subscribe([(topic, 1) for topic in self.topics.values()])
        else:
            self.is_connected = True

    def _subscribed(self, client: Client, userdata: Any, number: int, reasons: list[Any], properties: Any) -> None:
        refused = [topic for topic, reason in zip(self.topics.values(), reasons, strict=False) if reason.is_failure]
        self.is_connected = not refused
        if refused:
            log.warning("the MQTT broker refused the topics %s", ", ".join(refused))

    def _disconnected(self, *_: Any) -> None:
        if self.is_connected and not self.stopping.is_set():
            log.warning("the MQTT broker has gone; reconnecting")
        self.is_connected = False

    def _message(self, client: Client, userdata: Any, message: MQTTMessage) -> None:
        names = [name for name, topic in self.topics.items() if topic_matches_sub(topic, message.topic)]
        while not self.stopping.is_set():
            try:
                for name in names:
                    self._take(name, bytes(message.payload))
            except (StoreUnavailableError, LeaseTakenError):
                self.stopping.wait(RETRY_S)
                continue
            client.ack(message.mid, message.qos)
            return

    def _take(self, name: str, payload: bytes) -> None:
        """A bad batch is logged and counted. Sending it again would not mend it."""
        try:
            self.intake.take(name, payload, "mqtt")
        except (StoreUnavailableError, LeaseTakenError):
            raise
        except InputError:
            pass
        except Exception:  # the network thread must live on
            log.exception("a batch for %s could not be taken", name)
            self.intake.refused[name] += 1
