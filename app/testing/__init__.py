"""The contracts as code: check that a plugin keeps its own.

def test_my_sensor():
    roadfuse.testing.check_plugin(MySensor)
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from roadfuse.core.contracts.plugin import Plugin
from roadfuse.core.guards import PluginError
from roadfuse.core.registry import Registry
from roadfuse.core.settings import validated
from roadfuse.networks.errors import InputError
from roadfuse.testing import files, filters, measuring, models, steps
from roadfuse.testing.subject import BreachError, Subject, is_described

__all__ = ["check_plugin", "checks_for"]

_CHECKS: dict[str, tuple[Callable[[Subject], None], ...]] = {
    **measuring.CHECKS,
    **models.CHECKS,
    **filters.CHECKS,
    **steps.CHECKS,
    **files.CHECKS,
}


@dataclass(frozen=True)
class _Check:
    subject: Subject = field(repr=False)
    function: Callable[[Subject], None] = field(repr=False)

    def __str__(self) -> str:
        return f"{self.subject.kind} {self.subject.name}: {self.function.__name__.replace('_', ' ')}"

    def __call__(self) -> None:
        try:
            self.function(self.subject)
        except (BreachError, PluginError) as breach:
            raise AssertionError(f"{self}: {breach}") from None
        except Exception as error:
            raise AssertionError(f"{self}: it raised {error!r}") from error


def checks_for(
    plugin: type[Plugin] | str, *, settings: Mapping[str, Any] | None = None, example: Any = None
) -> list[Callable[[], None]]:
    """The checks of a class, or of the installed plugins with a name. Each raises `AssertionError`; `str` names it.

    `example` is a sensor's clean values by column, where made-up ones will not do, or the path of a format's file.
    """
    if isinstance(plugin, str):
        registry = Registry()
        classes = {kind: registry.get(kind, plugin) for kind in registry.kinds_named(plugin)}
    elif isinstance(plugin, type) and issubclass(plugin, Plugin) and hasattr(plugin, "kind"):
        classes, plugin = {plugin.kind: plugin}, plugin.__name__
    else:
        raise InputError(f"{plugin!r} is neither a plugin's name nor a class that implements a contract")
    subjects = [Subject(each, plugin, settings or {}, example) for each in classes.values()]
    for subject in subjects:  # a wrong setting is the caller's mistake, not the plugin's
        validated(subject.registry.get(subject.kind, plugin).Settings, subject.settings, plugin)
    return [_Check(subject, check) for subject in subjects for check in (is_described, *_CHECKS[subject.kind])]


def check_plugin(plugin: type[Plugin] | str, *, settings: Mapping[str, Any] | None = None, example: Any = None) -> None:
    """Run every check in turn, and raise `AssertionError` at the first that fails."""
    for check in checks_for(plugin, settings=settings, example=example):
        check()
