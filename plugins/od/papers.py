"""The linear Kalman filters of Barceló, Montero and others, for a corridor and for a network.

The state is what left each origin in the last few intervals. It is measured by how many devices pass each reader,
with the matched devices giving the travel times, and then expanded to all vehicles.
"""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from pydantic import Field
from scipy import linalg, sparse

from roadfuse.core import settings
from roadfuse.core.contracts.od import Estimate, ODEstimator, Window
from roadfuse.core.loop import sensors_of
from roadfuse.core.od.layout import Layout, on_simplex
from roadfuse.core.od.timing import LEVELS
from roadfuse.core.site import Site
from roadfuse.networks.arrays import Array
from roadfuse.networks.errors import InputError
from roadfuse.plugins.od.formulas import autoregression, expanded_variance, multinomial, passing_share, step_length
from roadfuse.plugins.od.lag_filter import LagFilter

MOST_STATES = 16_000  # a covariance of 2 GB
BINS = 4  # of the distribution of travel times
EXACT = 1e-6  # the variance of an entry's total; zero could make the update singular
SHARE_FLOOR = 0.05  # of an equal share, so that a flow at zero can leave it
TOTAL_NOISE = 2.0  # an entry's total changes by the difference of two Poisson counts
FIRST_ERROR = {True: 0.4, False: 1.0}  # of each flow at the start, as a share of it, with history and without
FEW_DEVICES = 5.0  # an interval with fewer borrows the split of the other lags
RETURN_TO_HISTORY = 0.9  # the part of a deviation left after an interval, where no stored day says


