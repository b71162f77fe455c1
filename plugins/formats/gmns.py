"""The General Modeling Network Specification, as it is found in the wild."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from roadfuse.core.contracts.format import NETWORK, Format
from roadfuse.core.contracts.sensor import Column
from roadfuse.core.files import FileConfig
from roadfuse.core.inputs import units
from roadfuse.core.inputs.columns import check_keys, match
from roadfuse.core.inputs.file import InputFile
from roadfuse.core.inputs.grids import first_rows
from roadfuse.core.inputs.records import strict_table, whole_ids
from roadfuse.core.inputs.tables import sheets_with
from roadfuse.networks.errors import InputError, suggestion
from roadfuse.networks.network import Link, Network, Node
from roadfuse.networks.repair import UNKNOWN, drawn_m, facility_of, listed, repaired
from roadfuse.plugins.formats.gmns_geometry import Ground, length_unit, line_points


def _ids(*names: str) -> list[Column]:
    return [Column(name, "text", required=True) for name in names]


def _texts(*names: str) -> list[Column]:
    return [Column(name, "text") for name in names]


TABLES = {
    "config": _texts("long_length", "speed", "crs"),
    "node": [*_ids("node_id"), Column("x_coord", required=True), Column("y_coord", required=True), *_texts("zone_id")],
    "link": [
        *_ids("link_id", "from_node_id", "to_node_id"),
        *(Column(name, low=0, high=1e9) for name in ("length", "free_speed", "capacity")),
        Column("lanes", low=0, high=50),
        *_texts("directed", "facility_type", "allowed_uses", "geometry", "geometry_id"),
    ],
    "geometry": [*_ids("geometry_id"), *_texts("geometry")],
    "movement": [*_ids("ib_link_id", "ob_link_id"), *_texts("node_id")],
}
REVERSE = "-reverse"  # ends the id of an undirected link's second direction
TOP_SPEED_KMH = 300
_FOR_CARS = re.compile(r"\b(all|auto|autos|car|cars|sov|hov\d*|truck|hgv|motor\w*|drive|vehicles?)\b")
_NOT_FOR_CARS = re.compile(
    r"\b(walk\w*|foot\w*|ped\w*|bike\w*|bicycle|cycle\w*|(light_)?rail\w*|tram|subway|bus|transit)\b"
)
_NO_ROAD = re.compile(r"(side|cross)walk|(foot|bike|cycle)way|path|steps|pedestrian|(light_)?rail(way)?|tram|subway")
_DIRECTED = dict.fromkeys(("", "1", "1.0", "-1", "true", "t", "yes", "y", "wahr"), True) | dict.fromkeys(
    ("0", "0.0", "false", "f", "no", "n", "falsch"), False
)


def table_name(file: InputFile) -> str | None:
    """Which GMNS table a file is, by its name."""
    name = file.stem.lower().removesuffix("s")
    return name if name in TABLES else None


class GMNS(Format):
    """A folder or a zip archive with node.csv and link.csv, and perhaps config.csv, geometry.csv and movement.csv."""

    def holds(self, file: InputFile) -> str | None:
        return NETWORK if {"node", "link"} <= {table_name(member) for member in file.members or []} else None

    def network(self, file: InputFile) -> Network:
        reading = _Reading(file)
        nodes = reading.nodes()
        links, directions = reading.links(nodes)
        return repaired(nodes.values(), links, list(reading.movements(links, directions)), reading.notes)


class _Reading:
    def __init__(self, folder: InputFile) -> None:
        members = folder.members
        if members is None and folder.path and table_name(folder):
            members = InputFile.at(folder.path.parent, folder.config).members
        self.files = {name: member for member in reversed(members or []) if (name := table_name(member))}
        for name in ("node", "link"):
            if name not in self.files:
                raise InputError(f"no {name}.csv here: a GMNS network is a folder with node.csv and link.csv")
        check_keys(
            [column for columns in TABLES.values() for column in columns],
            folder.config.model_copy(update={"units": {}}),
        )
        self.config, self.notes = folder.config, list[str]()
        self.declared = self._declared()
        self.ground = Ground(self.declared.get("crs", ""))

    def _table(self, name: str) -> pd.DataFrame:
        columns, file = TABLES[name], self.files[name]
        own = {column.name for column in columns}
        mappings = {
            key: {k: v for k, v in getattr(self.config, key).items() if k in own} for key in ("columns", "defaults")
        }
        file.config = FileConfig(
            **self.config.model_dump(include={"encoding", "delimiter", "decimal", "missing"}), **mappings
        )
        with file.blamed():
            table = strict_table(file, sheets_with(file, columns), columns)
            if name in ("node", "link") and not len(table):
                raise InputError("it holds no rows")
        self.notes += [f"{name}.csv: {note}" for note in file.notes if not note.startswith("columns not read")]
        table = table.assign(**{column: whole_ids(table[column]) for column in table if column.endswith("_id")})
        return table.drop_duplicates()

    def _declared(self) -> dict[str, str]:
        """Units and coordinate system, by the deployment, else by the headings, else by config.csv."""
        rows = self._table("config").to_dict("records") if "config" in self.files else []
        declared = {key: value for row in rows[:1] for key, value in row.items() if value}
        declared |= {key: str(value) for key, value in self.config.defaults.items()}
        for column, key, known in (("length", "long_length", units.LENGTH), ("free_speed", "speed", units.SPEED)):
            origin = f"{self.files['config'].name}: {key}" if "config" in self.files else key
            if unit := self.config.units.get(column) or self._heading_unit(column):
                declared[key], origin = unit, f"units.{column}"
            if key in declared and units.plain(declared[key]) not in known:
                raise InputError(f"{origin}: unknown unit {declared[key]!r}{suggestion(declared[key], known)}")
        for column in self.config.units.keys() - {"length", "free_speed"}:
            raise InputError(f"units.{column}: only length and free_speed take a unit")
        return declared

    def _heading_unit(self, column: str) -> str | None:
        with self.files["link"].blamed():
            header = next((row for row in first_rows(self.files["link"]) if len(row) > 2), [])
            found = match(header, [Column(column)], FileConfig()).get(column)
        return found.unit if found else None

    def nodes(self) -> dict[str, Node]:
        table = self._table("node")
        with self.files["node"].blamed():
            _refuse_repeats(table, "node_id")
            points = self.ground.settle(table[["x_coord", "y_coord"]].to_numpy(), self.notes)
        rows = zip(table.node_id, points.tolist(), table.zone_id, strict=True)
        return {
            id_: Node(id_, point[0], point[1], None if zone.lower() in ("", "null", "nan") else zone)
            for id_, point, zone in rows
        }

    def links(self, nodes: dict[str, Node]) -> tuple[list[Link], dict[str, list[str]]]:
        """The links for cars, and for each id in the file the ids of its directions."""
        table = self._table("link")
        shapes = self._table("geometry").set_index("geometry_id").geometry.to_dict() if "geometry" in self.files else {}
        with self.files["link"].blamed():
            _refuse_repeats(table, "link_id")
            rows = [row for row in table.itertuples() if _for_cars(row)]
            if len(rows) < len(table):
                self.notes.append(f"{len(table) - len(rows):,} links that are not open to cars were left out")
            lines = self.ground.lines(
                [line_points(row.geometry or shapes.get(row.geometry_id, ""), row.Index) for row in rows]
            )
            links = self._in_clean_units([_link(*each, nodes) for each in zip(rows, lines, strict=True)], nodes)
            directions: dict[str, list[str]] = {link_id: [] for link_id in table.link_id}
            for row, link in zip(rows, list(links), strict=True):
                if link.free_speed_kmh > TOP_SPEED_KMH and "connector" not in link.facility:
                    raise InputError(
                        f"line {row.Index}: a free speed of {link.free_speed_kmh:.0f} km/h cannot be right"
                    )
                directions[link.id].append(link.id)
                if not _DIRECTED[row.directed.lower()]:
                    if (reverse := link.id + REVERSE) in directions:
                        raise InputError(
                            f"line {row.Index}: the id {reverse!r} is needed for this link's other direction"
                        )
                    ends = {"from_node": link.to_node, "to_node": link.from_node}
                    links.append(replace(link, id=reverse, geometry=link.geometry[::-1], **ends))  # type: ignore[arg-type]
                    directions[link.id].append(reverse)
        if both := [link_id for link_id, ids in directions.items() if len(ids) == 2]:
            self.notes.append(f"the undirected {listed(both)} also got a direction whose id ends in {REVERSE}")
        return links, directions

    def _in_clean_units(self, links: list[Link], nodes: dict[str, Node]) -> list[Link]:
        measured = [link for link in links if link.length_m]
        ratios = np.array([drawn_m(link, nodes) / link.length_m for link in measured])
        declared = self.declared.get("long_length")
        trusted = "length" in self.config.units or not measured
        unit = units.plain(declared or "km") if trusted else length_unit(declared, ratios, self.notes)
        metres = units.LENGTH[unit]
        drawn = ratios / metres
        if odd := [
            link.id
            for link, ratio in zip(measured, drawn, strict=True)
            if ratio > 2 and link.length_m * metres * (ratio - 1) > 200
        ]:
            self.notes.append(f"the length of {listed(odd)} is under half that of the geometry, and was kept")
        speed = self.declared.get("speed") or (
            "mph" if unit in ("mile", "mi", "miles", "foot", "ft", "feet") else "km/h"
        )
        if "speed" not in self.declared:
            self.notes.append(
                f"nothing gives the unit of free_speed: it was read as {speed}; units.free_speed overrides that"
            )
        kmh = units.SPEED[units.plain(speed)]
        return [
            replace(link, length_m=link.length_m * metres, free_speed_kmh=link.free_speed_kmh * kmh) for link in links
        ]

    def movements(self, links: Sequence[Link], directions: dict[str, list[str]]) -> Iterator[tuple[str, str]]:
        if "movement" not in self.files:
            return
        by_id, apart = {link.id: link for link in links}, list[int]()
        table = self._table("movement")
        with self.files["movement"].blamed():
            for row in table.itertuples():
                for link_id in {row.ib_link_id, row.ob_link_id} - directions.keys():
                    raise InputError(f"line {row.Index}: no link {link_id!r} in link.csv")
                pairs = [(a, b) for a in directions[row.ib_link_id] for b in directions[row.ob_link_id]]
                turns = [(a, b) for a, b in pairs if by_id[a].to_node == by_id[b].from_node]
                if pairs and not turns:
                    apart.append(row.Index)
                yield from [turn for turn in turns if by_id[turn[0]].to_node == row.node_id] or turns
        if apart:
            self.notes.append(
                f"{len(apart):,} movements between links that do not meet were left out, from line {min(apart)} on"
            )


def _refuse_repeats(table: pd.DataFrame, column: str) -> None:
    for line, id_ in table[column][table[column].duplicated()].head(1).items():
        raise InputError(f"line {line}: {column} {id_!r} is used twice")


def _for_cars(row: Any) -> bool:
    uses = row.allowed_uses.lower()
    if _FOR_CARS.search(uses) and uses != "all":
        return True
    return not (_NO_ROAD.fullmatch(row.facility_type.lower()) or _NOT_FOR_CARS.search(uses))


def _link(row: Any, points: tuple[tuple[float, float], ...], nodes: dict[str, Node]) -> Link:
    """In the file's units."""
    for node_id in (row.from_node_id, row.to_node_id):
        if node_id not in nodes:
            raise InputError(
                f"line {row.Index}: link {row.link_id!r}: no node {node_id!r} in node.csv{suggestion(node_id, nodes)}"
            )
    if row.directed.lower() not in _DIRECTED:
        raise InputError(f"line {row.Index}: directed must be true or false (got {row.directed!r})")
    if points:  # the nodes say which way the shape runs more reliably than dir_flag does
        ends = np.array([(nodes[id_].lon, nodes[id_].lat) for id_ in (row.from_node_id, row.to_node_id)])
        tips = np.array([points[0], points[-1]])
        points = points[::-1] if np.abs(tips[::-1] - ends).sum() < np.abs(tips - ends).sum() else points
    length, lanes, speed = (value if value > 0 else UNKNOWN for value in (row.length, row.lanes, row.free_speed))
    capacity = row.capacity if row.capacity > 0 else None
    facility = facility_of(row.facility_type)
    return Link(row.link_id, row.from_node_id, row.to_node_id, length, round(lanes), speed, facility, capacity, points)
