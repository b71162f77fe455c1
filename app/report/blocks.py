"""What a section is made of. All text is escaped by the page, except inside plots: pass that through `label`."""

from __future__ import annotations

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

BLUE, ORANGE, GREEN, PURPLE, GREY = "#1f6fb2", "#e07b00", "#2a8f5b", "#8455a8", "#66707a"
BAND = "rgba(31,111,178,0.16)"
Z_90 = 1.645  # standard deviations either side that hold 90 %
MOST_TABLE_ROWS = 500

Figure = dict[str, Any]


@dataclass(frozen=True)
class Tiles:
    """Headline figures: (value, what it is)."""

    items: Sequence[tuple[str, str]]
    kind: ClassVar = "tiles"


@dataclass(frozen=True)
class Lines:
    """A list of sentences."""

    items: Sequence[str]
    kind: ClassVar = "lines"


@dataclass(frozen=True)
class Grid:
    """A table, cut at `MOST_TABLE_ROWS`. With a `folded` caption it opens on a click."""

    table: pd.DataFrame
    folded: str = ""
    kind: ClassVar = "grid"

    @property
    def head(self) -> list[tuple[str, bool]]:
        """Each column's name, and whether it holds numbers."""
        return [(str(name), column.dtype.kind in "if") for name, column in self.table.items()]

    @property
    def rows(self) -> list[list[str]]:
        return [[_cell(value) for value in row] for row in self.table.head(MOST_TABLE_ROWS).itertuples(index=False)]


@dataclass(frozen=True)
class Plots:
    """Plotly figures (`data` and `layout`) by name, drawn when they come into view. Several get a menu."""

    figures: Mapping[str, Figure]
    menu: str = "Show"
    height_px: int = 360
    kind: ClassVar = "plots"

    @property
    def content(self) -> Any:
        return plain({"figures": list(self.figures.items()), "menu": self.menu, "height": self.height_px})


@dataclass(frozen=True)
class Drawing:
    """Data for one of the drawings in `draw.js`."""

    kind: str
    data: Mapping[str, Any]

    @property
    def content(self) -> Any:
        return plain(self.data)


@dataclass(frozen=True)
class Section:
    title: str
    lead: str
    blocks: Sequence[Tiles | Lines | Grid | Plots | Drawing]

    @property
    def id(self) -> str:
        return "-".join(self.title.lower().split())


def label(text: object) -> str:
    """A user's text for a plot, where Plotly would read tags and templates."""
    return html.escape(str(text), quote=False).replace("%", "&#37;")


def line(name: str, x: Any, y: Any, colour: str = BLUE, **style: Any) -> Figure:
    return {"name": label(name), "x": x, "y": y, "mode": "lines", "line": {"color": colour, "width": 2} | style}


def band(x: Any, mean: Any, sd: Any) -> list[Figure]:
    """The traces of a 90 % band around a quantity that cannot be negative."""
    edge = {"x": x, "mode": "lines", "line": {"width": 0}, "hoverinfo": "skip", "legendgroup": "band"}
    upper = {"y": mean + Z_90 * sd, "fill": "tonexty", "fillcolor": BAND, "name": "90 % band"}
    return [edge | {"y": np.maximum(mean - Z_90 * sd, 0), "showlegend": False}, edge | upper]


def figure(traces: Sequence[Figure], x_title: str, y_title: str, **layout: Any) -> Figure:
    axes = {"xaxis": {"title": {"text": x_title}}, "yaxis": {"title": {"text": y_title}, "rangemode": "tozero"}}
    return {"data": list(traces), "layout": axes | layout}


def plain(value: Any) -> Any:
    """Fit for JSON: arrays as lists, rounded to save space, and NaN as None."""
    if type(value) in (int, str):  # most are
        return value
    if isinstance(value, Mapping):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | pd.Series | pd.Index):
        array = np.asarray(value)
        if array.dtype.kind == "f":
            return np.where(np.isfinite(array), array.round(6), None).tolist()  # type: ignore[call-overload]
        return plain(array.tolist()) if array.dtype.kind == "O" else array.tolist()
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, float | np.floating):
        return round(float(value), 6) if np.isfinite(value) else None
    return value.item() if isinstance(value, np.generic) else value


def _cell(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:,.2f}".rstrip("0").rstrip(".")
    return f"{value:,}" if isinstance(value, int) else str(value)
