"""From a format's rows to a clean table: names matched, cells parsed, units converted, bad rows set aside."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from roadfuse.core.contracts.format import Sheet
from roadfuse.core.contracts.sensor import Column
from roadfuse.core.inputs import units
from roadfuse.core.inputs.columns import Match, check_keys, match
from roadfuse.core.inputs.file import InputFile
from roadfuse.core.inputs.numbers import as_text, numbers
from roadfuse.core.inputs.spreadsheet import unprotected
from roadfuse.core.inputs.tables import TOO_LONG
from roadfuse.core.inputs.times import Clock
from roadfuse.core.ledger import Fate
from roadfuse.networks.arrays import Array
from roadfuse.networks.errors import InputError

ASIDE = ["file", "line", "sensor_id", "fate", "reason"]
REPEAT = "_repeat_s"  # in the repeated hour, the seconds from a row's time to its second pass
TOO_SHORT = "the row has fewer cells than the header"
_ROUNDED_ID = r"^\d[.,]\d+E\+\d\d$"
_COMMON_MINUTES = {"1", "2", "3", "5", "6", "10", "15"}
_ENOUGH_ROWS = 20  # to tell a wrong unit from a faulty sensor
_TOP_SPEED_KMH, _TOP_FLOW_VPH = 400, 30_000


@dataclass(frozen=True)
class Chunk:
    """Clean rows, and the rows set aside (`file`, `line`, `sensor_id`, `fate`, `reason`).

    `notes` say what was assumed or left out, and deserve a warning. `understood` is the format, names and units.
    """

    table: pd.DataFrame
    set_aside: pd.DataFrame
    notes: tuple[str, ...] = ()
    understood: tuple[str, ...] = ()


def aside(
    file: InputFile, lines: Array, sensor_ids: Array | str, fate: Array | str, reason: Array | str
) -> pd.DataFrame:
    columns = (file.name, np.asarray(lines, np.int64), sensor_ids, fate, reason)
    return pd.DataFrame(dict(zip(ASIDE, columns, strict=True)))


class Cleaner:
    """Cleans the sheets of one file. The file must have all the columns of one of the groups in `needs`."""

    def __init__(
        self, file: InputFile, columns: Sequence[Column], needs: Sequence[Sequence[str]], clock: Clock
    ) -> None:
        check_keys(columns, file.config)
        self.file, self.columns, self.needs, self.clock = file, columns, needs, clock
        self.present: set[str] = set()
        self.example = ""  # the first unreadable cell, where showing it gives no device away
        self._private = any(column.type == "device" for column in columns)
        self._speed_unit: str | None = None
        self._faults: Array = np.empty(0, object)  # by row of the present sheet, why it is unreadable
        self._bad: Array = np.empty(0, bool)

    def clean(self, sheet: Sheet) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The good rows, indexed by line and with a `REPEAT` column, and those set aside."""
        raw, config = sheet.table, self.file.config
        header = [str(name) for name in raw.columns]
        matches = match(header, self.columns, config)
        self._check_header(header, matches)
        self._faults = np.full(len(raw), sheet.unreadable, object)
        self._bad = np.full(len(raw), sheet.unreadable != "")
        values: dict[str, Array] = {REPEAT: np.zeros(len(raw))}
        for column in sorted(self.columns, key=lambda column: column.name in ("count", "speed_kmh", "trips")):
            found = matches.get(column.name)
            if found is None and column.name not in config.defaults:
                blank = np.array(np.nan) if column.type in ("number", "time") else np.array("", object)
                values[column.name] = np.broadcast_to(blank, len(raw))
                continue
            cells = self._cells(raw, found, column)
            if column.type == "time":
                values[column.name] = self._times(cells, column, found, sheet, values)
            elif column.type == "number":
                values[column.name] = self._numbers(cells, column, found, values)
            else:
                values[column.name] = self._texts(cells, column)
        if config.stamp != "start" and "duration_s" in values:
            values["time"] = values["time"] - values["duration_s"] * (1 if config.stamp == "end" else 0.5)
        return self._split(values, sheet)

    def _check_header(self, header: list[str], matches: dict[str, Match]) -> None:
        self.present = matches.keys() | self.file.config.defaults.keys()
        used = {place for found in matches.values() for place in found.places}
        others = [name for place, name in enumerate(header) if name and place not in used]
        lacking = [column.name for column in self.columns if column.required and column.name not in self.present]
        if not lacking and self.needs and not any(self.present.issuperset(group) for group in self.needs):
            lacking = [" and ".join(group) for group in self.needs]
        elif lacking:
            lacking = lacking[:1]
        if lacking and not matches:
            wanted = ", ".join(
                column.name
                for column in self.columns
                if column.required or column.name in sum(map(tuple, self.needs), ())
            )
            raise InputError(f"no header row names the columns {wanted}; set `columns`, or `header` if there is none")
        if lacking:
            name = lacking[0].split()[0]
            likeliest = next(iter(get_close_matches(name, others, n=1)), "...")
            raise InputError(
                f"no column {' or '.join(lacking)} among {', '.join(filter(None, header[:30]))}; "
                f'name it with columns.{name} = "{likeliest}", or give one value with defaults.{name}'
            )
        if others:
            self.file.note(f"columns not read: {', '.join(others[:30])}")
        for name, found in matches.items():
            theirs = " + ".join(header[place] for place in found.places)
            factor = units.dimension(name)[1].get(found.unit or "", 1)
            if units.plain(theirs) != units.plain(name) or factor != 1:
                unit = f" ({found.unit})" * (factor != 1)
                self.file.understood[f"{name} is read from {theirs!r}{unit}"] = None

    def _cells(self, raw: pd.DataFrame, found: Match | None, column: Column) -> pd.Series:
        if found is None:
            return pd.Series(str(self.file.config.defaults[column.name]), raw.index, object)
        *others, cells = (raw.iloc[:, place] for place in found.places)
        if cells.dtype.kind not in "fiub":
            self._fault(cells.isna().to_numpy(), TOO_SHORT)
        if column.type == "time" and others and len(cells):  # a date column matters only beside a time of day
            dated = pc.match_substring_regex(as_text(cells), r"\d[-/.]\w+[-/.]\d|^\d{9}").to_numpy(zero_copy_only=False)
            others = [] if dated.mean() > 0.5 else others
        if others:
            texts = [as_text(each).cast("string") for each in (*others, cells)]
            joined = pc.binary_join_element_wise(*texts, " " if column.type == "time" else "-")
            cells = pd.Series(pd.arrays.ArrowExtensionArray(joined), raw.index)
        return cells

    def _fault(self, rows: Array, reason: str, cells: pd.Series | None = None) -> None:
        if rows.any() and (rows := rows & ~self._bad).any():
            self._faults[rows], self._bad[rows] = reason, True
            if cells is not None and not self.example and not self._private:
                self.example = f"line {cells.index[rows][0]}: {reason} ({str(cells[rows].iloc[0])[:40]!r})"

    def _texts(self, cells: pd.Series, column: Column) -> Array:
        coded = as_text(cells).dictionary_encode()
        spellings, codes = coded.dictionary, coded.indices.to_numpy()
        names = spellings.to_numpy(zero_copy_only=False)
        if pc.any(pc.match_substring_regex(spellings, r"^'|[^\x01-\x7f]")).as_py():
            names = unprotected(
                pd.Series([unicodedata.normalize("NFC", name) for name in names], dtype=object)
            ).to_numpy()
            self._fault(
                np.array(["\0" in name or "\ufffd" in name for name in names])[codes],
                f"{column.name} holds damaged text",
            )
            if self.file.doubtful_encoding and column.type != "device" and not all(map(str.isascii, names)):
                line = cells.index[[not name.isascii() for name in names[codes]].index(True)]
                raise InputError(
                    f"line {line}: {column.name} is not UTF-8, and its code page cannot be told; "
                    f'set encoding, perhaps to "{self.file.doubtful_encoding}"'
                )
        if column.type != "text":
            rounded = pc.match_substring_regex(spellings, _ROUNDED_ID).to_numpy(zero_copy_only=False)
            self._fault(rounded[codes], f"a spreadsheet has rounded {column.name} like a number", cells)
        if column.required:
            self._fault((names == "")[codes], f"{column.name} is empty")
        return np.asarray(names[codes], object)

    def _times(
        self, cells: pd.Series, column: Column, found: Match | None, sheet: Sheet, values: dict[str, Array]
    ) -> Array:
        unit = "s" if sheet.simulated and found else found.unit if found else None
        clock = Clock(self.file, "UTC", self.clock.origin_s) if unit == "utc" else self.clock
        times = clock.read(cells, None if unit == "utc" else unit, sheet.date_order)
        self._fault(times.skipped, f"{column.name} falls in the hour that the clocks skip in {clock.zone}", cells)
        if (bad := np.isnan(times.seconds)).any():
            given = pc.not_equal(as_text(cells), "").to_numpy(zero_copy_only=False)
            self._fault(bad & given, f"{column.name} is not a date and time", cells)
            self._fault(bad & column.required, f"{column.name} is empty")
        if column.name != "time":
            return times.seconds
        values[REPEAT] = times.repeat_s
        return times.seconds + sheet.shift_s

    def _numbers(self, cells: pd.Series, column: Column, found: Match | None, values: dict[str, Array]) -> Array:
        name, known = column.name, units.dimension(column.name)[1]
        unit = found.unit if found else None
        if found and unit is None and name not in self.file.config.columns and len(cells):
            unit = self._unstated_unit(cells, name, values)
        factor = known.get(unit or "", 1.0)
        result = numbers(cells, self.file, abs(factor), known)
        self._fault(np.isinf(result), f"{name} is not a number", cells)
        result = np.where(np.isinf(result), np.nan, result)
        if factor == units.PER_HOUR:
            if "duration_s" not in self.present:
                raise InputError(f"{name} is per hour, so it needs a duration; set defaults.duration_s")
            result = result * values["duration_s"] / 3600
        self._check_unit(name, result, values)
        self._fault(
            result < column.low, f"{name} is {'negative' if column.low == 0 else f'below {column.low:g}'}", cells
        )
        self._fault(result > column.high, f"{name} is above {column.high:g}", cells)
        if column.required:
            self._fault(np.isnan(result), f"{name} is empty")
        return result

    def _unstated_unit(self, cells: pd.Series, name: str, values: dict[str, Array]) -> str | None:
        """The unit of a column whose heading gives none, where more than one is common."""
        heading = str(cells.name)
        if name == "count" and "flow" in units.plain(heading):
            raise InputError(f'{heading!r} may count vehicles or be a rate; set units.count = "vehicles" or "veh/h"')
        bare = [text for text in as_text(cells.iloc[:1000]).to_pylist() if re.fullmatch(r"[\d.,]+", text)]
        if name == "duration_s" and bare and set(bare) <= _COMMON_MINUTES:
            raise InputError(f'{heading!r} states no unit; set units.duration_s = "min" or "s"')
        if name != "speed_kmh" or not bare:
            return None
        if self._speed_unit is None and {"device_id", "lon", "lat"} <= self.present:
            devices, speeds = pd.factorize(values["device_id"])[0], numbers(cells, self.file)
            self._speed_unit = units.speed_unit(devices, values["time"], values["lon"], values["lat"], speeds)
            self.file.note(f"{heading!r} states no unit; by the distances between fixes it is {self._speed_unit}")
        if self._speed_unit is None:
            raise InputError(f'{heading!r} states no unit; set units.speed_kmh = "km/h", "mph" or "m/s"')
        return self._speed_unit

    def _check_unit(self, name: str, result: Array, values: dict[str, Array]) -> None:
        """Refuse values that are too often impossible to be a sensor's fault."""
        known = result[np.isfinite(result) & (result > 0)]
        if name == "occupancy" and ((known > 1) & (known <= 100)).sum() > max(
            0.2 * len(known), min(2, len(known) - 1), 0
        ):
            raise InputError(f'occupancy reaches {known.max():g} but must be 0 to 1; set units.occupancy = "percent"')
        if len(known) < _ENOUGH_ROWS:
            return
        if name == "speed_kmh" and (known > _TOP_SPEED_KMH).mean() > 0.5:
            raise InputError(f"speeds are typically {np.median(known):.0f} km/h; check units.speed_kmh and `missing`")
        if name == "count" and "duration_s" in self.present:
            with np.errstate(all="ignore"):
                flows = 3600 * result / values["duration_s"]
            if (flows > _TOP_FLOW_VPH).sum() > len(known) / 2:
                raise InputError(
                    f'counts come to over {_TOP_FLOW_VPH:,} veh/h; if they are rates set units.count = "veh/h", '
                    'and if durations are minutes set units.duration_s = "min"'
                )

    def _split(self, values: dict[str, Array], sheet: Sheet) -> tuple[pd.DataFrame, pd.DataFrame]:
        faults, lines = self._faults, sheet.table.index.to_numpy()
        flags = np.broadcast_to(np.asarray(sheet.flagged, object), len(faults))
        flagged = np.full(len(faults), sheet.flagged != "")
        bad = flagged | self._bad
        sensor = next((values[column.name][bad] for column in self.columns if column.type == "sensor"), "")
        if self._private:  # in a row that has slipped, the sensor's cell may hold a device
            sensor = np.where(np.isin(faults[bad], [TOO_LONG, TOO_SHORT]), "", sensor)
        fates = np.where(flagged[bad], Fate.MISSING.value, Fate.UNREADABLE.value)
        set_aside = aside(self.file, lines[bad], sensor, fates, np.where(flagged[bad], flags[bad], faults[bad]))
        keep = ~bad if bad.any() else slice(None)
        index = pd.Index(lines[keep])
        names = [*(column.name for column in self.columns), REPEAT]
        good = {name: pd.Series(values[name][keep], index, values[name].dtype, copy=True) for name in names}
        return pd.DataFrame(good, index, copy=False), set_aside
