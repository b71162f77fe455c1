"""The table of sensors: where each stands on the network."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from roadfuse.core.contracts.sensor import SENSOR_ID, Column
from roadfuse.core.inputs.file import InputFile
from roadfuse.core.inputs.records import whole_ids
from roadfuse.networks.errors import InputError, suggestion
from roadfuse.networks.geometry import RoadMap
from roadfuse.networks.network import Network
from roadfuse.networks.placing import place
from roadfuse.networks.repair import facility_of

COLUMNS = (
    SENSOR_ID,
    Column("link_id", "text"),
    Column("offset_m"),
    Column("from_end_m", high=0),  # where it is negative, it replaces the offset
    Column("lon", low=-180, high=180),
    Column("lat", low=-90, high=90),
    Column("heading", "text"),
    Column("facility_type", "text"),
)
NEEDS = (("link_id", "offset_m"), ("lon", "lat"))
PLACED = ["sensor_id", "link_id", "offset_m"]
LEFT_OUT = "left out"
OVERSHOOT_M = 5.0  # an offset may pass its link's end by this much, through rounding


def placed(tables: Sequence[tuple[InputFile, pd.DataFrame]], network: Network) -> pd.DataFrame:
    """The sensors of all the tables, by link and offset."""
    found: dict[str, tuple[str, float]] = {}
    for file, table in tables:
        with file.blamed():
            for line, sensor_id, *where in _on_links(file, table, network)[PLACED].itertuples():
                if found.setdefault(sensor_id, (where[0], where[1])) != tuple(where):
                    raise InputError(f"line {line}: sensor {sensor_id!r} is listed twice, at different places")
    rows = [(sensor_id, *where) for sensor_id, where in found.items()]
    return pd.DataFrame(rows, columns=PLACED, dtype=object).astype({"offset_m": float})


def _on_links(file: InputFile, table: pd.DataFrame, network: Network) -> pd.DataFrame:
    given = ((table.link_id != "") & table.offset_m.notna()).to_numpy()
    mapped = ~given & (table.lon + table.lat).notna().to_numpy()
    if "lon" not in file.learnt["present"] and not given.all():
        row = table[~given].iloc[0]
        raise InputError(f"line {row.name}: sensor {row.sensor_id!r} has no {'offset_m' if row.link_id else 'link_id'}")
    _leave_out(file, table.sensor_id[~given & ~mapped], "no position is given")
    parts = [_checked(table[given], network), *([_from_map(file, table[mapped], network)] if mapped.any() else [])]
    result = pd.concat(part[PLACED] for part in parts)
    if len(table) and not len(result):
        raise InputError(f"no sensor can be placed on the network: {list(file.notes)[-1]}")
    return result


def _checked(table: pd.DataFrame, network: Network) -> pd.DataFrame:
    link_ids = table.link_id if table.link_id.isin(network.index).all() else whole_ids(table.link_id)
    offsets_m = []
    for (line, sensor_id, offset_m, from_end_m), link_id in zip(
        table[["sensor_id", "offset_m", "from_end_m"]].itertuples(), link_ids, strict=True
    ):
        where = f"line {line}: sensor {sensor_id!r}"
        if link_id not in network.index:
            raise InputError(f"{where}: no link {link_id!r} in the network{suggestion(link_id, network.index)}")
        length_m = network.links[network.index[link_id]].length_m
        offset_m = length_m + from_end_m if from_end_m < 0 else offset_m
        if not 0 <= offset_m <= 1.01 * length_m + OVERSHOOT_M:
            raise InputError(f"{where}: offset_m is {offset_m:g}, but link {link_id!r} is {length_m:.0f} m long")
        offsets_m.append(min(offset_m, length_m))
    return table.assign(link_id=link_ids, offset_m=np.array(offsets_m))


def _from_map(file: InputFile, table: pd.DataFrame, network: Network) -> pd.DataFrame:
    roads, facilities = RoadMap(network), [text and facility_of(text) for text in table.facility_type]
    found = place(roads, table.lon.to_numpy(), table.lat.to_numpy(), table.heading.tolist(), facilities)
    problems = np.array([each if isinstance(each, str) else "" for each in found], object)
    for problem in sorted(set(problems) - {""}):
        _leave_out(file, table.sensor_id[problems == problem], problem)
    places = [each for each in found if not isinstance(each, str)]
    if places:
        file.note(f"{len(places):,} sensors were placed by their longitude and latitude")
    link_ids = [network.links[each.link].id for each in places]
    return table[problems == ""].assign(link_id=link_ids, offset_m=[round(each.offset_m, 1) for each in places])


def _leave_out(file: InputFile, ids: pd.Series, why: str) -> None:
    if len(ids):
        file.note(f"{len(ids):,} sensors were {LEFT_OUT} ({', '.join(ids.iloc[:5])}{', ...' * (len(ids) > 5)}): {why}")
