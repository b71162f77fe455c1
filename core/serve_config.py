"""The `[serve]` table of a deployment."""

from __future__ import annotations

from pydantic import Field

from roadfuse.core.settings import Settings


class MqttConfig(Settings):
    """A broker to take rows from and to publish alarms to. Its password is `ROADFUSE_MQTT_PASSWORD`."""

    host: str = "127.0.0.1"
    """The broker's address."""
    port: int = Field(1883, ge=1, le=65535)
    """The broker's port."""
    tls: bool = False
    """Encrypt, and check the broker's certificate against the system's authorities."""
    username: str | None = None
    """The name to log in with."""
    topics: dict[str, str] = Field(default_factory=dict)
    """A topic filter by source name. By default `roadfuse/DEPLOYMENT/sources/SOURCE`."""
    alarms_topic: str | None = None
    """Where alarms are published. By default `roadfuse/DEPLOYMENT/alarms`."""


class ServeConfig(Settings):
    """How `roadfuse serve` keeps time and takes rows."""

    delay_s: float = Field(60, ge=0)
    """An interval closes once the newest stamps are this far past its end."""
    silence_s: float = Field(300, gt=0)
    """When nothing has arrived for this long, the clock goes on at wall speed."""
    jump_s: float = Field(900, gt=0)
    """Stamps further than this ahead of the clock move it only once more rows bear them out."""
    stale_s: float = Field(600, gt=0)
    """A source whose newest stamp is this far behind the clock, or that has sent nothing for this long, is stale."""
    checkpoint_s: float = Field(30, gt=0)
    """Wall time between checkpoints."""
    max_body_mb: float = Field(16, gt=0)
    """The largest batch, in megabytes."""
    max_requests_per_s: float = Field(200, gt=0)
    """The sustained rate allowed to each client address. A burst may hold five seconds' worth."""
    watch: list[str] = Field(default_factory=list)
    """Sources whose `path` (a folder, a pattern or a file) is watched for new and changed files."""
    mqtt: MqttConfig | None = None
    """Present: connect to a broker."""

    @property
    def reach_s(self) -> float:
        """How far past the last closed interval believed stamps can lie."""
        return self.delay_s + 3600
