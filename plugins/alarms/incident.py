"""A sudden loss of capacity between two stations."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import Field

from roadfuse.core import settings
from roadfuse.core.contracts.state import Alarm, AlarmRule, Scene
from roadfuse.core.measurements import Measurements
from roadfuse.core.memory import Record
from roadfuse.core.site import Site
from roadfuse.core.state.stations import pick
from roadfuse.networks.arrays import Array
from roadfuse.plugins.alarms.road import DOWN, FAR_UP, FREE_SHARE, JAM_VPKMPL, UP, Road
from roadfuse.plugins.alarms.trail import FLOW, SPEED, Trail, mean, ratio

SHORTEST_S = 240.0  # a stop-and-go wave starves the road ahead for less than this
LONGEST_S = 900.0
USUAL_S = 1800.0  # before the loss: sets the usual share of one station's traffic that reaches the next
EARLIER_S = 600.0  # before the loss: sets the flow that was passing
THIN_VPKMPL = 20.0  # traffic that leaves a blockage is thinner than this
BOTTLENECK_VPHPL = 1400.0  # an everyday bottleneck lets more through
SLOWED_SHARE = 0.75  # of the map's speed: dense traffic that is slower is congested
QUEUE_SHARE = 0.5  # of the map's speed: the queue behind a blockage is slower
QUEUED_FACTOR = 1.7  # on the least drop where there was a queue already, as its flow swings
FEWEST_MISSING = 25.0  # vehicles
WITNESS_SHARE = 0.5  # of the missing vehicles must also be missed by a further pair of stations
WITNESS_SDS = 2.0
TRICKLE_VPHPL = 500.0  # less at a road's last station may as well be a dead lane
SAME_EVENT_M = 3000.0
CALM_S = 600.0


@dataclass
class Blockage(Record):
    """`share` of the `upstream` station's flow used to reach the `downstream` one; `passing_vph` did when it began."""

    alarm: Alarm
    upstream: int
    downstream: int
    share: float
    passing_vph: float
    calm_s: float = 0.0


@dataclass(frozen=True)
class Loss:
    """Over the latest `ticks`, so many vehicles failed to arrive: `sds` times the usual scatter."""

    ticks: int
    vehicles: float
    sds: float
    share: float

    def bears_out(self, other: Loss) -> bool:
        return self.vehicles > WITNESS_SHARE * other.vehicles and self.sds > WITNESS_SDS


