"""Which of a file's columns is which clean column, and in what unit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from roadfuse.core.contracts.sensor import Column
from roadfuse.core.files import FileConfig
from roadfuse.core.inputs.units import dimension, plain
from roadfuse.networks.errors import InputError, suggestion

# Other names for a column without its unit, as `plain` leaves them. The earlier one wins where a file has two.
_ALIASES = {
    "sensor_id": "sensor detectorid detector stationid station siteid site readerid reader loopid vds id",
    "device_id": "device deviceaddress vehicleid vehicle probeid taxiid macaddress mac plate tagid tripid trackid id",
    "from_sensor_id": "fromsensor fromreader originreader originreaderidentifier from",
    "to_sensor_id": "tosensor toreader destinationreader destinationreaderidentifier to",
    "time": "timestamp datetime starttime intervalstart start begin localtime date",
    "duration": "interval period intervallength",
    "count": "counts vehicles vehiclecount volume totalvolume flow totalflow",
    "speed": "avgspeed averagespeed meanspeed velocity",
    "occupancy": "occ avgoccupancy averageoccupancy",
    "travel_time": "averagetraveltime journeytime",
    "samples": "numbersamples samplesize",
    "lon": "longitude lng long xcoord x",
    "lat": "latitude ycoord y",
    "heading": "bearing azimuth direction dir",
    "link_id": "link edgeid edge id",
    "lane": "laneid lanenumber laneno",
    "vehicle_class": "class vehicletype",
    "origin": "ozoneid originzone origtaz fromzone fromtaz originid orig from o",
    "destination": "dzoneid destinationzone desttaz tozone totaz destinationid dest to d",
    "trips": "volume total demand count flow value",
    "node_id": "node id",
    "x_coord": "x lon longitude lng",
    "y_coord": "y lat latitude",
    "zone_id": "zone taz",
    "from_node_id": "fromnode anode source from a u",
    "to_node_id": "tonode bnode target to b v",
    "length": "distance dist len",
    "lanes": "numlanes numberoflanes lanecount nlanes",
    "free_speed": "freeflowspeed speedlimit maxspeed ffs speed",
    "facility_type": "linktypename facility roadtype highway linktype",
    "capacity": "lanecapacity capacityvphpl",
    "allowed_uses": "alloweduse",
    "geometry": "wkt geom shape",
    "ib_link_id": "inboundlinkid fromlinkid",
    "ob_link_id": "outboundlinkid tolinkid",
}


@dataclass(frozen=True)
class Match:
    """The file's columns behind a clean one, by position, and the unit that their name or the deployment gives."""

    places: tuple[int, ...]
    unit: str | None = None


@lru_cache(maxsize=512)
def _spellings(name: str) -> dict[str, tuple[int, str | None]]:
    """Each name that a column may have, with its rank and the unit that it states."""
    stem, units = dimension(name)
    found: dict[str, tuple[int, str | None]] = {}
    for rank, alias in enumerate([plain(stem), *_ALIASES.get(stem, "").split()]):
        found.setdefault(alias, (2 * rank + 2, None))
        for unit in [*units, "utc"] if name == "time" else units:
            for spelling in (alias + unit, f"{alias}in{unit}"):
                found.setdefault(spelling, (2 * rank + 1 + 2 * (name == stem), unit))
    found[plain(name)] = (0, name.removeprefix(f"{stem}_") if name != stem else None)
    return found


def recognised(header: Sequence[str], columns: Sequence[Column], config: FileConfig) -> int:
    """How many of the columns a row would name, were it the header."""
    names = {plain(cell) for cell in header if len(cell) < 100}
    given = {name: {plain(each) for each in _listed(theirs)} for name, theirs in config.columns.items()}
    return sum(not names.isdisjoint(given.get(column.name) or _spellings(column.name)) for column in columns)


def match(header: Sequence[str], columns: Sequence[Column], config: FileConfig) -> dict[str, Match]:
    """The matches of those columns that the header has."""
    names, found = [plain(cell) for cell in header], dict[str, Match]()
    for name in (column.name for column in columns if column.name in config.columns):
        for theirs in _listed(config.columns[name]):
            if theirs not in header and plain(theirs) not in names:
                raise InputError(f"columns.{name}: the file has no column {theirs!r}{suggestion(theirs, header)}")
        places = [
            header.index(each) if each in header else names.index(plain(each)) for each in _listed(config.columns[name])
        ]
        found[name] = Match(tuple(places), _unit_in(header[places[0]], name))
    # A column's own name comes first. Of other names, such as `id`, the required columns have the first pick.
    offers = sorted(
        (known[0] > 0, not column.required, known[0], order, place)
        for order, column in enumerate(columns)
        for place, spelling in enumerate(names)
        if (known := _spellings(column.name).get(spelling))
    )
    for *_, rank, order, place in offers:
        name = columns[order].name
        if name in found or any(place in each.places for each in found.values()):
            continue
        if rank > 0 and name in config.defaults:
            continue
        if names.count(names[place]) > 1:
            raise InputError(f"two columns are named {header[place]!r}")
        found[name] = Match((place,), _spellings(name)[names[place]][1])
    if "time" in found and "time" not in config.columns:
        days = [
            place
            for place, name in enumerate(names)
            if name in ("date", "localdate") and place not in found["time"].places
        ]
        found["time"] = Match((*days[:1], *found["time"].places), found["time"].unit)
    for name in found.keys() & config.units.keys():
        found[name] = Match(found[name].places, plain(config.units[name]))
    return found


def check_keys(columns: Sequence[Column], config: FileConfig) -> None:
    """Refuse a mapping, a unit or a default that belongs to no column."""
    names = [column.name for column in columns]
    for key in ("columns", "units", "defaults"):
        for name, value in getattr(config, key).items():
            if name not in names:
                raise InputError(f"{key}.{name}: there is no such column{suggestion(name, names)}")
            if key == "columns" and not value:
                raise InputError(f"columns.{name}: name a column")
            if key == "units" and plain(value) not in (units := dimension(name)[1]):
                usual = {factor: unit for unit, factor in reversed(units.items())}.values()
                raise InputError(f"units.{name}: unknown unit {value!r}{suggestion(value, usual)}")


def _listed(names: str | list[str]) -> list[str]:
    return [names] if isinstance(names, str) else names


def _unit_in(heading: str, name: str) -> str | None:
    """The unit that ends a heading such as `Geschwindigkeit (km/h)` or `v_mph`."""
    ends = (plain(heading[heading.rfind(mark) + 1 :]) for mark in "([_ " if mark in heading)
    return next((end for end in ends if end in dimension(name)[1]), None)
