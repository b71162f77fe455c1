"""What all plugins share."""

from __future__ import annotations

from abc import ABC
from typing import Any, ClassVar

from roadfuse.core.memory import Stateful
from roadfuse.core.settings import Settings as BaseSettings


class Plugin(Stateful, ABC):
    """A plugin declares its settings in a nested `Settings` class. Its docstring's first line describes it."""

    kind: ClassVar[str]
    Settings: ClassVar[type[BaseSettings]] = BaseSettings

    def __init__(self, settings: Any) -> None:
        self.settings = settings
