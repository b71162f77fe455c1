"""The `[od]` table of a deployment."""

from __future__ import annotations

from typing import Any, Literal

from pydantic import Field, field_validator

from roadfuse.core.files import FileConfig
from roadfuse.core.settings import Settings


class ODConfig(Settings):
    """Estimate origin-destination flows."""

    interval_s: int = Field(90, ge=10, le=3600)
    """The departure interval."""
    estimator: str = "tracking"
    """The OD estimator plugin."""
    historic: FileConfig | None = None
    """A matrix from an earlier day, applied by time of day: a path, or a table of a file's keys."""
    stored_history: bool = True
    """Without `historic`, use the store's history for this type of day, if it has one."""
    path_set: Literal["likely", "shortest", "equilibrium"] = "likely"
    """How the paths between zones are found."""
    paths: FileConfig | None = None
    """A table of paths to use in place of `path_set`: a path, or a table of a file's keys."""
    paths_per_pair: int = Field(12, ge=1, le=100)
    """The most paths that `path_set` gives a pair."""
    lag_s: int = Field(1800, ge=0, le=1800)
    """How long after its end an interval is still revised. It should cover the longest trip."""
    smooth: bool = False
    """Go on revising each interval for a further hour."""
    forecast_s: int = Field(0, ge=0, le=3600)
    """How far ahead to forecast; 0 for the interval just ended alone."""
    adapt_trips: float | None = Field(None, gt=0)
    """Let the interval adapt: join intervals until they hold this many trips a pair, or last an hour."""
    matcher: str = "reidentification"
    """The plugin that gives the travel times between readers."""
    equipped_share: float | None = Field(None, gt=0, le=1)
    """The share of vehicles that carry a device, at origins with no counter. By default it is learned."""

    @field_validator("historic", "paths", mode="before")
    @classmethod
    def _plain_path(cls, given: Any) -> Any:
        return {"path": given} if isinstance(given, str) else given
