"""Counts against the neighbours' counts: vehicles neither appear nor vanish."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from roadfuse.core.memory import Stateful
from roadfuse.core.state.stations import pick
from roadfuse.networks.arrays import Array
from roadfuse.plugins.alarms.checks import WINDOW_S, Check, Finding, View
from roadfuse.plugins.alarms.comparison import LEARNT_S, MEMORY_S, Usual, alone
from roadfuse.plugins.alarms.road import DOWN, FREE_SHARE, JAM_VPKMPL, QUEUE_OCCUPANCY, UP, Road
from roadfuse.plugins.alarms.trail import FLOW, OCCUPANCY, SPEED, mean, ratio

FLOOR_VPH = 100.0  # keeps ratios calm at night
CHANCE_SDS = 2.5  # of a Poisson count; neighbours see mostly the same vehicles, so they differ far less
SCATTER_SDS = 4.0
QUEUE_FACTOR = 1.3  # on tolerances: queues store vehicles and release them. Twice over inside one
SHIFT_S = 180.0
DOUBTFUL_SHARE = 0.5  # of the tolerance: a larger shift is not learnt as usual, in case it grows
LEVEL_TOLERANCE = 0.25  # in logarithms: ramps that the map omits explain this much
OVERCOUNT_FACTOR = 1.4  # on that tolerance: detectors miss vehicles more often, so the higher count is likelier right
UNANIMOUS_FACTOR = 0.7  # on that tolerance, where all four neighbours say the same
LEVEL_S = 600.0
END_FACTOR = 2.5  # on that tolerance at a road's end, where one unmapped junction explains any difference
RAMP_SHARE = 0.12  # of the road's flow may use each lane of an uncounted ramp
RAMP_TOLERANCE = 0.4  # in logarithms
RAMP_SDS = 1.5  # of the main road's scatter
RAMP_S = 420.0


class CountChecks(Stateful):
    """After a call, `bias` is by sensor the log of its flow over what its neighbours imply, `shift` its sudden part."""

    memory = ("usual", "room_used", "owed", "ramp_share", "ramp_seen_s")

    def __init__(self, road: Road, tolerance: float) -> None:
        self.road, self.tolerance, self.usual = road, tolerance, Usual(road)
        self.room_used: Array = np.zeros(len(road))  # the share of the gap before it that missing vehicles would fill
        self.owed: Array = np.zeros(len(road))  # vehicles held back before it, which will come in a rush
        self.ramp_share, self.ramp_seen_s = np.zeros(len(road.sign)), np.zeros(len(road.sign))
        self.bias: Array = np.full(len(road), np.nan)
        self.shift: Array = np.full(len(road), np.nan)

    def __call__(self, view: View) -> Iterator[Finding]:
        road, flow_vph = self.road, view.mean[FLOW]
        usable = view.trusted[FLOW] & (flow_vph >= 0)
        near = road.around(usable)
        around_vph = mean(pick(flow_vph, near[:2]))
        slow = view.mean[SPEED] < FREE_SHARE * road.free_speed_kmh
        queue = (slow[near[:2]] & (near[:2] >= 0)).any(axis=0) | (slow & ~(view.mean[OCCUPANCY] < QUEUE_OCCUPANCY))
        chance = CHANCE_SDS / np.sqrt((around_vph + FLOOR_VPH) * np.maximum(view.step_s, WINDOW_S) / 3600)
        strictness = np.where(queue, QUEUE_FACTOR, 1) * np.where(queue & slow, QUEUE_FACTOR, 1)
        gaps = self.usual.gaps(np.log(flow_vph + FLOOR_VPH), near)

        def words(sensor: int) -> str:
            others = [other for other in near[:, sensor] if other >= 0][:2]
            theirs = " and ".join(f"{road.site.sensor_ids[other]} {flow_vph[other]:,.0f}" for other in others)
            return f"counts {flow_vph[sensor]:,.0f} veh/h against {theirs}, which neither ramps nor habit explain"

        tolerance = np.fmax(np.maximum(self.tolerance * strictness, chance), SCATTER_SDS * self.usual.sd(near))
        self.shift = shift = np.where(self.usual.known(near), alone(gaps), np.nan)
        own_doing = self._own_doing(view, near, gaps, slow)
        # A blockage starves a station before its queue reaches the one upstream; from then on the two agree.
        held = pick(view.fresh[SPEED] / road.free_speed_kmh, near[UP]) < FREE_SHARE
        caught_up = held & (view.fresh[FLOW] > (1 - self.tolerance) * pick(view.fresh[FLOW], near[UP]))
        off = (shift > tolerance) | ((shift < -tolerance) & ~caught_up)
        agrees = np.fmin(abs(gaps[UP]), abs(gaps[DOWN])) < 0.6 * tolerance
        yield Finding(Check.COUNT_SHIFT, FLOW, off & own_doing, agrees, SHIFT_S, words, WINDOW_S)

        unexplained = self._unexplained(flow_vph, usable, near)
        level = alone(unexplained)
        at_end = (near[:2] < 0).any(axis=0)
        allowed = np.maximum(LEVEL_TOLERANCE, chance) * np.where(at_end, END_FACTOR, strictness)
        against_all = (unexplained * np.sign(level)).min(axis=0) > UNANIMOUS_FACTOR * allowed
        wrong = (level < -allowed) | (level > OVERCOUNT_FACTOR * allowed) | against_all
        wrong &= ~(at_end & queue) & ~(caught_up & (level < 0))
        yield Finding(Check.COUNT_LEVEL, FLOW, wrong, abs(level) < allowed / 2, LEVEL_S, words, WINDOW_S)
        yield self._ramps(view, near, gaps, queue)

        # What was learnt of a station that has been wrong from the start is no yardstick.
        self.usual.seen_s[view.standing[Check.COUNT_LEVEL, FLOW] & ~view.standing[Check.COUNT_SHIFT, FLOW]] = 0
        doubtful = (abs(shift) > DOUBTFUL_SHARE * tolerance) & (own_doing | (self.room_used > 0))
        self.usual.learn(gaps, near, view.clear[FLOW] & ~doubtful & (view.fresh[FLOW] >= 0), view.step_s)

    def _own_doing(self, view: View, near: Array, gaps: Array, slow: Array) -> Array:
        """Too many at the first station, or too few at the last, is also how a blockage in between looks.

        Too many anywhere else is how the end of one looks.
        """
        road, flow_vph = self.road, view.mean[FLOW]
        first, last = near[UP] < 0, near[DOWN] < 0
        change = np.log((flow_vph + FLOOR_VPH) / (view.before[FLOW] + FLOOR_VPH))
        jumped = (change > -pick(change, near[DOWN])) & ~slow

        missing = -np.expm1(gaps[UP]) * pick(flow_vph, near[UP]) * view.step_s / 3600
        room = JAM_VPKMPL * road.lanes[near[UP]] * np.maximum(road.x_m - road.x_m[near[UP]], 1) / 1000
        short = last & (gaps[UP] < -self.tolerance / 2) & ~slow[near[UP]]
        self.room_used = np.where(short, self.room_used + (view.fresh[FLOW] >= 0) * missing / room, 0)
        counted = (view.fresh[FLOW] >= 0) & (abs(gaps[UP]) > self.tolerance / 2) & view.trusted[FLOW]
        self.owed = np.maximum(self.owed * np.exp(-view.step_s / MEMORY_S) + np.where(counted, missing, 0), 0)
        was_slow = np.fmin(view.before[SPEED], view.mean[SPEED]) < FREE_SHARE * road.free_speed_kmh
        released = (self.owed > 0) | (
            was_slow[near[UP]] & ~first & ~(view.fresh[SPEED] < FREE_SHARE * road.free_speed_kmh)[near[UP]]
        )
        covered = np.log(ratio(view.mean[OCCUPANCY] + 1e-3, view.before[OCCUPANCY] + 1e-3))
        # Had fewer vehicles really passed, the loop would have been covered less.
        still_covered = (covered > 0.4 * change) & (change < 0.5 * gaps[UP])
        lost = (self.room_used > 1) | still_covered
        suspected = ~view.clear[FLOW]
        return np.asarray(
            np.where(
                first,
                np.where(gaps[DOWN] < 0, ~released[near[DOWN]], jumped),
                np.where(gaps[UP] > 0, ~released, ~last | lost),
            )
            | suspected
        )

    def _unexplained(self, flow_vph: Array, usable: Array, near: Array) -> Array:
        """The log of each flow over the nearest that a neighbour's flow and the ramps between them allow."""
        road = self.road
        ramp_vph = pick(np.where(usable, flow_vph, np.nan), road.counter)
        open_lanes = np.isnan(ramp_vph) * road.branch_lanes
        counted, joining, leaving = (
            (total := road.so_far(each)) - pick(total, near)
            for each in (road.sign * np.fmax(ramp_vph, 0), open_lanes * (road.sign > 0), -open_lanes * (road.sign < 0))
        )
        theirs_vph = pick(flow_vph, near)
        implied_vph = np.maximum(theirs_vph + counted, 0)
        self.bias = mean(np.log((flow_vph + FLOOR_VPH) / (implied_vph[:2] + FLOOR_VPH)))
        least_vph = implied_vph + RAMP_SHARE * theirs_vph * np.minimum(joining, leaving)
        most_vph = implied_vph + RAMP_SHARE * theirs_vph * np.maximum(joining, leaving)
        return np.asarray(np.log((flow_vph + FLOOR_VPH) / (np.clip(flow_vph, least_vph, most_vph) + FLOOR_VPH)))

    def _ramps(self, view: View, near: Array, gaps: Array, queue: Array) -> Finding:
        """A ramp's count has changed, and the step in the main road's flow across it has not."""
        road, flow_vph = self.road, view.mean[FLOW]
        wrong, right, due_vph = np.zeros(len(road), bool), np.zeros(len(road), bool), np.zeros(len(road))
        line = road.order[(view.trusted[FLOW] & (near[UP] >= 0) & (flow_vph > 0))[road.order]]
        if len(line) and (road.counter >= 0).any():
            after = line[np.minimum(np.searchsorted(road.line_m[line], road.junction_m), len(line) - 1)]
            between = (road.line_m[near[UP, after]] < road.junction_m) & (road.junction_m <= road.line_m[after])
            ramp_vph = np.where(between, pick(flow_vph, road.counter), np.nan)
            usual_vph = self.ramp_share * flow_vph[after]
            change_vph, road_change_vph = ramp_vph - usual_vph, road.sign * gaps[UP, after] * flow_vph[after]
            size = abs(np.log((ramp_vph + FLOOR_VPH / 2) / (usual_vph + FLOOR_VPH / 2)))
            noise_vph = np.maximum(np.sqrt(self.usual.variance[after]), 0.02) * flow_vph[after]
            unseen_vph = np.sign(change_vph) * (change_vph - road_change_vph)
            off = (size > RAMP_TOLERANCE) & (unseen_vph > np.maximum(0.7 * abs(change_vph), RAMP_SDS * noise_vph))
            off &= (self.ramp_seen_s > LEARNT_S) & ~queue[after] & (abs(road_change_vph) < abs(change_vph) / 2)
            wrong[road.counter[off]], due_vph[road.counter[off]] = True, usual_vph[off]
            right[road.counter[size < RAMP_TOLERANCE / 2]] = True
            step_s = view.step_s[road.counter] * (view.clear & (view.fresh >= 0))[FLOW, road.counter] * (size >= 0)
            step_s = step_s * np.where((size > RAMP_TOLERANCE / 2) & (self.ramp_seen_s > LEARNT_S), 0.3, 1)
            self.ramp_seen_s += step_s
            rate = step_s / np.maximum(np.minimum(self.ramp_seen_s, MEMORY_S), np.maximum(step_s, 1))
            self.ramp_share += np.where(step_s > 0, rate * change_vph / flow_vph[after], 0)

        def words(sensor: int) -> str:
            return f"counts {flow_vph[sensor]:,.0f} veh/h where the main road still shows about {due_vph[sensor]:,.0f}"

        return Finding(Check.RAMP_SHIFT, FLOW, wrong, right, RAMP_S, words, WINDOW_S)
