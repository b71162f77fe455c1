"""Speeds against the neighbours' speeds. A real queue is dense, so that it passes all of these."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from roadfuse.core.contracts.observation import CRAWL_KMH, SPEED_OFFSET_KMH
from roadfuse.core.memory import Stateful
from roadfuse.core.state.stations import pick
from roadfuse.networks.arrays import Array
from roadfuse.plugins.alarms.checks import Check, Finding, View
from roadfuse.plugins.alarms.comparison import MEMORY_S, Usual, alone
from roadfuse.plugins.alarms.own_checks import FEW_VEHICLES, NAMES
from roadfuse.plugins.alarms.road import FREE_SHARE, JAM_VPKMPL, QUEUE_OCCUPANCY, Road
from roadfuse.plugins.alarms.trail import FLOW, OCCUPANCY, SPEED, mean, ratio

SCATTER_SDS = 3.0
SHIFT_S = 360.0
PLAIN_GAP = 0.25  # in logarithms: no habit of a sound station is this large
BLIND_SHARE = 0.4  # a station that counts less of the traffic watches one lane, or another road
THIN_SHARE = 0.6  # of the flow that a queue carries at the same speed
LIGHT_VPHPL = 1300.0  # no bottleneck holds a queue for long at a flow below this...
LIGHT_SHARE = 0.8  # ...and below this share of the most that the road has carried
ROLLING_KMH = 30.0  # the queue behind a blockage is slower
ALONE_S = 1800.0
ROUGH_READINGS = 8.0  # the memory of the scatter from one reading to the next
ROUGH_FACTOR = 3.0  # times the neighbours' scatter
SMOOTH_SPEED = 0.03  # the least scatter taken for a sound station, in logarithms
NOISY_S = 240.0


class SpeedChecks(Stateful):
    """After a call, `bias_kmh` is each station's speed less its neighbours', where they flow freely."""

    memory = ("usual", "length", "length_seen_s", "most_vph", "last", "roughness")

    def __init__(self, road: Road, tolerance: float) -> None:
        self.road, self.tolerance, self.usual = road, tolerance, Usual(road)
        # `length` is the usual log of occupancy times speed over flow: the vehicles' length, as the sensor sees it.
        self.length, self.length_seen_s, self.most_vph = (np.zeros(len(road)) for _ in range(3))
        self.last: Array = np.full((2, len(road)), np.nan)
        self.roughness: Array = np.zeros((3, len(road)))  # of flow, of speed, and of speed above the neighbours'
        self.bias_kmh: Array = np.full(len(road), np.nan)

    def __call__(self, view: View, count_shift: Array, count_bias: Array) -> Iterator[Finding]:
        road = self.road
        flow_vph, speed_kmh, occupancy = np.where(np.isnan(view.fresh), view.mean, view.fresh)
        usable = view.trusted[SPEED] & (view.mean[SPEED] >= 0)
        free = speed_kmh > FREE_SHARE * road.free_speed_kmh
        queueing = (occupancy > QUEUE_OCCUPANCY) | ~free
        near, beside = road.around(usable & ~queueing), road.around(usable)[:2]  # a queue is no yardstick
        log_speed = np.log(np.maximum(speed_kmh, CRAWL_KMH))
        many = ~(flow_vph * view.step_s / 3600 < FEW_VEHICLES)
        free_around = (free[beside] | (beside < 0)).all(axis=0)
        around_kmh = mean(pick(speed_kmh, near[:2]))
        self.bias_kmh = np.where(free_around & (free | ~view.trusted[SPEED]), speed_kmh - around_kmh, np.nan)

        gaps, plain_gaps = self.usual.gaps(log_speed, near), log_speed - pick(log_speed, near)
        shift, plain = np.where(self.usual.known(near), alone(gaps), np.nan), alone(plain_gaps)
        tolerance = np.fmax(self.tolerance, SCATTER_SDS * self.usual.sd(near))
        length = np.log(ratio(np.where(occupancy > 0, occupancy, np.nan) * np.exp(log_speed), flow_vph / road.lanes))
        miscount = np.where(view.clear[FLOW], 0, np.fmin(count_shift, 0))
        shrunk = np.where(self.length_seen_s > 0, length - self.length + miscount, np.nan)
        queue_vph = road.lanes * JAM_VPKMPL * SPEED_OFFSET_KMH * speed_kmh / (speed_kmh + SPEED_OFFSET_KMH)
        likely_vph = flow_vph * np.exp(-np.where(view.trusted[FLOW], 0, np.fmin(count_bias, 0)))
        thin = (likely_vph < THIN_SHARE * queue_vph) & ~(length - mean(pick(length, near[:2])) + miscount > plain / 2)
        too_slow = ((shift < -tolerance) & (shrunk < shift / 2)) | ((plain < -PLAIN_GAP) & thin & free_around)
        too_slow &= ~(occupancy > QUEUE_OCCUPANCY)
        too_fast = ((shift > tolerance) | (plain > PLAIN_GAP)) & (speed_kmh > 0.9 * road.free_speed_kmh)
        too_fast &= (shrunk > shift / 2) | (free_around & (np.isnan(shrunk) | (plain > PLAIN_GAP)))
        closest = np.fmin(*abs(np.where(self.usual.known(near), gaps, plain_gaps)[:2]))
        agrees = (closest < 0.7 * self.tolerance) & (abs(plain) < 0.7 * PLAIN_GAP)

        def words(sensor: int) -> str:
            reads = f"reads {speed_kmh[sensor]:.0f} km/h where its neighbours read {around_kmh[sensor]:.0f}"
            return reads + (", in traffic too light for a queue" if speed_kmh[sensor] < around_kmh[sensor] else "")

        wrong = (too_slow | too_fast) & many
        yield Finding(Check.SPEED_SHIFT, SPEED, wrong, agrees, SHIFT_S, words)

        self.most_vph = np.fmax(self.most_vph, view.mean[FLOW] * view.clear[FLOW])
        light_vph = np.minimum(LIGHT_VPHPL * road.lanes, np.maximum(LIGHT_SHARE * self.most_vph, 1000 * road.lanes))
        light = (view.mean[FLOW] < light_vph)[near[:2]].all(axis=0) & (near[:2] >= 0).all(axis=0)
        lasting = (plain < -2 * PLAIN_GAP) & free_around & light & (speed_kmh > ROLLING_KMH)
        yield Finding(Check.SLOW_ALONE, SPEED, lasting, plain > -PLAIN_GAP, ALONE_S, words)
        blind = ~view.trusted[FLOW] & (count_bias < np.log(BLIND_SHARE))
        yield Finding(Check.BLIND, SPEED, blind, ~blind, 0.0, lambda _: "sees too few vehicles to know their speed")
        yield from self._noise(view, near, many, np.minimum(gaps, plain_gaps))

        self.usual.seen_s[view.standing[Check.SPEED_SHIFT, SPEED] & (abs(shift) < tolerance) & wrong] = 0
        sound = view.clear[SPEED] & free & many & ~wrong & (view.fresh[SPEED] > 0)
        self.usual.learn(gaps, near, sound, view.step_s)
        step_s = view.step_s * (sound & view.clear.all(axis=0) & np.isfinite(length))
        self.length_seen_s += step_s
        rate = step_s / np.maximum(np.minimum(self.length_seen_s, MEMORY_S), view.step_s)
        self.length += np.where(step_s > 0, rate * (length - self.length), 0)

    def _noise(self, view: View, near: Array, many: Array, gaps: Array) -> Iterator[Finding]:
        """Stop-and-go traffic is rough too, but never faster than free flow, and its counts follow its occupancy."""
        road, (flow_vph, speed_kmh, _) = self.road, view.fresh
        now = np.array([2 * np.sqrt(flow_vph * view.step_s / 3600), np.log(np.maximum(speed_kmh, CRAWL_KMH))])
        jumps = abs(now - self.last)  # the count's is in Poisson standard deviations
        self.last = np.where(np.isnan(now), self.last, now)
        ahead = np.maximum(np.fmin.reduce(gaps), 0) * (speed_kmh > 0.8 * road.free_speed_kmh)
        sizes = np.minimum([jumps[FLOW], jumps[SPEED] * many, ahead * many], [[6.0], [0.3], [0.3]])
        self.roughness += np.where(np.isnan(sizes), 0, sizes - self.roughness) / ROUGH_READINGS
        theirs = np.fmax(*pick(self.roughness, near[:2]).swapaxes(0, 1))
        factor = self.roughness[:2] / np.maximum(theirs[:2], [[0.9], [SMOOTH_SPEED]])
        flowing = (view.mean[SPEED] > FREE_SHARE * road.free_speed_kmh) & ~(view.mean[OCCUPANCY] > QUEUE_OCCUPANCY)
        telling = (flowing, self.roughness[2] > SMOOTH_SPEED)
        for channel in (FLOW, SPEED):

            def words(sensor: int, channel: int = channel) -> str:
                times = f"{factor[channel, sensor]:.1f} times as much as its neighbours'"
                return f"is noisy: from one reading to the next its {NAMES[channel]} jumps {times}"

            wrong = (factor[channel] > ROUGH_FACTOR) & telling[channel]
            yield Finding(Check.NOISY, channel, wrong, factor[channel] < 0.6 * ROUGH_FACTOR, NOISY_S, words, 600.0)
