"""Checks of sensors and observation models."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from roadfuse.core.config import SourceConfig
from roadfuse.core.contracts.observation import Traffic
from roadfuse.core.contracts.sensor import TIME, Column, Rows
from roadfuse.core.ledger import Ledger
from roadfuse.core.measurements import Columns, Measurements, Readings, Traversals
from roadfuse.networks.arrays import Array
from roadfuse.networks.cells import Cells
from roadfuse.testing.subject import SENSORS, START_S, Subject, alike, require

ROWS = 6
USUAL_VALUE = 60.0  # of a made-up number, where its column's range allows


def has_a_time(subject: Subject) -> None:
    names = [column.name for column in subject.plugin.columns]
    require(TIME in subject.plugin.columns, "its `columns` must include roadfuse.TIME")
    require(len(set(names)) == len(names), "two of its columns share a name")
    unknown = {name for group in subject.plugin.needs for name in group} - set(names)
    require(not unknown, f"`needs` names {', '.join(sorted(unknown))}, which `columns` does not")


def leaves_a_source_its_keys(subject: Subject) -> None:
    taken = sorted(subject.plugin.Settings.model_fields.keys() & SourceConfig.model_fields.keys())
    require(not taken, f"{', '.join(taken)} is a key of every source, so the sensor would never be given it")


def measures_its_rows(subject: Subject) -> None:
    table = _table(subject)
    rows = np.concatenate([columns.row for columns in _measured(subject, table)])
    require(len(rows), "full rows gave no measurement; if made-up values will not do, pass an `example`")
    require(np.isin(rows, table.index).all(), "each measurement's `row` must come from `rows.row`, for the ledger")


def takes_each_row_alone(subject: Subject) -> None:
    table, sensor = _table(subject), subject.create()
    whole = _measured(subject, table)
    pieces = Measurements.join([_measured(subject, table.iloc[[row]], sensor) for row in reversed(range(len(table)))])
    for one, other in zip(*(Measurements.join([each]).apply(Columns.ordered) for each in (whole, pieces)), strict=True):
        for name, values in vars(one).items():
            require(alike(values, vars(other)[name], 1e-12), f"`{name}` depends on how the rows are cut into batches")


def takes_missing_for_missing(subject: Subject) -> None:
    optional = [column.name for column in subject.plugin.columns if column.type == "number" and not column.required]
    table = _table(subject)
    for name in optional:
        _measured(subject, table.assign(**{name: np.nan}))
    if optional and all(
        column.name in (*optional, "sensor_id", "time", "duration_s") for column in subject.plugin.columns
    ):
        blank = _measured(subject, table.assign(**dict.fromkeys(optional, np.nan)))
        require(not any(map(len, blank)), "a row that holds no value gave a measurement")


def _table(subject: Subject) -> pd.DataFrame:
    example = pd.DataFrame({} if subject.example is None else subject.example)
    count = len(example) or ROWS
    made_up = {each.name: _values(each, np.arange(count), place) for place, each in enumerate(subject.plugin.columns)}
    return pd.DataFrame(made_up | {name: column.to_numpy() for name, column in example.items()})


def _values(column: Column, row: Array, place: int) -> Any:
    if column.type == "number":
        low = max(column.low, min(0, column.high - USUAL_VALUE))
        return low + min(USUAL_VALUE, (column.high - low) / 2) * (1 - 0.5 * row / len(row))
    return {
        "time": START_S + 60.0 * row,
        "text": ["first"] * len(row),
        "sensor": SENSORS.sensor_id.to_numpy()[(row + place) % len(SENSORS)],
        "device": row + 1,
    }[column.type]


def _measured(subject: Subject, table: pd.DataFrame, sensor: Any = None) -> Measurements:
    rows = Rows(table.copy(), table.index.to_numpy(), 0, subject.site(), Ledger())
    measured: Measurements = (sensor or subject.create()).measure(rows)
    return measured


@dataclass(frozen=True)
class _Steady(Traffic):
    """One speed and one flow for each of the batch, everywhere and always."""

    cells: Cells
    free_speed_kmh: Array
    speeds_kmh: tuple[float, ...] = (80.0,)
    flows_vph: tuple[float, ...] = (2400.0,)
    end_s: float = START_S + 600
    interval_s: float = 60.0
    window: int = 10

    def speed_kmh(self, ages: Array, cells: Array) -> Array:
        return np.tile(self.speeds_kmh, (len(cells), 1))

    def flow_vph(self, ages: Array, cells: Array) -> Array:
        return np.tile(self.flows_vph, (len(cells), 1))


def _observed(subject: Subject, speeds_kmh: tuple[float, ...], flows_vph: tuple[float, ...]) -> tuple[Any, _Steady]:
    """The observation of a few measurements, and a batch of traffic to ask it about."""
    site = subject.site()
    cells = Cells(site.network, site.corridors, 100.0)
    best = _Steady(cells, cells.free_speed_kmh)
    where = {"sensor": np.arange(3), "link": site.sensor_link[:3], "offset_m": site.sensor_offset_m[:3]}
    measured: Columns = Readings.of(time_s=best.end_s - 60, duration_s=60, value=subject.example or 1.0, **where)
    if subject.plugin.of_trips:
        end = {"to_link": site.sensor_link[3], "to_offset_m": site.sensor_offset_m[3]}
        measured = Traversals.of(time_s=best.end_s - 90, duration_s=80, **where, **end)
    return subject.create().observe(measured, best), replace(best, speeds_kmh=speeds_kmh, flows_vph=flows_vph)


def expects_numbers_in_any_traffic(subject: Subject) -> None:
    observation, extremes = _observed(subject, (0.0, 0.0, 140.0, 140.0), (0.0, 5000.0, 0.0, 5000.0))
    with np.errstate(all="ignore"):
        observation.expect(extremes)


def depends_on_the_traffic(subject: Subject) -> None:
    observation, varied = _observed(subject, (20.0, 60.0, 100.0, 100.0), (2000.0, 4000.0, 3000.0, 300.0))
    require(np.ptp(observation.expect(varied), axis=1).all(), "`expect` must read the traffic that it is given")


def takes_each_state_alone(subject: Subject) -> None:
    observation, pair = _observed(subject, (30.0, 90.0), (3000.0, 1000.0))
    alone = observation.expect(replace(pair, speeds_kmh=(90.0,), flows_vph=(1000.0,)))
    require(alike(observation.expect(pair)[:, 1:], alone), "a column of `expect` depends on the others of its batch")


CHECKS = {
    "sensor": (
        has_a_time,
        leaves_a_source_its_keys,
        measures_its_rows,
        takes_each_row_alone,
        takes_missing_for_missing,
    ),
    "observation": (expects_numbers_in_any_traffic, depends_on_the_traffic, takes_each_state_alone),
}