class Flows(ODEstimator):
    """A Kalman filter on the equipped vehicles of each pair (the corridor paper's formulation 2)."""

    class Settings(settings.Settings):
        lags: int | None = Field(None, ge=1)
        """Earlier intervals in the state. By default, and at most, they cover the longest trip."""
        covariance: Literal["multinomial", "diagonal"] = "multinomial"
        """The form of the process noise."""
        process_noise: float = Field(0.1, gt=0)
        """The process noise, as a multiple of the sampling variance of an interval's split."""
        count_noise: float = Field(4.0, gt=0)
        """A count's variance, as a multiple of the count expected."""
        bound: Literal["project", "shorten"] = "project"
        """How flows are kept from going negative: project the result, or shorten the step as the paper does."""
        measured: Literal["devices", "vehicles"] | None = None
        """What is counted on the way. By default devices, where the deployment has readers."""

    memory = ("filter", "_base", "_started")

    def __init__(self, settings: Any, site: Site, layout: Layout) -> None:
        super().__init__(settings, site, layout)
        self.by_devices = settings.measured == "devices" if settings.measured else _has_readers(site)
        self.unit = self._units()
        self.pair = np.zeros(self.unit.max() + 1, int)
        self.pair[self.unit] = layout.pair
        self.origin = layout.origin_of_pair[self.pair]
        self.blocks = [np.flatnonzero(self.origin == origin) for origin in range(len(layout.origins))]
        assert site.deployment.od
        lags = int(np.ceil(layout.longest_trip_s / site.deployment.od.interval_s))
        self.lags = min(settings.lags or lags, lags)
        if (states := len(self.pair) * (self.lags + 1)) > MOST_STATES:
            raise InputError(
                f"od.estimator: {len(self.pair)} flows over {self.lags + 1} intervals are {states} states, and this "
                f"filter takes {MOST_STATES}; use a longer od.interval_s, or the default estimator"
            )
        self.filter = LagFilter(len(self.pair), self.lags)
        self._base, self._started = np.zeros((self.lags + 1, len(self.pair))), False  # the historic flows, by lag

    def estimate(self, window: Window) -> Estimate:
        entries = window.entries
        vehicles = self._by_lag(window, entries.vehicles)
        before = window.end_s - window.interval_s * (np.arange(self.lags + 1) + 0.5) < self.site.start_s
        if self.by_devices:
            totals = np.where(before[:, None], vehicles * entries.equipped, self._by_lag(window, entries.tracked))
            known = self._read_at_entry(window)
        else:
            totals, known = vehicles, window.by_interval(~entries.counted)[-1] == 0
        self._predict(window, totals)
        self._update(window, totals, known)
        return self._expanded(window, totals, vehicles)

    def _units(self) -> Array:
        """The component of the state that each path belongs to."""
        return self.layout.pair

    def _route_shares(self, window: Window) -> tuple[Array, Array]:
        """Each component's share of its pair, and each path's share of its component."""
        share = self.layout.within_pair(window.tracks.route_share[: len(self.unit)])
        of_pair = np.bincount(self.unit, share)
        return of_pair, share / of_pair[self.unit]

    def _scale(self, totals: Array) -> Array:
        """By lag and origin: the flow that a unit of the state stands for."""
        return np.ones_like(totals)

    def _historic(self, window: Window) -> Array:
        return np.zeros_like(self._base)

    def _coefficients(self) -> list[float]:
        return [1.0]

    def _by_lag(self, window: Window, by_slot: Array) -> Array:
        return window.by_interval(by_slot)[::-1][: self.lags + 1]

    def _shares(self, flows: Array) -> Array:
        """Of each origin, with a floor."""
        flows = np.maximum(flows, 0) + 1e-9
        shares = flows / np.bincount(self.origin, flows)[self.origin]
        shares = shares + SHARE_FLOOR / np.bincount(self.origin)[self.origin]
        return np.asarray(shares / (1 + SHARE_FLOOR))

    def _noise(self, shares: Array, totals: Array) -> Array:
        blocks = []
        for block, total in zip(self.blocks, np.maximum(totals, 1), strict=True):
            if self.settings.covariance == "diagonal":
                blocks.append(np.diag(self.settings.process_noise * total * shares[block]))
            else:
                noise = self.settings.process_noise * multinomial(total, shares[block])
                blocks.append(noise + TOTAL_NOISE * total * np.outer(shares[block], shares[block]))
        return np.asarray(linalg.block_diag(*blocks))

    def _predict(self, window: Window, totals: Array) -> None:
        historic, scale = self._historic(window), self._scale(totals)[0, self.origin]
        level, coefficients = totals.mean(axis=0), self._coefficients()
        if not self._started:  # every lag starts as history, or else equal shares, with one error in common
            self._started, self._base = True, np.vstack([historic[1:], historic[-1:]])
            equal = self._shares(np.zeros(len(self.pair))) * level[self.origin]
            first = (historic[-1] if historic.any() else equal) / self._scale(level[None])[0, self.origin]
            self.filter.predict([0.0], np.diag((FIRST_ERROR[bool(historic.any())] * first) ** 2), first)
            for _ in range(self.lags):
                self.filter.predict([1.0], np.zeros((len(first),) * 2))
            if historic.any():
                self.filter.state = self._base.copy()
        noise = self._noise(
            self._shares(historic[0] if historic.any() else self.filter.state.sum(axis=0)), level
        ) / np.outer(scale, scale)
        self.filter.predict(coefficients, noise, historic[0] - coefficients @ self._base[: len(coefficients)])
        self._base = np.vstack([historic[:1], self._base[:-1]])

    def _update(self, window: Window, totals: Array, known: Array) -> None:
        size, scale, before = len(self.pair), self._scale(totals), self.filter.state
        sensors, counted, seen = self._counted(window)
        path, row = self.layout.passes[:, sensors].nonzero()
        unit, lag = self.unit[path], np.arange(self.lags + 1)[:, None]
        values = self._passing(window, path, sensors[row]) * self._route_shares(window)[1][path] * seen[row]
        cells = np.broadcast_to(row, values.shape).ravel(), (lag * size + unit).ravel()
        rows = sparse.csr_array(((values * scale[:, self.origin[unit]]).ravel(), cells), (len(sensors), before.size))
        rows.eliminate_zeros()
        sums = sparse.csr_array((np.ones(size), (self.origin, np.arange(size))), (len(known), before.size))
        wanted, known = self._sums(totals, known)
        variance = self.settings.count_noise * np.maximum(rows @ before.ravel(), 1)
        self.filter.update(
            sparse.vstack([rows, sums[np.flatnonzero(known)]], format="csr"),
            np.append(counted, wanted[known]),
            np.append(variance, np.full(known.sum(), EXACT)),
        )
        if self.settings.bound == "shorten":
            before, step = self._bounded(before), self.filter.state - before
            self.filter.state = before + step_length(before, step) * step

    def _bounded(self, state: Array) -> Array:
        """The nearest state with no negative flow and the same totals.

        The filter carries on from its own state: fed back, the projection would push every small flow up for ever.
        """
        state = state.copy()
        for block in self.blocks:
            state[:, block] = on_simplex(state[:, block], np.maximum(state[:, block].sum(axis=1), 0))
        return state

    def _sums(self, totals: Array, known: Array) -> tuple[Array, Array]:
        """Conservation at the entries: what each origin's newest components add up to, and where that is known."""
        return totals[0], known

    def _passing(self, window: Window, path: Array, sensor: Array) -> Array:
        """By lag: the share of each path's departures that pass the sensor in the newest interval."""
        lag = np.arange(self.lags + 1)[:, None, None]
        return np.asarray(passing_share(self._delays(window, path, sensor), lag).mean(axis=1))

    def _delays(self, window: Window, path: Array, sensor: Array) -> Array:
        """In intervals: by lag, bin of the travel times, and path with its sensor."""
        depart_s = np.repeat(window.end_s - window.interval_s * (np.arange(self.lags + 1) + 0.5), BINS)
        level = np.tile((2 * np.arange(BINS) + 1) * LEVELS // (2 * BINS), self.lags + 1)
        times_s = window.tracks.timing.drive(self.layout, depart_s, level)[:, path, self.layout.step_at[path, sensor]]
        return np.asarray((times_s - depart_s[:, None]).reshape(self.lags + 1, BINS, -1) / window.interval_s)

    def _counted(self, window: Window) -> tuple[Array, Array, Array]:
        """The sensors that speak, what passed each in the newest interval, and the share of the traffic it sees."""
        tracks, counts, from_s = window.tracks, window.counts, window.end_s - window.interval_s
        size = len(tracks.miss)
        if self.by_devices:
            sensors = np.flatnonzero((tracks.miss < 1) & ~self._on_entry_links())
            passed = np.bincount(tracks.trips.sensor[tracks.trips.time_s >= from_s], minlength=size)
            return sensors, passed[sensors], 1 - tracks.miss[sensors]
        overlap_s = np.maximum(counts.known_s - np.maximum(counts.time_s, from_s), 0)
        covered_s, flows = (np.bincount(counts.sensor, overlap_s * each, size) for each in (1, counts.value))
        sensors = np.flatnonzero(covered_s)
        return sensors, flows[sensors] / covered_s[sensors] * window.interval_s / 3600, np.ones(len(sensors))

    def _on_entry_links(self) -> Array:
        return np.isin(self.site.sensor_link, [path.links[0] for path in self.layout.paths])

    def _read_at_entry(self, window: Window) -> Array:
        """Whether each origin's devices are sighted as they enter."""
        read = self.site.sensor_link[window.tracks.miss < 1]
        unread = ~np.isin([path.links[0] for path in self.layout.paths], read)
        return np.asarray(np.bincount(self.layout.origin, unread) == 0)

    def _expanded(self, window: Window, totals: Array, vehicles: Array) -> Estimate:
        layout, scale = self.layout, self._scale(totals)[:, self.origin]
        by_pair = sparse.csr_array((np.ones(len(self.pair)), (self.pair, np.arange(len(self.pair)))))
        units = self._bounded(self.filter.state) * scale
        flows, origin = (by_pair @ units.T).T, layout.origin_of_pair
        variance = np.array(
            [
                (by_pair @ (by_pair @ (self.filter.covariance(lag) * np.outer(each, each))).T).diagonal()
                for lag, each in enumerate(scale)
            ]
        )
        devices = layout.by_origin(flows)[:, origin]
        borrowed = np.maximum(FEW_DEVICES - devices, 0)
        share = (flows + borrowed * layout.split(flows.sum(axis=0) + 1e-9)) / (devices + borrowed)
        vehicles = vehicles[:, origin]
        if not self.by_devices:  # the filter has found the total of an origin with no counter
            vehicles = np.where(window.entries.metered[origin], vehicles, devices)
        # The filter's flows are smooth, and an interval's own trips scatter around them.
        variance = np.maximum(variance, (devices + borrowed) * share * (1 - share))
        sd = np.sqrt(expanded_variance(variance, share, devices + borrowed, vehicles))
        route_share = np.zeros(len(window.tracks.route_share))
        route_share[: len(self.unit)] = (units.sum(axis=0) + 1e-9)[self.unit] * self._route_shares(window)[1]
        start_s = window.end_s - (self.lags + 1) * window.interval_s
        return Estimate(start_s, (vehicles * share)[::-1], sd[::-1], window.tracks.layout.within_pair(route_share))


class Proportions(Flows):
    """A Kalman filter on each pair's share of its entry (the corridor paper's formulation 1)."""

    class Settings(Flows.Settings):
        process_noise: float = Field(0.001, gt=0)
        """The process noise, as a multiple of the sampling variance of an interval's split."""

    def _scale(self, totals: Array) -> Array:
        return np.asarray(np.maximum(totals, 0.5))  # a share of nothing would be lost

    def _sums(self, totals: Array, known: Array) -> tuple[Array, Array]:
        return np.ones(len(known)), np.ones(len(known), bool)

    def _passing(self, window: Window, path: Array, sensor: Array) -> Array:
        """All of an interval's departures pass at the one lag of their mean travel time."""
        delay = self._delays(window, path, sensor).mean(axis=1)
        lag = np.arange(self.lags + 1)[:, None]
        return np.asarray(lag == abs(delay - lag).argmin(axis=0), float)


class Deviations(Flows):
    """A Kalman filter on how each path's flow deviates from history (formulation 3, and the urban paper)."""

    class Settings(Flows.Settings):
        process_noise: float = Field(0.1, gt=0)
        """The process noise, as a multiple of the sampling variance of an interval's split."""
        count_noise: float = Field(2.0, gt=0)
        """A count's variance, as a multiple of the count expected."""
        paths_per_pair: int = Field(2, ge=1)
        """The most flows in the state for a pair: its likeliest paths, the last of which stands for the rest."""
        order: int = Field(1, ge=1, le=10)
        """The order of the autoregression that is fitted to stored days."""
        transition: list[float] | None = Field(None, min_length=1)
        """The autoregression's coefficients, newest lag first, in place of fitted ones."""

    def __init__(self, settings: Any, site: Site, layout: Layout) -> None:
        super().__init__(settings, site, layout)
        if len(settings.transition or ()) > self.lags + 1:
            raise InputError(f"plugins.od.deviations.transition: the state has only {self.lags + 1} intervals")

    def _units(self) -> Array:
        pair = self.layout.pair  # sorted, and within a pair by falling share
        rank = np.arange(len(pair)) - np.searchsorted(pair, pair)
        return np.asarray(np.cumsum(rank < self.settings.paths_per_pair) - 1)

    def _historic(self, window: Window) -> Array:
        if window.historic is None:
            return super()._historic(window)
        equipped = window.entries.equipped[self.origin] if self.by_devices else 1.0
        return np.asarray(
            self._by_lag(window, window.historic)[:, self.pair] * self._route_shares(window)[0] * equipped
        )

    def _coefficients(self) -> list[float]:
        if self.settings.transition:
            return list(self.settings.transition)
        if "historic_od" not in self.site.priors:
            return [1.0]
        if (stored := self.site.priors.get("od_autocovariance")) is None:
            return [RETURN_TO_HISTORY]
        return list(autoregression(stored.autocovariance.to_numpy(), min(self.settings.order, self.lags + 1)))


def _has_readers(site: Site) -> bool:
    used = (sensor for name, sensor in sensors_of(site).items() if name not in site.deployment.without)
    return any({"device", "sensor"} <= {column.type for column in sensor.columns} for sensor in used)
