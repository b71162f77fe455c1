"""The default OD estimator."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import Field
from scipy import linalg, sparse

from roadfuse.core import settings
from roadfuse.core.contracts.od import Estimate, ODEstimator, Window
from roadfuse.core.od.layout import Layout, on_simplex
from roadfuse.core.site import Site
from roadfuse.networks.arrays import Array, kernel
from roadfuse.plugins.od.tracking_belief import Belief, Evidence
from roadfuse.plugins.od.tracking_counts import Counts, hits
from roadfuse.plugins.od.tracking_fleet import Fleet, Matrix, indicator
from roadfuse.plugins.od.tracking_noise import CountNoise

FLOOR = 0.01  # of its origin's mean pair: the weight of a pair that history lacks
FITS_PER_LAG, LONGEST_FIT_GAP_S = 6, 300.0  # fitting the counts more often than this changes little
LEAST_VARIANCE = 0.01  # trips^2
RECENT_S = 600.0  # a forecast carries on the demand of about this long
DEMAND_DRIFT = 0.3  # of an origin's log demand, per square root of an hour
CHUNK = 2000  # rows of a dense product held at once


@dataclass(frozen=True)
class Surprise:
    """How the counts differ from what was expected: `hits` by cell, and the counts' `response` to the belief."""

    counts: Counts
    hits: Matrix
    expected: Array
    response: Array
    factor: Array  # the lower Cholesky factor of their covariance
    residual: Array


