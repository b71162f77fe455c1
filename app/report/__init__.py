"""The report: one page, made of sections, that needs no network."""

from __future__ import annotations

from collections.abc import Iterable
from importlib import import_module, resources
from typing import Any

from jinja2 import Environment, FunctionLoader, StrictUndefined
from markupsafe import Markup

from roadfuse.db.store import Store
from roadfuse.report.blocks import Section
from roadfuse.report.data import ReportData

# In the page's order: "module:function" in this package. Each takes `ReportData` and gives a `Section`, or None.
SECTIONS = (
    "road:overview",
    "road:traffic",
    "alerts:alarms",
    "outlook:travel_times",
    "outlook:forecasts",
    "od:matrix",
    "od:count_fit",
    "learned:parameters",
    "learned:diagrams",
    "alerts:health",
    "inputs:notes",
    "inputs:ledger",
)
SCRIPTS = ("plotly.js", "draw.js", "road.js")
# They go ahead of road.js as one script, so that the live page spends few of its client's allowed requests.
_ROAD_PARTS = ("surface.js", "layers.js", "map.js", "axes.js", "marks.js", "zoom.js", "diagram.js")


def render(store: Store, run_id: str) -> str:
    data = ReportData(store, run_id)
    plotly, *scripts = [Markup(script(name)) for name in SCRIPTS]
    return template("report.html.jinja", data=data, sections=sections(data), plotly=plotly, scripts=scripts)


def sections(data: ReportData, names: Iterable[str] = SECTIONS) -> list[Section]:
    makers = (getattr(import_module(f"{__name__}.{module}"), name) for module, name in (n.split(":") for n in names))
    return [section for make in makers if (section := make(data))]


def template(name: str, **values: Any) -> str:
    environment = Environment(
        loader=FunctionLoader(asset), autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.get_template(name).render(**values)


def asset(name: str) -> str:
    return (resources.files(__name__) / "assets" / name).read_text("utf-8")


def script(name: str) -> str:
    if name == "plotly.js":
        return (resources.files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8")
    return "".join(map(asset, (*_ROAD_PARTS, name) if name == "road.js" else (name,)))
