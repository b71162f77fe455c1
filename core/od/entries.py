"""How many vehicles leave each origin, and what share of them carry a device."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from roadfuse.core.measurements import Readings
from roadfuse.core.memory import Stateful
from roadfuse.core.od.layout import Layout, table
from roadfuse.core.od.tracker import Tracks
from roadfuse.networks.arrays import Array

RATE_SCALE_S = 300.0  # demand is about steady over this
SHARE_MEMORY_S = 4 * 3600.0  # the equipped share changes with the mix of traffic
SHARE_PRIOR_VEHICLES = 20.0  # the weight of all entries' share in one entry's own
HISTORY_WEIGHT = 4.0  # in devices: an origin's historic total is right to about a half
GUESS_VPH, GUESS_WEIGHT = 200.0, 0.2  # of an origin of which nothing is known
SILENT_DEVICES = 3.0  # with no device in a slot where this many were due, the readers' feed is down
ASSUMED_SHARE = 0.25  # with no count and no history to hold the devices against


@dataclass(frozen=True)
class Entries:
    """By slot (row) and origin (column): `vehicles` that left, the `variance` of that, and the devices `tracked`.

    `counted` says where `vehicles` comes from a counter. By origin, `metered` says whether any slot's does, `equipped`
    is the share of vehicles with a device, and `basis` says how that is known. `counters` are the sensors used.
    """

    vehicles: Array
    variance: Array
    tracked: Array
    counted: Array
    metered: Array
    equipped: Array
    basis: Array
    counters: Array


class EntryMeter(Stateful):
    """Remembers, by origin, the devices and the vehicles of the counted slots that have left the window."""

    memory = ("_devices", "_vehicles")

    def __init__(self, origins: int, slot_s: float, equipped_share: float | None) -> None:
        self.slot_s, self.given_share = slot_s, equipped_share
        self._devices, self._vehicles = np.zeros(origins), np.zeros(origins)

    def measure(
        self, counts: Readings, tracks: Tracks, slots_s: Array, watched: Array, historic: Array | None, leaving: int
    ) -> Entries:
        """`watched` slots lie within the run. `historic` is by slot and pair. The first `leaving` slots go next."""
        layout, candidates = tracks.layout, tracks.candidates
        shape = len(slots_s), len(layout.origins)
        slot = np.clip((candidates.depart_s - slots_s[0]) // self.slot_s, 0, shape[0] - 1).astype(int)
        tracked = table(
            slot, layout.origin[candidates.path], tracks.chance * (candidates.depart_s >= slots_s[0]), shape
        )
        vehicles, variance, counted, counters = self._counted(counts, layout, slots_s)
        flow = (
            tracks.route_share
            * (np.bincount(layout.pair[candidates.path], tracks.chance, len(layout.pairs)) + 1)[layout.pair]
        )
        visible = np.bincount(layout.origin, flow * tracks.visible) / np.bincount(layout.origin, flow)
        expected = None if historic is None else layout.by_origin(historic)

        devices, exposed = tracked * counted, vehicles * counted * visible
        own, among = self._devices + devices.sum(axis=0), self._vehicles + exposed.sum(axis=0)
        fading = np.exp(-leaving * self.slot_s / SHARE_MEMORY_S)
        self._devices = fading * (self._devices + devices[:leaving].sum(axis=0))
        self._vehicles = fading * (self._vehicles + exposed[:leaving].sum(axis=0))
        if self.given_share:
            overall, basis = self.given_share, "od.equipped_share"
        elif among.sum() > 0:
            overall, basis = own.sum() / among.sum(), "other entries"
        elif counts.value.sum() > 0:
            overall, basis = _share_at_counters(counts, tracks, watched.sum() * self.slot_s), "counts on the way"
        elif expected is not None and (seen := (expected[watched] * visible).sum()) > 0:
            overall, basis = tracked[watched].sum() / seen, "the historic matrix"
        else:
            overall, basis = ASSUMED_SHARE, "assumed"
        equipped = np.minimum((own + SHARE_PRIOR_VEHICLES * overall) / (among + SHARE_PRIOR_VEHICLES), 1.0)

        # Where no counter speaks: the origin's counts at other times, else its devices, drawn towards history.
        seen_share, metered = equipped * visible, counted.sum(axis=0) > 0
        prior = GUESS_VPH * self.slot_s / 3600 if expected is None else expected + 1e-3
        weight = GUESS_WEIGHT if expected is None else HISTORY_WEIGHT
        exposure = self._near(watched[:, None] * seen_share)
        rate = (self._near(tracked * watched[:, None]) + weight) / (exposure + weight / prior)
        rate = np.where(metered, self._near(vehicles * counted) / (self._near(counted * 1.0) + 1e-300), rate)
        silent = (tracked.sum(axis=1) < 0.5) & ((rate * seen_share).sum(axis=1) > SILENT_DEVICES)
        unseen = rate * (1 - np.outer(~silent, seen_share))
        return Entries(
            np.where(counted, vehicles, tracked + unseen),
            np.where(counted, variance, unseen),
            tracked,
            counted,
            metered,
            equipped,
            np.where(among > 0, "counted", basis).astype(object),
            counters,
        )

    def _near(self, by_slot: Array) -> Array:
        """Sums over the slots nearby, with a trace of all the others to bridge long gaps."""
        width = RATE_SCALE_S / self.slot_s
        sums = gaussian_filter1d(by_slot, width, axis=0, mode="constant") * width * np.sqrt(2 * np.pi)
        return np.asarray(sums + 1e-3 * by_slot.mean(axis=0))

    def _counted(self, counts: Readings, layout: Layout, slots_s: Array) -> tuple[Array, Array, Array, Array]:
        shape = len(slots_s), len(layout.origins)
        vehicles, variance, counted, used = np.zeros(shape), np.zeros(shape), np.zeros(shape, bool), []
        for origin, counters in _entry_counters(layout, np.unique(counts.sensor)).items():
            counted[:, origin] = True
            for sensor, way_s in counters.items():
                own = counts[counts.sensor == sensor]
                from_s = own.time_s - round(way_s / self.slot_s) * self.slot_s
                ends_s = np.minimum(from_s + own.duration_s, slots_s[:, None] + self.slot_s)
                overlap_s = np.maximum(ends_s - np.maximum(from_s, slots_s[:, None]), 0)
                part = overlap_s / own.duration_s
                vehicles[:, origin] += overlap_s @ own.value / 3600
                variance[:, origin] += (overlap_s * (1 - part)) @ own.value / 3600  # a long count hides its timing
                counted[:, origin] &= overlap_s.sum(axis=1) > 0.99 * self.slot_s
                used.append(sensor)
        return vehicles, variance, counted, np.array(used, int)


def _entry_counters(layout: Layout, counters: Array) -> dict[int, dict[int, float]]:
    """For each origin that has them: counters that between them count each of its trips once, and no other trip.

    With each comes its free time from the origin.
    """
    if not len(counters):
        return {}
    steps, found = layout.step_at[:, counters], {}
    passes = steps >= 0
    first = np.where(passes, steps, steps.max() + 1).argmin(axis=1)
    for origin in range(len(layout.origins)):
        own = layout.origin == origin
        chosen, example = np.unique(first[own], return_index=True)
        if np.array_equal(passes[:, chosen].sum(axis=1), own):
            ways = zip(chosen, np.flatnonzero(own)[example], strict=True)
            found[origin] = {
                int(counters[at]): float(layout.free_s[layout.pieces[path, : steps[path, at] + 1]].sum())
                for at, path in ways
            }
    return found


def _share_at_counters(counts: Readings, tracks: Tracks, watched_s: float) -> float:
    """Devices that pass the counters, over the vehicles that they count."""
    layout, path = tracks.layout, tracks.candidates.path
    devices = np.bincount(path, tracks.chance / np.maximum(tracks.visible[path], 1e-9), len(layout.paths))
    sensors, sensor = np.unique(counts.sensor, return_inverse=True)
    flow_vph = np.bincount(sensor, counts.value * counts.duration_s) / np.bincount(sensor, counts.duration_s)
    return float((devices @ layout.passes)[sensors].sum() / (flow_vph.sum() * watched_s / 3600))
