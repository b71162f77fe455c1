"""DATEX II measured data, versions 2 and 3."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Literal

from pydantic import Field

from roadfuse.core.contracts.format import SENSORS, Format, Sheet
from roadfuse.core.contracts.sensor import Column
from roadfuse.core.inputs.file import InputFile
from roadfuse.core.inputs.records import sheets_of
from roadfuse.core.inputs.xml import Element, as_number, first_tags, records
from roadfuse.core.settings import Settings as BaseSettings
from roadfuse.plugins.formats.datex2_sites import ALL_LANES, ENDS, Channel, channels, is_site_table, positions

# The element that holds each quantity, and the one within it that holds its number.
_QUANTITIES = {
    "vehicleFlow": "vehicleFlowRate",
    "averageVehicleSpeed": "speed",
    "occupancy": "percentage",
    "travelTime": "duration",
}
FLOW, SPEED, OCCUPANCY, TRAVEL_TIME = _QUANTITIES
_SHARE_PASSED = {"beginTime": 0.0, "middleTime": 0.5, "endTime": 1.0}
_FAULTS = ("measurementEquipmentFault", "physicalQuantityFault")
FAULTY = "the provider marks its values as erroneous or missing"


@dataclass(frozen=True)
class Value:
    """`number` is NaN where the provider has none. `inputs` is the number of vehicles behind it, if given."""

    index: str
    quantity: str
    number: float
    inputs: float
    period_s: float


class Datex(Format):
    """DATEX II v2 and v3: measured flows, speeds, occupancies and travel times, and their site tables."""

    timezone = "UTC"

    class Settings(BaseSettings):
        period_s: float = Field(60, gt=0)
        """The measuring period of a site for which neither the data nor the site table gives one."""
        time_meaning: Literal["beginTime", "middleTime", "endTime"] = "beginTime"
        """Which moment of its period a time is, where the file does not say."""

    def holds(self, file: InputFile) -> str | None:
        tags = first_tags(file)
        if "siteMeasurements" in tags or (tags and "MeasuredDataPublication" in file.head):
            return "travel-time" if TRAVEL_TIME in tags and not {FLOW, SPEED} & set(tags) else "loop"
        return SENSORS if is_site_table(file) else None

    def sheets(self, file: InputFile, columns: Sequence[Column]) -> Iterator[Sheet]:
        wanted = {column.name for column in columns}
        if "time" not in wanted:
            return sheets_of(positions(file), ["sensor_id", "lon", "lat", "heading", "facility_type"])
        if "travel_time_s" in wanted:
            return sheets_of(
                self._trips(file), ["from_sensor_id", "to_sensor_id", "time", "travel_time_s", "samples", "flagged"]
            )
        names = ["sensor_id", "time", "duration_s", "count", "speed_kmh", "occupancy", "shift_s", "flagged"]
        return sheets_of(self._cross_sections(file), names)

    def _trips(self, file: InputFile) -> Iterator[tuple[Any, ...]]:
        for site, site_id, time in _measurements(file):
            if not (values := [value for value in _values(site) if value.quantity == TRAVEL_TIME]):
                file.note("its sites without travel times were not read: a source with sensor = 'loop' takes those")
                continue
            known = channels(file.site_table).get(site_id, {})
            value = min(values, key=lambda each: each.index in known and known[each.index].vehicles != "")
            samples = value.inputs if value.inputs > 0 else math.nan
            yield (
                site.line,
                *(site_id + end for end in ENDS),
                time,
                value.number,
                samples,
                "" if value.number > 0 else FAULTY,
            )

    def _cross_sections(self, file: InputFile) -> Iterator[tuple[Any, ...]]:
        table = channels(file.site_table)
        for site, site_id, time in _measurements(file):
            everything = list(_values(site))
            if not (values := [value for value in everything if value.quantity != TRAVEL_TIME]) and everything:
                file.note("its travel times were not read: a source with sensor = 'travel-time' takes those")
                continue
            known: dict[str, Channel] | None = table.get(site_id)
            if known is None or any(value.index not in known for value in values):
                file.note(
                    "for sites that no site table describes, lanes and classes were inferred from the order of "
                    f"the values, and the period taken as {self.settings.period_s:g} s"
                )
                known = _inferred(values)
            if known is None:
                yield (
                    site.line,
                    site_id,
                    time,
                    *[math.nan] * 4,
                    0.0,
                    "the site table lacks the site, and its values are unclear",
                )
                continue
            periods_s = [each for value in values for each in (value.period_s, known[value.index].period_s) if each > 0]
            period_s = next(iter(periods_s), self.settings.period_s)
            flow, speed, percent = _totals(values, known)
            passed = _SHARE_PASSED.get(site.value("timeMeaning"), _SHARE_PASSED[self.settings.time_meaning])
            flag = FAULTY if all(map(math.isnan, (flow, speed, percent))) else ""
            yield (
                site.line,
                site_id,
                time,
                period_s,
                flow * period_s / 3600,
                speed,
                percent / 100,
                -passed * period_s,
                flag,
            )


def _measurements(file: InputFile) -> Iterator[tuple[Element, str, str]]:
    for site in records(file, "siteMeasurements"):
        reference, stamp = site.first("measurementSiteReference"), site.first("measurementTimeDefault")
        site_id = reference.get("id") or reference.text.strip() if reference else ""
        yield site, site_id, stamp.value("timeValue") or stamp.text.strip() if stamp else ""


def _values(site: Element) -> Iterator[Value]:
    for place, indexed in enumerate(site.all("measuredValue", "physicalQuantity"), 1):
        data = indexed.first("basicData") or indexed  # extensions hold reference values
        for holder in data.all(*_QUANTITIES):
            number = as_number(holder.value(_QUANTITIES[holder.tag]))
            inputs = as_number(holder.get("numberOfInputValuesUsed"))
            faulty = holder.value("dataError") in ("true", "1") or indexed.first(*_FAULTS)
            no_vehicle = holder.tag == SPEED and (number == 0 or inputs == 0)
            number = math.nan if faulty or no_vehicle or number < 0 else number
            period_s = as_number(data.value("measurementOrCalculationPeriod"))
            yield Value(indexed.get("index", str(place)), holder.tag, number, inputs, period_s)


def _inferred(values: list[Value]) -> dict[str, Channel] | None:
    """Channels by a common order: lane after lane, the flows of its classes and of all vehicles, then the speeds."""
    known, lanes = dict[str, Channel](), defaultdict[str, int](int)
    for quantity, run in groupby(values, key=lambda value: value.quantity):
        *classes, whole = run
        if (
            quantity == FLOW
            and classes
            and (len(classes) < 2 or sum(each.number for each in classes) > whole.number + 1)
        ):
            return None
        lanes[quantity] += 1
        lane = str(lanes[quantity])
        known |= {each.index: Channel(lane, str(place), math.nan) for place, each in enumerate(classes)}
        known[whole.index] = Channel(lane, "", math.nan)
    flows, speeds = (sum(value.quantity == quantity for value in values) for quantity in (FLOW, SPEED))
    return known if flows == speeds or len(values) == sum(lanes.values()) else None


def _totals(values: list[Value], known: dict[str, Channel]) -> tuple[float, float, float]:
    """Flow, speed and occupancy over the lanes. A total over lanes or classes stands in for its parts."""
    numbers = {(value.quantity, *known[value.index][:2]): value for value in values}

    def parts(quantity: str) -> list[Value]:
        keys = [key for key in numbers if key[0] == quantity]
        keys = [key for key in keys if key[1] in (ALL_LANES, "")] or keys
        return [numbers[key] for key in keys if not key[2] or (quantity, key[1], "") not in numbers]

    def weight(speed: Value) -> float:
        lane, vehicles, _ = known[speed.index]
        flows = [each.number for each in parts(FLOW) if known[each.index].lane == lane and not vehicles]
        same = numbers.get((FLOW, lane, vehicles))
        return same.number if same else sum(flows) if flows else math.nan

    speeds = [value for value in parts(SPEED) if value.number > 0]
    choices = ([weight(value) for value in speeds], [value.inputs for value in speeds], [1.0] * len(speeds))
    weights = next((each for each in choices if not math.isnan(sum(each))), [])
    speed = (
        sum(w * value.number for w, value in zip(weights, speeds, strict=True)) / sum(weights)
        if sum(weights) > 0
        else math.nan
    )
    occupied = [value for value in parts(OCCUPANCY) if value.number >= 0]
    lanes = {known[value.index].lane for value in occupied}
    flow = sum(value.number for value in parts(FLOW)) if parts(FLOW) else math.nan
    return flow, speed, sum(value.number for value in occupied) / len(lanes) if lanes else math.nan
