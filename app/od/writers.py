"""Matrices for other programs: CSV, OMX and SUMO's tazRelation."""

from __future__ import annotations

import io
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np
import pandas as pd
import pyarrow as pa

from roadfuse.networks.errors import InputError, missing_extra
from roadfuse.runs.files import csv_bytes, prepare_folder, write_file
from roadfuse.runs.span import local_time

COLUMNS = ["origin", "destination", "time", "duration_s", "trips"]


def write_matrix(matrix: pd.DataFrame, path: Path, timezone: str, origin_s: float) -> None:
    """In the format that the file's extension names. A simulation's second 0 stands for `origin_s`."""
    suffix = path.suffix.lower()
    if suffix == ".csv":
        content = b"".join(csv_bytes(COLUMNS, [pa.Table.from_pandas(matrix[COLUMNS])], timezone))
    elif suffix == ".omx":
        content = _omx(matrix, timezone)
    elif suffix == ".xml":
        content = _taz_relations(matrix, origin_s)
    else:
        raise InputError(f"{path}: end the name in .csv, .omx, or .xml for SUMO's tazRelation")
    prepare_folder(path.parent)
    write_file(path, [content])


def _omx(matrix: pd.DataFrame, timezone: str) -> bytes:
    """One square matrix for each period. Zone ids are numbers only where that changes none of them."""
    try:
        import h5py
    except ImportError:
        raise missing_extra("writing OMX", "omx") from None
    names = sorted({*matrix.origin, *matrix.destination})
    numeric = all(name.isascii() and name.isdecimal() and len(name) < 10 and str(int(name)) == name for name in names)
    zones, content = pd.Index(sorted(names, key=int) if numeric else names), io.BytesIO()
    with h5py.File(content, "w") as file:
        file.attrs["OMX_VERSION"], file.attrs["SHAPE"] = np.bytes_("0.2"), np.array([len(zones)] * 2, np.int32)
        ids = np.array(zones.map(int), np.int32) if numeric else np.array([zone.encode() for zone in zones])
        file.create_group("lookup").create_dataset("zone", data=ids)
        data = file.create_group("data")
        for (time_s, duration_s), rows in matrix.groupby(["time", "duration_s"]):
            trips, time = np.zeros((len(zones), len(zones))), local_time(time_s, timezone)
            trips[zones.get_indexer(rows.origin), zones.get_indexer(rows.destination)] = rows.trips
            name = "trips_" + "".join(filter(str.isalnum, time))
            period = data.create_dataset(name, data=trips, compression="gzip", compression_opts=1)
            period.attrs["time"], period.attrs["duration_s"] = np.bytes_(time), float(duration_s)
    return content.getvalue()


def _taz_relations(matrix: pd.DataFrame, origin_s: float) -> bytes:
    lines = ['<?xml version="1.0" encoding="UTF-8"?>', "<data>"]
    for (time_s, duration_s), rows in matrix.groupby(["time", "duration_s"]):
        begin_s = time_s - origin_s
        lines.append(f'  <interval id="DEFAULT_VEHTYPE" begin="{begin_s:.10g}" end="{begin_s + duration_s:.10g}">')
        for origin, destination, trips in zip(rows.origin, rows.destination, rows.trips, strict=True):
            if trips > 0:
                lines.append(
                    f'    <tazRelation from={quoteattr(origin)} to={quoteattr(destination)} count="{trips:.10g}"/>'
                )
        lines.append("  </interval>")
    return "\n".join([*lines, "</data>\n"]).encode()
