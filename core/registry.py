"""Find plugins by kind and name. A broken one is an error only for those who use it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib import metadata
from pkgutil import resolve_name
from typing import Any

import pluggy

from roadfuse.core import hookspecs
from roadfuse.core.contracts.plugin import Plugin
from roadfuse.core.guards import blamed, guard
from roadfuse.core.settings import Settings, validated
from roadfuse.networks.errors import InputError, suggestion


@dataclass(frozen=True)
class Entry:
    """A plugin on offer, and the package (with its version) that offers it."""

    target: type | str
    package: str
    built_in: bool


class Registry:
    """The plugins of all installed packages, and of the `extra` modules or objects with hook implementations."""

    def __init__(self, extra: Iterable[object] = ()) -> None:
        self.problems: list[str] = []
        self.entries: dict[str, dict[str, Entry]] = {kind: {} for kind in hookspecs.HOOKS}
        self._contested: dict[tuple[str, str], str] = {}
        self._manager = pluggy.PluginManager("roadfuse")
        self._manager.add_hookspecs(hookspecs)
        points = {(point.name, point.value): point for point in metadata.entry_points(group="roadfuse")}
        for point in sorted(points.values(), key=lambda point: (point.module.split(".")[0] != "roadfuse", point.name)):
            package = f"{point.dist.name} {point.dist.version}" if point.dist else point.module
            try:
                self._add(point.load(), package, built_in=point.module.split(".")[0] == "roadfuse")
            except (Exception, SystemExit) as error:
                self.problems.append(f"plugin {point.name!r} of {package} failed to load: {error!r}")
        for provider in extra:
            self._add(provider, getattr(provider, "__name__", type(provider).__name__), built_in=False)

    def names(self, kind: str) -> list[str]:
        return sorted(self.entries[kind])

    def kinds_named(self, name: str) -> list[str]:
        """The kinds that have a plugin of this name; at least one."""
        if kinds := [kind for kind, entries in self.entries.items() if name in entries]:
            return kinds
        raise self._unknown("plugin", name, {name for entries in self.entries.values() for name in entries})

    def get(self, kind: str, name: str) -> Any:
        """The plugin's class."""
        if name not in self.entries[kind]:
            raise self._unknown(f"{kind} plugin", name, self.entries[kind])
        if (kind, name) in self._contested:
            raise InputError(self._contested[kind, name])
        entry = self.entries[kind][name]
        try:
            plugin = resolve_name(entry.target) if isinstance(entry.target, str) else entry.target
        except (Exception, SystemExit) as error:
            raise InputError(f"{self._label(kind, name)} failed to import: {error!r}") from error
        if not (isinstance(plugin, type) and issubclass(plugin, Plugin) and getattr(plugin, "kind", None) == kind):
            raise InputError(f"{self._label(kind, name)} does not implement the {kind} contract")
        if lacking := _lacking(plugin):
            raise InputError(f"{self._label(kind, name)} lacks {', '.join(lacking)}")
        return plugin

    def create(
        self, kind: str, name: str, *context: Any, settings: Mapping[str, Any] | None = None, key: str = ""
    ) -> Any:
        """An instance of the plugin. `key` is where its settings stand in the deployment, for messages."""
        plugin = self.get(kind, name)
        own = validated(plugin.Settings, settings or {}, key or f"plugins.{kind}.{name}")
        if self.entries[kind][name].built_in:  # the tests have checked these, so they are spared the cost
            return plugin(own, *context)
        with blamed(self._label(kind, name)):
            instance = plugin(own, *context)
        guard(instance, self._label(kind, name))
        return instance

    def _unknown(self, what: str, name: str, names: Iterable[str]) -> InputError:
        broken = "".join(f" ({problem})" for problem in self.problems)
        return InputError(f"no {what} is named {name!r}{suggestion(name, names)}{broken}")

    def _label(self, kind: str, name: str) -> str:
        return f"{kind} plugin {name!r} of {self.entries[kind][name].package}"

    def _add(self, provider: object, package: str, *, built_in: bool) -> None:
        self._manager.register(provider, name=f"{package} {id(provider)}")
        for caller in self._manager.get_hookcallers(provider) or ():
            if not caller.has_spec():
                hint = suggestion(caller.name, hookspecs.HOOKS.values())
                self.problems.append(f"{package} implements {caller.name}, which is no hook{hint}")
        for kind, hook in hookspecs.HOOKS.items():
            for implementation in getattr(self._manager.hook, hook).get_hookimpls():
                if implementation.plugin is provider:
                    for name, target in dict(implementation.function() or {}).items():
                        self._offer(kind, str(name), Entry(target, package, built_in))

    def _offer(self, kind: str, name: str, entry: Entry) -> None:
        holder = self.entries[kind].setdefault(name, entry)
        if holder is not entry:
            self.problems.append(f"{kind} plugin {name!r} of {entry.package} takes a name that {holder.package} uses")
            if not holder.built_in:  # a built-in keeps its name; between outsiders there is no right choice
                self._contested[kind, name] = self.problems[-1]


def _lacking(plugin: Any) -> list[str]:
    """What the contract asks for and the class does not have."""
    lacking = [f"{method}()" for method in sorted(plugin.__abstractmethods__)]
    if not (isinstance(plugin.Settings, type) and issubclass(plugin.Settings, Settings)):
        lacking.append("a `Settings` class derived from roadfuse.Settings")
    if plugin.kind == "sensor" and not hasattr(plugin, "columns"):
        lacking.append("`columns`")
    return lacking
