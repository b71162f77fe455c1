"""Units, and how people spell them."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache

import numpy as np

from roadfuse.networks.arrays import Array


def _spelt(**spellings: tuple[float, str]) -> dict[str, float]:
    return {word: factor for name, (factor, others) in spellings.items() for word in (name, *others.split())}


# By dimension: the size of each unit in the clean one. Spellings are as `plain` leaves them.
SPEED = _spelt(
    kmh=(1, "kph kmph kmhr kmperhour kmperh kilometresperhour kilometersperhour"),
    mph=(1.609344, "mih milesperhour"),
    ms=(3.6, "mps msec metrespersecond meterspersecond"),
    knots=(1.852, "kn kt knot"),
    fts=(1.09728, "fps"),
)
LENGTH = _spelt(
    m=(1, "meter meters metre metres"),
    km=(1000, "kilometer kilometers kilometre kilometres"),
    mile=(1609.344, "mi miles"),
    foot=(0.3048, "ft feet"),
    yard=(0.9144, "yd yards"),
)
DURATION = _spelt(
    s=(1, "sec secs second seconds"),
    ms=(1e-3, "millis milliseconds"),
    min=(60, "mins minute minutes"),
    h=(3600, "hr hrs hour hours"),
)
SHARE = _spelt(fraction=(1, "share ratio 01"), percent=(0.01, "pct perc percentage"))
PER_HOUR = -1.0  # stands for a factor of each row's own duration in hours
COUNT = _spelt(
    vehicles=(1, "veh vehs n veh5minutes veh15minutes veh5min veh15min veh30seconds"),
    vph=(PER_HOUR, "vehh vehhr vehhour vehicleshour vehiclesh vehiclesperhour vehperhour perhour"),
)
ANGLE = _spelt(deg=(1, "degree degrees"))
TIME = DURATION | {"serial": 86_400}

_BY_NAME = {"occupancy": SHARE, "count": COUNT, "trips": COUNT, "lon": ANGLE, "lat": ANGLE, "time": TIME}
_BY_NAME |= {"length": dict.fromkeys(LENGTH, 1), "free_speed": dict.fromkeys(SPEED, 1)}  # a network converts its own
_BY_SUFFIX = {"kmh": SPEED, "m": LENGTH, "s": DURATION}


def plain(text: str) -> str:
    """A name or a unit without its case, spacing and punctuation."""
    return _plain(text[:200])


@lru_cache(maxsize=4096)
def _plain(text: str) -> str:
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", text).casefold().replace("%", "percent"))


def dimension(column: str) -> tuple[str, dict[str, float]]:
    """A clean column's name without its unit, and the units that it may be given in."""
    stem, _, suffix = column.rpartition("_")
    if stem and suffix in _BY_SUFFIX:
        return stem, _BY_SUFFIX[suffix]
    return column, _BY_NAME.get(column, {})


def speed_unit(device: Array, time_s: Array, lon: Array, lat: Array, speed: Array) -> str | None:
    """The unit of probes' reported speeds, judged by how far they moved. None where too few did."""
    order = np.lexsort([time_s, device])
    device, time_s, lon, lat, speed = (each[order] for each in (device, time_s, lon, lat, speed))
    gap_s, reported = np.diff(time_s), (speed[1:] + speed[:-1]) / 2
    moved_km = 111.2 * np.hypot(np.diff(lon) * np.cos(np.radians(lat[1:])), np.diff(lat))
    moving = (device[1:] == device[:-1]) & (gap_s > 0) & (gap_s <= 300) & (moved_km > 0) & (reported > 0)
    if moving.sum() < 5:
        return None
    # Roads are about a twentieth longer than the straight line between fixes.
    ratio = 1.05 * np.median(3600 * moved_km[moving] / gap_s[moving] / reported[moving])
    misfit, unit = min((abs(np.log(ratio / SPEED[unit])), unit) for unit in ("kmh", "mph", "ms"))
    return unit if misfit < 0.22 else None
