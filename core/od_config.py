"""The `[od]` table of a deployment."""

from __future__ import annotations

from pydantic import Field

from roadfuse.core.settings import Settings


class ODConfig(Settings):
    """Estimate origin-destination flows."""

    interval_s: int = Field(90, ge=1)
    """The departure interval."""
    historic: str | None = None
    """A matrix from an earlier day, applied by time of day."""
