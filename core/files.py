"""The keys that say where a file is and how to read it."""

from __future__ import annotations

from roadfuse.core.settings import Settings


class FileConfig(Settings):
    """Input on disk."""

    path: str | None = None
    """Relative to the deployment's file."""
    format: str | None = None
    """The format plugin. By default it is recognised from the content."""
