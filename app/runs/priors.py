"""What a run knows from before: time-of-day profiles, an earlier run's parameters, and historic OD."""

from __future__ import annotations

from collections.abc import Callable
from datetime import datetime, time
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from roadfuse.core.contracts.sensor import Rows
from roadfuse.core.inputs.reader import Inputs
from roadfuse.core.ledger import Ledger
from roadfuse.core.loop import sensors_of
from roadfuse.core.results import PARAMETERS
from roadfuse.core.site import Site
from roadfuse.db import feeds, results, runs
from roadfuse.db.feeds import HOUR_S, Feed
from roadfuse.db.store import Store
from roadfuse.networks.errors import InputError
from roadfuse.od.priors import od_priors
from roadfuse.runs.span import DAY_S
from roadfuse.runs.stored_rows import read_rows

PROFILE_BIN_S = 900
PROFILE_DAYS = 10  # two working weeks: more would cost time and lag behind the seasons
PROFILE_REACH_S = 400 * DAY_S  # older days describe another road

Priors = dict[str, pd.DataFrame]


def gather_priors(
    store: Store, site: Site, feed: Feed, inputs: Inputs | None = None, earlier: Site | None = None
) -> Priors:
    """A rerun keeps the priors of the `earlier` run, but for those whose settings it changes."""

    def kept(settings: Callable[[Site], Any]) -> bool:
        return earlier is not None and settings(earlier) == settings(site)

    state, stored = site.deployment.state, dict(earlier.priors) if earlier else {}
    priors: dict[str, pd.DataFrame | None] = {"profiles": stored.pop("profiles", None)}
    priors["parameters"] = stored.pop("parameters", None)
    if not kept(lambda each: (each.deployment.state and each.deployment.state.profiles, _midnight(each))):
        priors["profiles"] = profiles(store, site, feed) if state and state.profiles else None
    if not kept(lambda each: each.deployment.state and each.deployment.state.warm_start):
        priors["parameters"] = last_parameters(store, state.warm_start) if state and state.warm_start else None
    if site.deployment.od:
        priors |= od_priors(store, site, inputs, earlier)
    return {name: table for name, table in priors.items() if table is not None}


def last_parameters(store: Store, run_id: str) -> pd.DataFrame:
    try:
        record = runs.get_run(store, run_id)
    except InputError as error:
        raise InputError(f"state.warm_start: {error}") from None
    if record.status not in ("finished", "live"):
        raise InputError(f"state.warm_start: run {run_id} did not finish")
    if (last_s := results.latest_s(store, run_id, PARAMETERS)) is None:
        raise InputError(f"state.warm_start: run {run_id} estimated no parameters")
    table = results.read_table(store, run_id, PARAMETERS, from_s=last_s - HOUR_S).to_pandas()
    table = table.drop_duplicates(["parameter", "link_id", "offset_m"], keep="last", ignore_index=True)
    return table.astype(dict.fromkeys(["offset_m", "length_m", "value", "sd"], float))


def profiles(store: Store, site: Site, feed: Feed) -> pd.DataFrame | None:
    """Each fixed sensor's readings by time of day, over the latest earlier days of the same type, or else of any."""
    zone, today = site.deployment.timezone, _midnight(site)
    with store.reading() as connection:
        sources = feeds.stored_sources(connection, site.deployment.name)
        batches = feeds.history(
            connection, site.deployment.name, feed, today.timestamp() - PROFILE_REACH_S, today.timestamp()
        )
    fixed = [key for key, each in sources.items() if each.rows.named("sensor") and not each.rows.named("device")]
    batches = batches[batches.source_id.isin(fixed)].sort_values(["hour", "source_id"])
    if batches.empty:
        return None
    days = _local((batches.hour.to_numpy(float) + 0.5) * HOUR_S, zone).normalize()
    alike = np.maximum(days.day_of_week, 4) == max(today.weekday(), 4)  # Monday to Friday, Saturday, Sunday
    latest = days[alike if alike.any() else slice(None)].unique().sort_values()[-PROFILE_DAYS:]
    sums = None
    for _, chosen in batches[days.isin(latest)].groupby(batches.hour // 6):
        for part in _sums(store, site, chosen, sources):
            sums = part if sums is None else sums.add(part, fill_value=0)
    if sums is None or sums.empty:
        return None
    mean = sums.total / sums.n
    sd = np.sqrt(((sums.squares - sums.n * mean**2) / (sums.n - 1).where(sums.n > 1)).clip(lower=0))
    # Rounded, so that the order in which rows were summed leaves no trace.
    return pd.DataFrame({"mean": mean.round(6), "sd": sd.round(4)}).sort_index().reset_index()


def _sums(store: Store, site: Site, batches: pd.DataFrame, sources: dict[int, feeds.Source]) -> list[pd.DataFrame]:
    """The count, sum and sum of squares of readings by sensor, quantity and bin."""
    sensors, parts = sensors_of(site), []
    for name, table in read_rows(store, batches, sources, sensors):
        ids = [column.name for column in sensors[name].columns if column.type == "sensor"]
        table = table[table[ids].isin(set(site.sensor_ids)).all(axis=1)]
        if table.empty:
            continue
        rows = Rows(table, np.arange(len(table)), list(sensors).index(name), site, Ledger())
        for quantity, readings in sensors[name].measure(rows).readings.items():
            readings = readings[readings.sensor >= 0].ordered()
            middle = _local(readings.time_s + readings.duration_s / 2, site.deployment.timezone)
            second = np.asarray(middle.hour * 3600 + middle.minute * 60 + middle.second)
            columns = {
                "sensor_id": np.asarray(site.sensor_ids)[readings.sensor],
                "quantity": quantity,
                "second_of_day": (second // PROFILE_BIN_S + 0.5) * PROFILE_BIN_S,
            }
            values = {"n": 1.0, "total": readings.value, "squares": readings.value**2}
            parts.append(pd.DataFrame(columns | values).groupby(list(columns)).sum())
    return parts


def _midnight(site: Site) -> datetime:
    zone = ZoneInfo(site.deployment.timezone)
    return datetime.combine(datetime.fromtimestamp(site.start_s, zone).date(), time(), zone)


def _local(seconds: Any, zone: str) -> pd.DatetimeIndex:
    """Wall-clock times."""
    return pd.to_datetime(np.floor(seconds).astype(np.int64), unit="s", utc=True).tz_convert(zone).tz_localize(None)
