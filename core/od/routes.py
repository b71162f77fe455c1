"""Route choice as the devices show it: which paths are in use, and by what share of each pair."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from roadfuse.core.memory import Stateful
from roadfuse.core.od.layout import Layout
from roadfuse.core.od_config import ODConfig
from roadfuse.core.site import Site
from roadfuse.networks.arrays import Array
from roadfuse.networks.paths import ZonePath, Zones, likely_paths

PRIOR_DEVICES = 10.0  # the weight of the path set's own shares in a pair's route choice
MEMORY_S = 7200.0  # route choice changes with the time of day
FOUND_SHARE = 0.02  # the prior share of a path that only a device has shown
MOST_FOUND, MOST_DRAWN = 1000, 750  # paths added to the set, a bound on memory; draws leave room for devices
FIRST_RENEWAL_S, RENEWAL_S = 600.0, 3600.0  # the wait for a new draw doubles from the one to the other
RENEWED = 0.7  # the part of the prior shares that a new draw replaces


class Routes(Stateful):
    """Paths are only ever added, so a path keeps its number. A set that was imported gets none."""

    memory = ("_found", "_prior", "_devices", "_past_devices", "_renew_s")

    def __init__(self, site: Site, config: ODConfig, paths: Sequence[ZonePath]) -> None:
        self.site, self.config, self._given = site, config, list(paths)
        self._layout, self._zones = Layout(site, paths), Zones(site.network)
        self._may_add, self._watched = "od_paths" not in site.priors, set(site.sensor_link.tolist())
        self._found: list[tuple[str, str, tuple[int, ...]]] = []
        self._prior, self._devices, self._past_devices = self._layout.share, np.zeros(len(paths)), np.zeros(len(paths))
        self._renew_s = FIRST_RENEWAL_S

    @property
    def layout(self) -> Layout:
        if len(self._layout.paths) != len(self._given) + len(self._found):
            self._layout = Layout(self.site, self._given + [ZonePath(*path, FOUND_SHARE) for path in self._found])
        return self._layout

    @property
    def weight(self) -> Array:
        """How common each path is, in devices."""
        return self._devices + PRIOR_DEVICES * self._prior

    def count(self, path: Array, chance: Array, leaving: Array, step_s: float) -> None:
        """Take the window's devices, of which some are `leaving` it."""
        self._devices = self._past_devices + np.bincount(path, chance, len(self._prior))
        self._past_devices = self._past_devices + np.bincount(path, chance * leaving, len(self._prior))
        self._past_devices *= np.exp(-step_s / MEMORY_S)

    def explain(self, sequences: Iterable[tuple[int, ...]]) -> None:
        """Add the quickest way past each sequence of readers, if it leads from zone to zone."""
        network, paths = self.site.network, []
        for readers in dict.fromkeys(sequences):
            places = [self.site.place(sensor) for sensor in readers]
            origin = network.nodes[network.links[places[0].link].from_node].zone
            destination = network.nodes[network.links[places[-1].link].to_node].zone
            if (origin, destination) in self._layout.pair_index:
                links = (places[0].link, *(link for hop in pairwise(places) for link in network.path(*hop)[1:]))
                if len(set(links)) == len(links):
                    paths.append(ZonePath(str(origin), str(destination), links, FOUND_SHARE))
        if paths:
            shares = self._adopt(paths, MOST_FOUND)
            self._prior = np.append(self._prior, shares[len(self._prior) :])

    def renew(self, slowdown: Array, elapsed_s: float) -> None:
        """Now and then, draw the likely paths again with the times that the devices have shown."""
        layout = self.layout
        if elapsed_s < self._renew_s or self.config.path_set != "likely" or not self._devices.any():
            return
        self._renew_s = elapsed_s + min(elapsed_s, RENEWAL_S)
        if self._may_add and len(layout.paths) > len(layout.pairs):
            rng = np.random.default_rng([self.site.deployment.seed, int(elapsed_s)])
            times_s = np.bincount(layout.link, layout.free_s * slowdown)
            drawn = likely_paths(self._zones, times_s, self.config.paths_per_pair, rng, self._watched)
            shares = self._adopt(drawn, MOST_DRAWN)
            kept = (1 - RENEWED) * np.pad(self._prior, (0, len(shares) - len(self._prior)))
            self._prior = np.maximum(kept + RENEWED * shares, FOUND_SHARE / 10)

    def _adopt(self, paths: Iterable[ZonePath], most: int) -> Array:
        """Add those that the sensors can tell from all we have. Gives the share that falls on each of ours."""
        known = self.layout.paths
        index, shares = {path.past(self._watched): at for at, path in enumerate(known)}, [0.0] * len(known)
        for path in paths:
            key = path.past(self._watched)
            if key not in index and self._may_add and len(self._found) < most:
                index[key] = len(shares)
                shares.append(0.0)
                self._found.append((*path.pair, path.links))
            if key in index:
                shares[index[key]] += path.share
        added = 0, len(shares) - len(known)
        self._devices, self._past_devices = np.pad(self._devices, added), np.pad(self._past_devices, added)
        return np.array(shares)
