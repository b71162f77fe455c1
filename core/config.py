"""A deployment's configuration."""

from __future__ import annotations

from datetime import datetime
from typing import Any, Self
from zoneinfo import ZoneInfo

from pydantic import ConfigDict, Field, field_validator, model_validator

from roadfuse.core.files import FileConfig, Zone
from roadfuse.core.od_config import ODConfig
from roadfuse.core.serve_config import ServeConfig
from roadfuse.core.settings import Settings
from roadfuse.core.state_config import StateConfig


class Noise(Settings):
    """The error of a source's measurements of one quantity, in that quantity's unit."""

    mean: float = 0.0
    """How much too high they read."""
    sd: float | None = Field(None, gt=0)
    """Their standard deviation. By default the observation model derives it from the traffic."""


class SourceConfig(FileConfig):
    """One data feed. Further keys are the settings of its sensor plugin."""

    model_config = ConfigDict(extra="allow")

    name: str = Field(min_length=1)
    """What `--without` and the ledger call it."""
    sensor: str
    """The sensor plugin."""
    noise: dict[str, Noise] = Field(default_factory=dict)
    """Errors by quantity: `speed` (km/h), `flow` (veh/h), `occupancy`, `density` (veh/km), `travel-time` (s)."""


class RouteConfig(Settings):
    """A route to report travel times for: its links, or its two ends."""

    name: str = Field(min_length=1)
    """Its name in the results."""
    links: list[str] = Field(default_factory=list)
    """Link ids in driving order."""
    from_node: str | None = None
    """The node where it starts; the route is the quickest way at free speed."""
    to_node: str | None = None
    """The node where it ends."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        ends = [end for end in (self.from_node, self.to_node) if end is not None]
        if len(ends) != (0 if self.links else 2):
            raise ValueError("give either links, or from_node and to_node")
        return self


class Deployment(Settings):
    """A road, its feeds, and what to estimate."""

    name: str = Field(min_length=1)
    """Runs and measurements are stored under this name."""
    timezone: Zone = "UTC"
    """The IANA zone of times that have no offset, and of the results."""
    start: datetime | None = None
    """The first interval's start. By default that of the measurements."""
    end: datetime | None = None
    """The last interval's end. By default that of the measurements."""
    seed: int = Field(0, ge=0)
    """Fixes all random draws."""
    without: list[str] = Field(default_factory=list)
    """Sources and sensor ids to withhold."""
    include: list[str] = Field(default_factory=list)
    """TOML files whose settings replace this file's, such as those that `roadfuse calibrate` writes."""
    network: FileConfig
    """The road network."""
    sensors: FileConfig | None = None
    """The table that says where the fixed sensors stand."""
    sources: list[SourceConfig] = Field(default_factory=list)
    """The data feeds."""
    routes: list[RouteConfig] = Field(default_factory=list)
    """Routes to report travel times for."""
    state: StateConfig | None = None
    """Present: estimate the traffic state."""
    od: ODConfig | None = None
    """Present: estimate OD flows."""
    serve: ServeConfig = ServeConfig()
    """Live operation."""
    plugins: dict[str, dict[str, dict[str, Any]]] = Field(default_factory=dict)
    """Settings of plugins by kind and name, such as `[plugins.filter.enkf]`."""

    @field_validator("sources", "routes")
    @classmethod
    def _distinct_names(cls, tables: list[Any]) -> list[Any]:
        names = [table.name for table in tables]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"the name {repeated[0]!r} is used twice")
        return tables

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.state is None and self.od is None:
            raise ValueError("nothing to estimate: add a [state] or an [od] table")
        if self.start and self.end and self.seconds(self.end) <= self.seconds(self.start):
            raise ValueError("end: must be later than start")
        return self

    def seconds(self, time: datetime) -> float:
        """Seconds since the epoch. A time with no offset is local."""
        return (time if time.tzinfo else time.replace(tzinfo=ZoneInfo(self.timezone))).timestamp()
