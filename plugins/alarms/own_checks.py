"""Checks that need no neighbour: impossible values, stuck values, and zeros where there was traffic."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from roadfuse.core.memory import Stateful
from roadfuse.core.state.stations import pick
from roadfuse.networks.arrays import Array
from roadfuse.plugins.alarms.checks import Check, Finding, View
from roadfuse.plugins.alarms.road import DOWN, FREE_SHARE, JAM_VPKMPL, UP, Road
from roadfuse.plugins.alarms.trail import FLOW, OCCUPANCY, SPEED, mean, ratio

NAMES = ("flow", "speed", "occupancy")
UNITS = (" veh/h", " km/h", "")
MOST_VPHPL = 3600.0  # one a second; generous, as maps leave out merge lanes
MOST_KMH = 200.0
FEW_VEHICLES = 5.0  # a mean of fewer may be one odd vehicle
LONGEST_VEHICLE_M = 40.0  # more road than this for each vehicle, in moving traffic, is a loop that stays on
IMPOSSIBLE_S = 180.0
STUCK_SURPRISE = 20.0  # minus the log of the chance of a run of equal readings: once in 500 million
STUCK_S = 120.0
FINE_OCCUPANCY = 0.05  # smaller ones repeat through rounding, as any does at a standstill
LIVELY_CHANGES = 5  # a value that has changed this often is expected to go on changing
ZERO_VEHICLES = 30.0  # were due while none was counted
ZERO_S = 120.0
SHARE_MEMORY_S = 900.0
JAMMED_OCCUPANCY = 0.3


class OwnChecks(Stateful):
    memory = ("last", "changes", "repeats", "run", "share", "due")

    def __init__(self, road: Road) -> None:
        self.road = road
        self.last: Array = np.full((3, len(road)), np.nan)
        # Readings that differed from the one before, those that did not, and of these the unbroken latest.
        self.changes, self.repeats, self.run = (np.zeros((3, len(road))) for _ in range(3))
        self.share: Array = np.zeros(len(road))  # of the typical flow of all sensors
        self.due: Array = np.zeros(len(road))  # vehicles, since the last was counted

    def __call__(self, view: View) -> Iterator[Finding]:
        yield from self._impossible(view)
        yield from self._stuck(view)
        yield self._zero(view)

    def _impossible(self, view: View) -> Iterator[Finding]:
        flow_vph, speed_kmh, occupancy = view.fresh
        lane_vph, many = flow_vph / self.road.lanes, flow_vph * view.step_s / 3600 >= FEW_VEHICLES
        too_many = lane_vph > MOST_VPHPL
        too_fast = speed_kmh > np.maximum(MOST_KMH, 1.5 * self.road.free_speed_kmh)
        too_dense = many & ~too_many & (lane_vph > 3 * JAM_VPKMPL * speed_kmh) & ~(occupancy > JAMMED_OCCUPANCY)
        moving = (speed_kmh > FREE_SHARE * self.road.free_speed_kmh) & (occupancy > JAMMED_OCCUPANCY)
        stays_on = moving & ~too_fast & (1000 * occupancy * speed_kmh > LONGEST_VEHICLE_M * lane_vph)

        def words(sensor: int) -> str:
            read = zip(NAMES, view.fresh[:, sensor], UNITS, strict=True)
            values = ", ".join(f"{name} {value:,.6g}{unit}" for name, value, unit in read if np.isfinite(value))
            return f"reports what cannot be true on {self.road.lanes[sensor]:.0f} lanes: {values}"

        for channel, wrong in enumerate((too_many, too_fast | too_dense, many & stays_on)):
            yield Finding(Check.IMPOSSIBLE, channel, wrong, ~wrong, IMPOSSIBLE_S, words)

    def _stuck(self, view: View) -> Iterator[Finding]:
        """A run of equal readings is weighed by how often this sensor has repeated itself before."""
        fresh = view.fresh
        same, changed = (fresh == self.last) & (fresh > 0), abs(fresh - self.last) > 0
        self.last = np.where(np.isnan(fresh), self.last, fresh)
        self.repeats += changed * self.run * view.clear
        self.changes += changed
        self.run = np.where(changed, 0, self.run + same)
        chance = (self.repeats + 1) / (self.repeats + self.changes + 4)
        chance[FLOW] = np.fmax(chance[FLOW], (1 + 2 * np.pi * self.last[FLOW] * view.step_s / 3600) ** -0.5)
        others_change = changed.sum(axis=1, keepdims=True) > same.sum(axis=1, keepdims=True)
        surprise = -np.log(chance) * self.run * ((self.changes >= LIVELY_CHANGES) | others_change)
        together = self.run.clip(max=1) * surprise.sum(axis=0) * (self.run >= self.run.max(axis=0) / 2)
        wrong = same & (self.run >= 3) & (together > STUCK_SURPRISE)
        wrong[OCCUPANCY] &= wrong[FLOW] | wrong[SPEED] | ((fresh[OCCUPANCY] > FINE_OCCUPANCY) & (fresh[FLOW] != 0))

        def words(sensor: int) -> str:
            channel = int(wrong[:, sensor].argmax())
            value = f"{NAMES[channel]} of {fresh[channel, sensor]:,.6g}{UNITS[channel]}"
            return f"is stuck: it has reported the same {value} {self.run[channel, sensor] + 1:.0f} times running"

        for channel in range(3):
            yield Finding(Check.STUCK, channel, wrong[channel], self.run[channel] < 2, STUCK_S, words, 5 * 60.0)

    def _zero(self, view: View) -> Finding:
        """No vehicles, although the road beyond is busy, or this ramp was and the others still are."""
        road, flow_vph = self.road, view.fresh[FLOW]
        usable = view.trusted[FLOW] & (view.mean[FLOW] >= 0)
        typical_vph = mean(np.where(usable, view.mean[FLOW], np.nan))
        rate = np.minimum(view.step_s / SHARE_MEMORY_S, 1)
        learnt = self.share + rate * (ratio(flow_vph, typical_vph) - self.share)
        self.share = np.where((learnt >= 0) & (self.due < FEW_VEHICLES) & view.clear[FLOW], learnt, self.share)

        near = road.around(usable)
        latest_vph = np.where(np.isnan(flow_vph), view.mean[FLOW], flow_vph)
        up_vph, down_vph = pick(latest_vph, near[[UP, DOWN]])
        # Behind a closure only the ramps feed the road. At a road's end, a closure shows once its queue is due.
        joining = road.so_far(road.sign > 0)
        fed = (pick(joining, near[DOWN]) > joining) & ~(down_vph > 0.5 * up_vph) & (near[UP] >= 0)
        held = pick(view.mean[SPEED] / road.free_speed_kmh, near[UP]) < FREE_SHARE
        room = JAM_VPKMPL * road.lanes * (road.x_m - road.x_m[near[UP]]) / 1000
        needed = np.where((near[DOWN] < 0) & (near[UP] >= 0), np.maximum(room, ZERO_VEHICLES), ZERO_VEHICLES)
        due_vph = np.where(near[DOWN] >= 0, np.fmin(up_vph, down_vph) * ~fed, up_vph * ~held)
        jammed = view.fresh[OCCUPANCY] > JAMMED_OCCUPANCY
        due_vph *= ~(jammed & ~(down_vph > 0.5 * pick(view.before[FLOW], near[DOWN])))
        due_vph = np.where(road.on_ramp, self.share * typical_vph * ~jammed, due_vph)
        self.due = np.where(flow_vph > 0, 0, self.due + (flow_vph == 0) * np.fmax(due_vph, 0) * view.step_s / 3600)

        def words(sensor: int) -> str:
            return f"counted no vehicle while the traffic around it implies {self.due[sensor]:,.0f} or more"

        wrong = (self.due > needed) & (due_vph > 0)
        return Finding(Check.ZERO, FLOW, wrong, view.mean[FLOW] > 0, ZERO_S, words, 5 * 60.0)
