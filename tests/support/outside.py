"""Plugins that come from outside roadfuse."""

from pathlib import Path
from types import ModuleType

from roadfuse import hookimpl
from roadfuse.core.hookspecs import HOOKS

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "docs" / "examples"


def offering(name, plugin):
    """A module for the `plugins` argument."""
    module = ModuleType("outsider")
    setattr(module, HOOKS[plugin.kind], hookimpl(lambda: {name: plugin}))
    return module


def install(monkeypatch, folder, package, source):
    """Make a module with an entry point findable, as pip would."""
    info = folder / f"{package}-1.0.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(f"[roadfuse]\n{package} = {package}\n")
    (folder / f"{package}.py").write_text(source)
    monkeypatch.syspath_prepend(folder)
