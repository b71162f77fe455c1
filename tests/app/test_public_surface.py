"""What has been released stays: names and their parameters, hooks, commands, flags and routes."""

import dataclasses
import inspect
from pathlib import Path

import typer
from support import synthetic
from support.server import Server

import roadfuse
import roadfuse.testing
from roadfuse.cli import application
from roadfuse.core.hookspecs import HOOKS

PINNED = Path(__file__).with_name("public_surface.txt")


def parameters(function):
    return f"({', '.join(name for name in inspect.signature(function).parameters if name != 'self')})"


def python_names():
    for module in (roadfuse, roadfuse.testing):
        for name in module.__all__:
            thing = getattr(module, name)
            yield f"{module.__name__}.{name}{parameters(thing) if inspect.isfunction(thing) else ''}"
            fields = [each.name for each in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
            if isinstance(thing, type) and (fields := getattr(thing, "_fields", fields)):
                yield f"{module.__name__}.{name} holds {', '.join(fields)}"
            for method in getattr(thing, "__abstractmethods__", ()):
                yield f"{module.__name__}.{name}.{method}{parameters(getattr(thing, method))}"
    for name, member in vars(roadfuse.Run).items():
        if not name.startswith("_"):
            yield f"roadfuse.Run.{name}{parameters(member) if inspect.isfunction(member) else ''}"
    yield from (f"hook {hook}" for hook in HOOKS.values())


def flags(command, words):
    yield words
    for flag in (flag for each in command.params for flag in (*each.opts, *each.secondary_opts)):
        yield from [f"{words} {flag}"] * flag.startswith("-")
    for name, inner in getattr(command, "commands", {}).items():
        yield from flags(inner, f"{words} {name}")


def routes(folder):
    with Server(synthetic.build(folder, minutes=2), folder / "store.db") as server:
        paths = server.http.get("/openapi.json").json()["paths"]
    for path, methods in paths.items():
        for method, route in methods.items():
            yield f"{method.upper()} {path}"
            queries = (each["name"] for each in route.get("parameters", ()) if each["in"] == "query")
            yield from (f"{method.upper()} {path}?{name}" for name in queries)


def surface(folder):
    return {*python_names(), *flags(typer.main.get_command(application()), "roadfuse"), *routes(folder)}


def test_the_public_surface_is_that_which_is_pinned(tmp_path):
    found, pinned = surface(tmp_path), set(PINNED.read_text().splitlines())
    assert sorted(pinned - found) == [], "these were released and must keep working"
    assert sorted(found - pinned) == [], f"add these lines to {PINNED.name}, if they are to be kept for ever"
