"""What OD estimation knows before a run: the historic matrix, imported paths, and how stored days deviated."""

from __future__ import annotations

import shlex
from collections.abc import Callable

import numpy as np
import pandas as pd

from roadfuse.core.contracts.sensor import Column
from roadfuse.core.files import FileConfig
from roadfuse.core.inputs.file import InputFile
from roadfuse.core.inputs.reader import Inputs
from roadfuse.core.inputs.records import strict_table
from roadfuse.core.inputs.tables import sheets_with
from roadfuse.core.od.historic import DAY_S
from roadfuse.core.od.tables import OD
from roadfuse.core.site import Site
from roadfuse.db import od_history, results, runs
from roadfuse.db.store import Store
from roadfuse.networks.errors import InputError
from roadfuse.networks.network import Network
from roadfuse.networks.paths import path_of
from roadfuse.od.matrices import by_day_type, read_matrix

FITTED_DAYS = 5  # the latest; all pairs are pooled, so a few days are plenty
FITTED_LAGS = 10
LEAST_SHARE = 1e-3  # a listed path can be taken
PATH_COLUMNS = (Column("links", "text", required=True), Column("share", low=0))


def od_priors(
    store: Store | None, site: Site, inputs: Inputs | None, earlier: Site | None = None
) -> dict[str, pd.DataFrame]:
    """A rerun has no `inputs`. It keeps the priors of the `earlier` run, but for those whose settings it changes."""
    config, before = site.deployment.od, earlier.deployment.od if earlier else None
    assert config is not None
    priors: dict[str, pd.DataFrame | None] = {}
    makers: dict[str, tuple[tuple[str, ...], Callable[[], pd.DataFrame | None]]] = {
        "historic_od": (("historic", "stored_history"), lambda: _historic(store, site, inputs)),
        "od_paths": (
            ("paths",),
            lambda: config.paths and read_paths(_files(inputs, "paths"), config.paths, site.network),
        ),
        "od_autocovariance": (("interval_s",), lambda: store and _autocovariance(store, site, config.interval_s)),
    }
    for name, (keys, make) in makers.items():
        if earlier and before and all(getattr(before, key) == getattr(config, key) for key in keys):
            priors[name] = earlier.priors.get(name)
        else:
            priors[name] = make()
    return {name: table for name, table in priors.items() if table is not None}


def _files(inputs: Inputs | None, key: str) -> Inputs:
    if inputs is None:
        raise InputError(f"od.{key}: a rerun reads no file; start a run to use another")
    return inputs


def _historic(store: Store | None, site: Site, inputs: Inputs | None) -> pd.DataFrame | None:
    deployment, config, days = site.deployment, site.deployment.od, {}
    if config and config.historic:
        days = by_day_type(read_matrix(_files(inputs, "historic"), config.historic, site.network), deployment.timezone)
    elif config and config.stored_history and store:
        days = od_history.history(store, deployment.name, site.start_s)
    return pd.concat([each.assign(day_type=kind) for kind, each in days.items()], ignore_index=True) if days else None


def read_paths(inputs: Inputs, file: FileConfig, network: Network) -> pd.DataFrame:
    """A table with `links` (ids in driving order, with spaces between) and, if wanted, `share`."""
    if not file.path:
        raise InputError("od.paths.path: this key is required")
    source = InputFile.at(inputs.folder / file.path, file)
    with source.blamed():
        name, table = source.name, strict_table(source, sheets_with(source, PATH_COLUMNS), PATH_COLUMNS, [])
    shares: dict[str, float] = {}
    for line, links, share in zip(table.index, table.links, table.share.fillna(1.0), strict=True):
        try:
            ids = shlex.split(links)
            path_of(network, ids)
        except (InputError, ValueError) as error:
            raise InputError(f"{name}, line {line}: {error}") from None
        shares[shlex.join(ids)] = shares.get(shlex.join(ids), 0.0) + max(share, LEAST_SHARE)
    if not shares:
        raise InputError(f"{name}: there is no path in it")
    return pd.DataFrame({"links": list(shares), "share": list(shares.values())})


def _autocovariance(store: Store, site: Site, interval_s: float) -> pd.DataFrame | None:
    """Of the deviations from history, by lag, pooled over the pairs of earlier runs with the same interval."""
    days = {
        record.start_s: record.id
        for record in runs.all_runs(store, site.deployment.name, "finished")
        if (od := record.configuration.get("od")) and od["interval_s"] == interval_s and not od.get("adapt_trips")
        if record.start_s is not None and record.end_s is not None and record.end_s <= site.start_s
    }
    sums = np.zeros(FITTED_LAGS + 1)
    for start_s in sorted(days)[-FITTED_DAYS:]:
        rows = results.read_table(store, days[start_s], OD, to_s=start_s + DAY_S).to_pandas()
        if len(rows):
            pairs = rows.groupby(["origin", "destination"]).trips.transform("mean")
            usual = rows.historic_trips.astype(float).fillna(pairs)
            deviations = ((rows.trips - usual) / np.sqrt(pairs + 1)).to_numpy().reshape(rows.time.nunique(), -1)
            sums += [np.vdot(deviations[lag:], deviations[: max(len(deviations) - lag, 0)]) for lag in range(len(sums))]
    return pd.DataFrame({"lag": range(len(sums)), "autocovariance": sums / sums[0]}) if sums[0] > 0 else None
