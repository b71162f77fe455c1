"""Put sensors that are given by longitude, latitude and heading on the right carriageway."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np

from roadfuse.networks.arrays import Array
from roadfuse.networks.geometry import RoadMap
from roadfuse.networks.network import Place

REACH_M = 150.0  # agencies' coordinates often mark the roadside cabinet
BEARING_SLACK_DEG = 60.0
SIGNPOSTED_SLACK_DEG = 110.0  # a road signposted north may run east for a while, and a little south of it
METRES_PER_DEGREE = 0.3  # of heading error, when weighing it against distance
WRONG_KIND_M = 100.0  # a ramp's sensor on the main road, or the reverse
TIE_M = 3.0
_COMPASS = ("n", "ne", "e", "se", "s", "sw", "w", "nw")


def parse_heading(text: str) -> tuple[float, float]:
    """Degrees clockwise from north and their slack, from `315`, `NW` or `northbound`. NaN for anything else."""
    if number := re.fullmatch(r"(-?\d{1,3}(?:[.,]\d+)?) ?°?", text):
        return float(number[1].replace(",", ".")) % 360, BEARING_SLACK_DEG
    letters = re.sub(r"orth|outh|ast|est|bound|b$|[\W_]", "", text.lower())
    return (45.0 * _COMPASS.index(letters), SIGNPOSTED_SLACK_DEG) if letters in _COMPASS else (math.nan, math.nan)


def place(
    roads: RoadMap, lon: Array, lat: Array, headings: Sequence[str], facilities: Sequence[str]
) -> list[Place | str]:
    """Each sensor's place, or why it has none. An empty heading or facility is unknown."""
    near = roads.near(np.nan_to_num(roads.xy(lon, lat), posinf=1e9, neginf=1e9), REACH_M)
    road_deg = roads.heading_deg(near.link, near.offset_m)
    kinds = np.array([link.facility for link in roads.network.links], object)[near.link]
    edges = np.searchsorted(near.point, np.arange(len(lon) + 1))
    found: list[Place | str] = []
    for index, (heading, facility) in enumerate(zip(headings, facilities, strict=True)):
        own = slice(edges[index], edges[index + 1])
        degrees, slack = parse_heading(heading)
        turn = np.nan_to_num(_angle(road_deg[own], degrees))
        cost = near.distance_m[own] + METRES_PER_DEGREE * turn
        if facility:
            cost += WRONG_KIND_M * ((kinds[own] == "ramp") != (facility == "ramp"))
        # A ramp curls away from the direction of the road that it serves.
        cost[(turn > slack) & ~((kinds[own] == "ramp") & (facility == "ramp") & (slack == SIGNPOSTED_SLACK_DEG))] = (
            np.inf
        )
        if not len(cost):
            found.append(f"no road lies within {REACH_M:.0f} m")
        elif facility == "hov" and "hov" not in kinds[own]:
            found.append("they watch HOV lanes, which the network does not have")
        elif np.isinf(cost[best := int(cost.argmin())]):
            found.append("no road nearby runs in their heading")
        elif ((cost < cost[best] + TIE_M) & (_angle(road_deg[own], road_deg[own][best]) > 150)).any():
            found.append("both directions of the road fit; give a heading, or a link and an offset")
        else:
            found.append(Place(int(near.link[own][best]), float(near.offset_m[own][best])))
    return found


def _angle(first_deg: Array, second_deg: float) -> Array:
    return np.asarray(np.abs((first_deg - second_deg + 180) % 360 - 180))
