"""The path set that a deployment asks for."""

from __future__ import annotations

import shlex

import numpy as np

from roadfuse.core.od.historic import DAY_S, Historic
from roadfuse.core.od_config import ODConfig
from roadfuse.core.site import Site
from roadfuse.networks.equilibrium import equilibrium
from roadfuse.networks.errors import InputError
from roadfuse.networks.paths import ZonePath, Zones, commonest, likely_paths, normalised, path_of, shortest_paths

PERIOD_S = 900.0  # of the equilibrium's departures


def path_set(site: Site, config: ODConfig, merge: bool = True) -> tuple[list[ZonePath], float]:
    """The paths, and the gap of their equilibrium or else NaN. `merge` joins those that no sensor tells apart."""
    zones, deployment = Zones(site.network), site.deployment
    if (given := site.priors.get("od_paths")) is not None:
        rows = zip(given.links, given.share, strict=True)
        return normalised(path_of(site.network, shlex.split(links), share) for links, share in rows), np.nan
    if config.path_set == "shortest":
        return shortest_paths(zones, config.paths_per_pair), np.nan
    if config.path_set == "likely":
        watched = set(site.sensor_link.tolist()) if merge else None
        return likely_paths(
            zones, zones.free_s, config.paths_per_pair, np.random.default_rng(deployment.seed), watched
        ), np.nan
    if "historic_od" not in site.priors:
        raise InputError("od.path_set: an equilibrium needs a historic matrix; set od.historic, or import a history")
    pairs = zones.pairs()
    end_s = min(deployment.seconds(deployment.end) if deployment.end else np.inf, site.start_s + DAY_S)
    historic = Historic(site.priors["historic_od"], pairs, deployment.timezone)
    demand = historic.trips(np.arange(site.start_s, end_s, PERIOD_S), PERIOD_S)
    found = equilibrium(zones, dict(zip(pairs, demand.T, strict=True)), PERIOD_S)
    return commonest(found.paths, config.paths_per_pair), found.gap
