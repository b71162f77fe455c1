"""Times in any spelling, to seconds since the epoch."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa

from roadfuse.core.inputs.file import InputFile
from roadfuse.core.inputs.grids import first_rows, is_workbook
from roadfuse.core.inputs.numbers import as_text, numbers
from roadfuse.core.inputs.units import TIME
from roadfuse.networks.arrays import Array
from roadfuse.networks.errors import InputError

DAY_S = 86_400
_EPOCH = datetime(1970, 1, 1)
_FIRST_S, _LAST_S = (datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (1900, 2200))
_SERIAL_EPOCH_DAYS = 25_569  # 1970 in a spreadsheet
_SERIAL_DAYS = (32_874, 55_153)  # 1990 to 2050
_UNIX_S = (3e8, 4.2e9)  # 1979 to 2103
_MONTHS = (
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
)
_ZONES = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "cet": 1,
    "cest": 2,
    "est": -5,
    "edt": -4,
    "cdt": -5,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
}

_STAMP = re.compile(
    r"(?P<date>.*?)(?:(?:^|[ t_]|, ?| at )(?P<h>\d{1,2}):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]\.?m\.?)? ?(?P<zone>[a-z]{1,4})? ?(?:(?P<sign>[-+])(?P<zh>\d{1,2}):?(?P<zm>\d\d)?)?)?"
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[ t_-]?(\d\d)(\d\d)(\d\d)?(z|[-+][\d:]+)?")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* ")
_TWO_WAYS = re.compile(r"(?<![\d/-])(\d{1,2})[/-](\d{1,2})[/-](?:\d{4}|\d\d)(?![\d/-])")


class _AmbiguousDateError(Exception):
    pass


@dataclass(frozen=True)
class Times:
    """`seconds` is NaN for no time. In the repeated hour it is the first pass, `repeat_s` before the second."""

    seconds: Array
    repeat_s: Array
    skipped: Array  # the local time fell in the hour that spring leaves out


class Clock:
    """Reads the times of one file. `origin_s` is where a simulation's seconds start."""

    def __init__(self, file: InputFile, zone: str, origin_s: float) -> None:
        self.file, self.zone, self.origin_s = file, ZoneInfo(zone), origin_s
        self.saw_local = False
        self._order: str | None = file.config.date_order

    def read(self, cells: pd.Series, unit: str | None, usual_order: str | None = None) -> Times:
        """`unit` says that the cells count seconds or the like, from 1970 or else from the origin."""
        seconds, local = self._counted(cells, unit) or self._spelt(cells, usual_order)
        seconds = np.where((seconds > _FIRST_S) & (seconds < _LAST_S), seconds, np.nan)
        local &= ~np.isnan(seconds)
        first, second = np.zeros((2, len(seconds)))
        if local.any():
            self.saw_local = True
            first[local], second[local] = self._offsets_s(seconds[local])
        return Times(np.where(first < second, np.nan, seconds - first), np.maximum(first - second, 0), first < second)

    def _offsets_s(self, wall_s: Array) -> Array:
        """The zone's offset on the first and on the second pass. Clocks change on quarter hours only."""
        codes, quarters = pd.factorize(wall_s // 900)
        walls = [_EPOCH + timedelta(seconds=900 * quarter) for quarter in quarters.tolist()]
        offsets = [[self.zone.utcoffset(wall.replace(fold=fold)) for wall in walls] for fold in (0, 1)]
        return np.array([[offset.total_seconds() if offset else 0.0 for offset in each] for each in offsets])[:, codes]

    def _counted(self, cells: pd.Series, unit: str | None) -> tuple[Array, Array] | None:
        sample = [text for text in as_text(cells.iloc[:50]).to_pylist() if text]
        counts = [text for text in sample if re.fullmatch(r"[\d.,]+(?:[eE]\+?\d+)?", text) and text.count(".") < 2]
        spelt = 2 * len(counts) <= len(sample) or self.file.config.time_format
        if spelt or (not unit and _COMPACT.fullmatch(counts[0])):
            return None
        values = numbers(cells, self.file)
        values[np.isinf(values)] = np.nan
        typical = float(np.nanmedian(values)) if np.isfinite(values).any() else _UNIX_S[0]
        for per_second in (1, 1e3, 1e6, 1e9) if unit is None else (1 / TIME[unit],) if unit != "serial" else ():
            if _UNIX_S[0] <= typical / per_second <= _UNIX_S[1]:
                return values / per_second, np.zeros(len(values), bool)
        days = _SERIAL_DAYS[0] <= typical <= _SERIAL_DAYS[1] and bool((np.nan_to_num(values) * 100 % 1 > 1e-6).any())
        if unit == "serial" or (unit is None and days):
            self.file.note("times were read as spreadsheet serial numbers")
            seconds = (np.clip(values, -1e6, 1e6) - _SERIAL_EPOCH_DAYS) * DAY_S
            # With few decimals a serial number misses its second.
            coarse = np.nanmax(np.abs(values - values.round(7)), initial=0) < 1e-10
            return seconds.round(0 if coarse else 2), np.ones(len(values), bool)
        if unit is None:
            raise InputError(
                f"line {cells.index[0]}: times are numbers, but not Unix times; set units.time to 's' (counted from "
                "time_origin) or 'serial' (a spreadsheet's days), or set time_format"
            )
        return self.origin_s + np.clip(values, -1e12, 1e12) * TIME[unit], np.zeros(len(values), bool)

    def _spelt(self, cells: pd.Series, usual_order: str | None) -> tuple[Array, Array]:
        texts = as_text(cells)
        for zone in () if self.file.config.time_format else (None, "UTC"):
            try:
                texts.slice(0, 5).cast(pa.timestamp("us", zone))  # failing on all of them would be slow
                microseconds = texts.cast(pa.timestamp("us", zone)).cast(pa.int64()).to_numpy()
                return microseconds / 1e6, np.full(len(texts), zone is None)
            except pa.ArrowInvalid:
                continue
        coded = texts.dictionary_encode()
        spellings = coded.dictionary.to_pylist()
        self._order = self._order or _order_shown("\n".join(spellings))
        try:
            parsed = [self._stamp(text) for text in spellings]
        except _AmbiguousDateError as error:
            self._order = self._order_in_source() or usual_order
            if self._order is None:
                line = cells.index[np.argmax([str(error) in text for text in texts.to_pylist()])]
                raise InputError(
                    f'line {line}: {error} may be day first or month first; set date_order = "dmy" or "mdy"'
                ) from None
            parsed = [self._stamp(text) for text in spellings]
        seconds, local = np.array(parsed, float).reshape(-1, 2)[coded.indices.to_numpy()].T
        return seconds, local > 0

    def _order_in_source(self) -> str | None:
        """Look through all of the source's files, once, for a date that can be read in one way only."""
        shared = self.file.peers[0].learnt
        if "order" not in shared:
            shared["order"] = None
            for peer in [] if self.file.config.query else self.file.peers:
                with peer.blamed():
                    texts = [str(first_rows(peer))] if is_workbook(peer) else peer.lines() if peer.head else []
                    if order := next(filter(None, map(_order_shown, texts)), None):
                        shared["order"] = order
                        break
        return shared["order"] and str(shared["order"])

    def _stamp(self, text: str) -> tuple[float, bool]:
        """Seconds, and whether they are on the local clock."""
        if pattern := self.file.config.time_format:
            try:
                time = datetime.strptime(text, pattern)
            except (ValueError, re.error):
                return math.nan, False
            return time.replace(tzinfo=time.tzinfo or UTC).timestamp(), time.tzinfo is None
        text = " ".join(unicodedata.normalize("NFKC", text[:80]).lower().split())
        if compact := _COMPACT.fullmatch(text):
            text = "{}-{}-{} {}:{}:{}{}".format(*compact.groups()[:5], compact[6] or "00", compact[7] or "")
        found = _STAMP.fullmatch(text)
        if not found or (found["zone"] and found["zone"] not in _ZONES):
            return math.nan, False
        hour, minute, second = int(found["h"] or 0), int(found["m"] or 0), float((found["s"] or "0").replace(",", "."))
        if minute > 59 or second >= 61 or hour > (12 if found["half"] else 24):
            return math.nan, False
        if found["half"]:
            hour = hour % 12 + 12 * found["half"].startswith("p")
        offset_s = 3600 * _ZONES.get(found["zone"], 0)
        if found["sign"]:
            offset_s = int(found["sign"] + "1") * (3600 * int(found["zh"]) + 60 * int(found["zm"] or 0))
        seconds = _date_s(found["date"], self._order) + 3600 * hour + 60 * minute + second - offset_s
        return seconds, not (found["zone"] or found["sign"])


def _order_shown(text: str) -> str | None:
    pairs = [(int(first), int(second)) for first, second in set(_TWO_WAYS.findall(text))]
    votes = Counter(
        "dmy" if first > 12 else "mdy" for first, second in pairs if min(first, second) <= 12 < max(first, second) <= 31
    )
    return votes.most_common(1)[0][0] if votes else None


@lru_cache(maxsize=4096)
def _date_s(text: str, order: str | None) -> float:
    text = _WEEKDAY.sub("", text).removesuffix("t00:00:00")
    parts = re.findall(r"[0-9]+|[a-z]{3,}", re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text))
    if len(parts) != 3:
        return math.nan
    if named := [part for part in parts if part.isalpha()]:
        order = "ymd" if len(parts[0]) == 4 and parts[0].isdigit() else "mdy" if parts[0].isalpha() else "dmy"
        month = next((number for number, name in enumerate(_MONTHS, 1) if name.startswith(named[0])), 0)
        parts = [str(month) if part.isalpha() else part for part in parts]
    elif len(parts[0]) == 4:
        order = "ymd"
    elif order is None:
        if (
            "." not in text
            and _TWO_WAYS.fullmatch(text)
            and 0 < min(map(int, parts[:2])) < max(map(int, parts[:2])) <= 12
        ):
            raise _AmbiguousDateError(text)
        order = "dmy"
    year, month, day = (int(parts[order.index(letter)]) for letter in "ymd")
    try:
        return (
            date(year + (2000 if year < 70 else 1900 if year < 100 else 0), month, day) - _EPOCH.date()
        ).days * DAY_S
    except (ValueError, OverflowError):
        return math.nan