class Tracking(ODEstimator):
    """Takes each tracked device's trip as known, learns each origin's split, and fits the rest to all the counts.

    With x the trips and y the counts, both sums over the same vehicles, x = E x + cov(x, y) cov(y)^-1 (y - E y).
    The moments follow from the split, the route shares and the travel times, and the split is itself uncertain.
    """

    class Settings(settings.Settings):
        split_drift: float = Field(0.15, ge=0.001, le=2)
        """How fast a pair's share of its origin changes: the standard deviation of its log after an hour."""
        count_period_s: float = Field(90, ge=10)
        """Counts on the way are summed over this. Shorter is a little more accurate, and slower."""

    memory = ("belief", "noise", "_fit_s")

    def __init__(self, settings: Any, site: Site, layout: Layout) -> None:
        super().__init__(settings, site, layout)
        self.belief = Belief(layout, len(site.sensor_ids), settings.split_drift)
        self.noise = CountNoise(len(site.sensor_ids))
        self._fit_s = site.start_s  # when the next fit is due

    def estimate(self, window: Window) -> Estimate:
        """Between two fits of the whole window, the newest interval is estimated from its devices and the split."""
        belief, historic = self.belief, window.historic
        base = np.ones((len(window.entries.vehicles), len(self.layout.pairs))) if historic is None else historic
        fleet = Fleet(window, self._weights(base), belief.mean[belief.levels], belief.mean[belief.draws])
        staying_s = window.start_s + window.interval_s
        belief.keep(self._devices(fleet, -np.inf, staying_s))
        if window.end_s >= self._fit_s:
            trips, variance = self._fit(fleet, self._devices(fleet, staying_s, np.inf))
        else:
            trips, variance = (each[None] for each in _moments(fleet, 1)[1:])
            variance = variance + trips**2 * self._split_variance()
        coming, doubt = self._forecast(fleet, base)
        sd = np.sqrt(np.maximum(np.vstack([variance, doubt]), LEAST_VARIANCE))
        return Estimate(
            window.end_s - len(trips) * window.interval_s, np.vstack([trips, coming]), sd, fleet.route_share
        )

    def _fit(self, fleet: Fleet, evidence: Evidence) -> tuple[Array, Array]:
        window = fleet.window
        lag_s = min(window.revisable * window.interval_s, window.end_s - self.site.start_s)
        gap_s = max(min(lag_s / FITS_PER_LAG, LONGEST_FIT_GAP_S) // window.interval_s, 1) * window.interval_s
        self._fit_s = window.end_s + gap_s
        if surprise := self._surprise(fleet):
            # With the newest counts first, the last rows are what the oldest add to all those that stay.
            both = np.column_stack([surprise.residual, surprise.response])
            white = linalg.solve_triangular(surprise.factor, both, lower=True, check_finite=False)
            stays = surprise.counts.begin_s >= window.complete_s + gap_s
            staying, leaving = (
                Evidence(r[:, 0] @ r[:, 1:], r[:, 1:].T @ r[:, 1:]) for r in (white[stays], white[~stays])
            )
            self.belief.keep(leaving)
            evidence += staying
        in_history = None if window.historic is None else window.historic.sum(axis=0) > 0
        return self._trips(fleet, surprise, *self.belief.update(evidence, in_history, gap_s))

    def _weights(self, base: Array) -> Array:
        layout = self.layout
        mean = layout.by_origin(base) / np.bincount(layout.origin_of_pair)
        floored = np.maximum(base, FLOOR * mean[:, layout.origin_of_pair] + 1e-9)
        return np.asarray(floored * np.exp(self.belief.mean[self.belief.pairs]))

    def _devices(self, fleet: Fleet, from_s: float, to_s: float) -> Evidence:
        belief, chosen = self.belief, fleet.devices_between(self.site.start_s, from_s, to_s)
        gradient, information = np.zeros(len(belief.mean)), np.zeros((len(belief.mean),) * 2)
        gradient[belief.pairs], information[belief.pairs, belief.pairs] = fleet.split_evidence(chosen)
        gradient[belief.draws], information[belief.draws, belief.draws] = fleet.route_evidence(chosen)
        return Evidence(gradient, information)

    def _surprise(self, fleet: Fleet) -> Surprise | None:
        sensors, start_s = len(self.site.sensor_ids), self.site.start_s
        counts = Counts.of(fleet.window, self.settings.count_period_s, sensors, start_s)
        if not len(counts.sensor):
            return None
        by_cell, covariance, by_draw = hits(fleet, counts, start_s)
        expected = fleet.groups.trips @ by_cell
        self.noise.add_to(covariance, counts, expected)
        by_bias = indicator(counts.sensor, sensors, expected)
        response = np.hstack([fleet.response(by_cell).toarray(), by_draw, by_bias.toarray()])
        residual = counts.vehicles - expected - by_bias @ self.belief.mean[self.belief.biases]
        factor = linalg.cholesky(covariance, lower=True, overwrite_a=True, check_finite=False)
        return Surprise(counts, by_cell, expected, response, factor, residual)

    def _trips(self, fleet: Fleet, surprise: Surprise | None, step: Array, root: Array) -> tuple[Array, Array]:
        """The mean and variance by revisable interval and pair, after the belief's `step`."""
        window, groups, layout = fleet.window, fleet.groups, self.layout
        shape = window.revisable, len(layout.pairs)
        sums, trips, variance = _moments(fleet, window.revisable)
        response = fleet.response(sums)
        response.resize(sums.shape[1], len(step))
        trips += response @ step
        if surprise:
            precision = linalg.lapack.dpotri(surprise.factor, lower=True)[0]
            precision += np.tril(precision, -1).T
            pull = precision @ (surprise.residual - surprise.response @ step)
            self.noise.learn(surprise.counts, surprise.expected, precision, pull)
            shared = groups.covariance(sums, surprise.hits, groups.closure)
            trips += shared @ pull
            variance -= _quadratic_forms(shared.indptr, shared.indices, shared.data, precision)
            response = sparse.hstack([response, -shared], format="csr")
            root = np.vstack([root, precision @ (surprise.response @ root)])
        for first in range(0, len(variance), CHUNK):
            variance[first : first + CHUNK] += ((response[first : first + CHUNK] @ root) ** 2).sum(axis=1)

        sure = (fleet.sure @ sums).reshape(shape)
        unsure = trips.reshape(shape) - sure
        for block in layout.blocks:
            unsure[:, block] = on_simplex(unsure[:, block], np.maximum(unsure[:, block].sum(axis=1), 0))
        return sure + unsure, variance.reshape(shape)

    def _forecast(self, fleet: Fleet, base: Array) -> tuple[Array, Array]:
        """Each origin's recent demand, carried on along history's profile and split as now."""
        window, layout, entries = fleet.window, self.layout, fleet.window.entries
        age_s = window.slot_s * np.arange(len(base))[::-1]
        recent = np.exp(-2 * age_s / RECENT_S) * (window.end_s - age_s > self.site.start_s)
        vehicles = recent @ np.where(entries.counted, entries.vehicles, entries.tracked + fleet.unseen)
        slots = window.interval_s / window.slot_s
        rate = vehicles / recent.sum() * slots
        if window.historic is not None:  # one trip is added to both, so that an empty history says "no change"
            rate = (
                rate
                * (layout.by_origin(window.ahead) + 1)
                / (recent @ layout.by_origin(base) / recent.sum() * slots + 1)
            )
        trips = rate[..., layout.origin_of_pair] * layout.split(self._weights(window.ahead))
        lead_s = RECENT_S / 2 + window.interval_s * np.arange(len(trips))[:, None]
        relative = DEMAND_DRIFT**2 * lead_s / 3600 + 0.5 / (vehicles[layout.origin_of_pair] + 1)
        return trips, trips + trips**2 * (relative + self._split_variance())

    def _split_variance(self) -> Array:
        """Of each pair's log share. What is common to an origin's pairs cancels, and is most of the least variance."""
        variance = self.belief.variance[self.belief.pairs]
        return np.concatenate([variance[block] - variance[block].min() for block in self.layout.blocks])


def _moments(fleet: Fleet, intervals: int) -> tuple[Matrix, Array, Array]:
    """What each cell adds to the trips by pair of the latest intervals, and their mean and variance before counts."""
    groups, pairs = fleet.groups, len(fleet.window.tracks.layout.pairs)
    row = groups.interval - (fleet.window.intervals - intervals)
    sums = indicator(np.maximum(row, 0) * pairs + groups.pair, intervals * pairs, row >= 0)
    sums.eliminate_zeros()
    trips = groups.trips @ sums
    return sums, trips, trips - groups.closure @ (groups.sums @ sums).power(2)


@kernel
def _quadratic_forms(edges: Array, columns: Array, values: Array, matrix: Array) -> Array:
    """c M c' for each sparse row c."""
    forms = np.zeros(len(edges) - 1)
    for row in range(len(forms)):
        for first in range(edges[row], edges[row + 1]):
            total = values[first] * matrix[columns[first], columns[first]]
            for second in range(edges[row], first):
                total += 2 * values[second] * matrix[columns[first], columns[second]]
            forms[row] += values[first] * total
    return forms