class Incident(AlarmRule):
    """A sudden loss of capacity, placed between two stations.

    The flow beyond it falls well below what a bottleneck passes and runs thin, while vehicles pile up before it.
    Counts show that long before the queue reaches a detector.
    """

    class Settings(settings.Settings):
        least_drop: float = Field(0.15, gt=0, lt=1)
        """The share by which the flow beyond the place must fall."""
        sureness_sd: float = Field(4.5, gt=0)
        """How far the missing vehicles must exceed the usual scatter, in standard deviations."""

    memory = ("trail", "blockages")

    def __init__(self, settings: Any, site: Site) -> None:
        super().__init__(settings, site)
        self.road = Road(site)
        self.trail = Trail(len(self.road), self.interval_s, LONGEST_S + USUAL_S)
        self.blockages: list[Blockage] = []

    def watch(self, batch: Measurements, scene: Scene) -> Iterable[Alarm]:
        if self.trail.add(batch, scene.end_s):
            flow_vph, speed_kmh, _ = self.trail.mean(SHORTEST_S)
            slow = speed_kmh < FREE_SHARE * self.road.free_speed_kmh
            self.blockages = [each for each in self.blockages if self._lasts(each, flow_vph, slow)]
            near = self.road.around(flow_vph >= 0)
            for station in self._suspects(flow_vph, speed_kmh, slow, near):
                apart_m = (
                    abs(self.road.line_m[each.downstream] - self.road.line_m[station]) for each in self.blockages
                )
                if min(apart_m, default=np.inf) > SAME_EVENT_M:
                    self.blockages += self._examine(station, near[:, station], scene.end_s)
        return [each.alarm for each in self.blockages]

    def _lasts(self, blockage: Blockage, flow_vph: Array, slow: Array) -> bool:
        arriving_vph, passing_vph = flow_vph[[blockage.upstream, blockage.downstream]]
        margin = 1 - self.settings.least_drop / 2
        starved = passing_vph < margin * blockage.share * arriving_vph
        held = slow[blockage.upstream] and margin**4 * passing_vph <= blockage.passing_vph
        blockage.calm_s = 0.0 if starved or held else blockage.calm_s + self.trail.tick_s
        return blockage.calm_s < CALM_S

    def _suspects(self, flow_vph: Array, speed_kmh: Array, slow: Array, near: Array) -> list[int]:
        """Stations whose traffic is thin and has fallen, more so than upstream unless there is a queue."""
        road = self.road
        kept = ratio(flow_vph, self.trail.mean(LONGEST_S, 2 * SHORTEST_S)[FLOW])
        margin = 1 - 0.8 * self.settings.least_drop
        suspect = (kept < margin) & ((kept < margin * pick(kept, near[UP])) | (slow[near[UP]] & (near[UP] >= 0)))
        suspect &= ~(flow_vph > THIN_VPKMPL * road.lanes * speed_kmh) & (self.trail.fresh[FLOW] >= 0)
        return [int(station) for station in road.order[suspect[road.order]]]

    def _examine(self, station: int, near: Array, end_s: float) -> list[Blockage]:
        road, trail, before = self.road, self.trail, int(near[UP])
        flows, speeds = trail.rows(FLOW), trail.rows(SPEED)
        shortest = max(trail.ticks(SHORTEST_S), 2 * trail.ticks(trail.period_s[station]))
        loss = self._loss(flows, before, station, range(shortest, max(trail.ticks(LONGEST_S), shortest) + 1))
        if loss is None:
            return []
        ticks = loss.ticks if loss.sds > self.settings.sureness_sd else max(shortest, trail.ticks(1.5 * SHORTEST_S))
        earlier = slice(ticks, ticks + trail.ticks(EARLIER_S))
        passing_vph, earlier_vph = float(mean(flows[:ticks, station])), float(mean(flows[earlier, station]))
        jams = (flows > THIN_VPKMPL * road.lanes * speeds) & (speeds < SLOWED_SHARE * road.free_speed_kmh)
        jammed = jams[:, station]
        queued = bool(mean(speeds[:shortest, before]) < QUEUE_SHARE * road.free_speed_kmh[before])
        queued = (
            queued
            and not mean(flows[:shortest, before] - THIN_VPKMPL * road.lanes[before] * speeds[:shortest, before]) < 0
        )
        queued = queued and not jammed[:ticks].any()
        hidden = loss.sds > self.settings.sureness_sd and not jammed[: earlier.stop].any()
        hidden = hidden and not (near[DOWN] >= 0 and jams[:shortest, near[DOWN]].any())  # or its queue is the cause
        sudden = queued and not jams[earlier, before].any()
        drop = self.settings.least_drop * (1 if hidden or sudden else QUEUED_FACTOR)
        kept = passing_vph / max(earlier_vph, 1)
        if sudden:  # a ramp that joins beyond the place dilutes the drop
            kept = min(kept, float(ratio(mean(flows[:shortest, before]), mean(flows[earlier, before]))) + drop / 2)
        fallen = kept < 1 - drop and np.nanmax(flows[:shortest, station]) < earlier_vph
        if not ((hidden or queued) and fallen and passing_vph < BOTTLENECK_VPHPL * road.narrowest(before, station)):
            return []
        if not self._witnessed(flows, station, near, loss, ticks, earlier_vph - passing_vph, queued):
            return []

        # The place lies beyond the queue that the missing vehicles make.
        gap_m = road.x_m[station] - road.x_m[before]
        queue_m = min(1000 * max(loss.vehicles, 0) / (JAM_VPKMPL * road.lanes[before]), gap_m / 2)
        x_m = road.x_m[before] + (gap_m / 2 if queued else (queue_m + gap_m) / 2)
        first, second = self.site.sensor_ids[[before, station]]
        sign = (
            f"traffic queues at {first}, at {mean(speeds[:shortest, before]):.0f} km/h"
            if queued
            else f"about {loss.vehicles:,.0f} vehicles that passed {first} have not arrived"
        )
        evidence = (
            f"Between {first} and {second}: the flow at {second} has fallen from {earlier_vph:,.0f} to "
            f"{passing_vph:,.0f} veh/h for {ticks * trail.tick_s / 60:.0f} min, and {sign}."
        )
        place = road.place(road.corridor[station], x_m)
        alarm = Alarm("incident", f"before {second}", evidence, end_s - ticks * trail.tick_s, *place)
        return [Blockage(alarm, before, station, loss.share, passing_vph)]

    def _witnessed(
        self, flows: Array, station: int, near: Array, loss: Loss, ticks: int, fall_vph: float, queued: bool
    ) -> bool:
        """One detector that miscounts looks the same, so others must bear it out."""
        trail = self.trail
        if not queued and near[FAR_UP] >= 0:
            wider = self._loss(flows, near[FAR_UP], station, range(ticks, ticks + 1))
            if wider and not wider.bears_out(loss):
                return False
        if near[DOWN] >= 0:
            earlier = slice(ticks, ticks + trail.ticks(EARLIER_S))
            also_vph = mean(flows[earlier, near[DOWN]]) - mean(flows[: max(ticks - 1, 1), near[DOWN]])
            wider = self._loss(flows, near[UP], near[DOWN], range(ticks, ticks + 1))
            missed = queued or (wider is not None and wider.bears_out(loss))
            return missed and bool(also_vph > WITNESS_SHARE * fall_vph)
        # At the last station, its own occupancy must have fallen with its count.
        span_s = ticks * trail.tick_s
        flow, speed, occupancy = ratio(trail.mean(span_s), trail.mean(EARLIER_S, span_s))[:, station]
        # A dead lane passes that too. So where the queue is soon due upstream, wait for it.
        room = JAM_VPKMPL * self.road.lanes[near[UP]] * (self.road.x_m[station] - self.road.x_m[near[UP]]) / 1000
        enough = mean(flows[:ticks, station]) > TRICKLE_VPHPL * self.road.lanes[station]
        latest_vph = mean(flows[ticks : ticks + trail.ticks(EARLIER_S), station]) - mean(flows[:2, station])
        enough &= max(loss.vehicles / span_s, latest_vph / 3600) * LONGEST_S < room
        return bool(not occupancy > flow**0.5 / min(speed, 1) ** (0.5 * queued) and (queued or enough))

    def _loss(self, flows: Array, first: int, second: int, spans: range) -> Loss | None:
        """The surest shortfall at `second` of the traffic that passed `first`, among spans of the latest ticks."""
        road, trail = self.road, self.trail
        lag = (road.x_m[second] - road.x_m[first]) / (0.9 * road.free_speed_kmh[first] / 3.6) / trail.tick_s
        ages, there = np.arange(len(flows)), np.isfinite(flows[:, first])
        if not there.any():
            return None
        sent_vph = np.where(there, np.interp(ages + lag, ages[there], flows[there, first]), np.nan)
        counted = (road.junction_m > road.line_m[first]) & (road.junction_m <= road.line_m[second])
        for junction in np.flatnonzero(counted & (road.counter >= 0)):
            ramp_vph = flows[:, road.counter[junction]]
            sent_vph += road.sign[junction] * np.where(np.isnan(ramp_vph), np.fmax(mean(ramp_vph), 0), ramp_vph)
        paired = np.isfinite(sent_vph + flows[:, second])
        sent, arrived = np.where(paired, [sent_vph, flows[:, second]], 0) * trail.tick_s / 3600

        ticks = np.array(spans)[:, None]
        during, usual = paired & (ages < ticks), paired & (ages >= ticks) & (ages < ticks + trail.ticks(USUAL_S))
        length, known = during.sum(axis=1), usual.sum(axis=1)
        share = ratio(usual @ arrived, usual @ sent)
        short = share[:, None] * sent - arrived
        vehicles = (short * during).sum(axis=1)
        # The stock between the two varies once; ramps and miscounts add with every tick.
        variance = ratio((short**2 * usual).sum(axis=1), known - 1)
        variance = np.maximum(variance, 0.25 * ratio(usual @ arrived, known))
        sds = ratio(vehicles, np.sqrt(variance * (1 + 0.4 * length * (1 + ratio(length, known)))))
        sds = np.where(vehicles >= FEWEST_MISSING, sds, 0)
        sds = np.where((known >= max(trail.ticks(EARLIER_S), 3)) & (length > 0.6 * ticks[:, 0]), sds, np.nan)
        if np.isnan(sds).all():
            return None
        best = int(np.nanargmax(sds))
        plain_share = ratio(mean(flows[usual[best], second]), mean(flows[usual[best], first]))
        return Loss(spans[best], float(vehicles[best]), float(sds[best]), float(plain_share))
