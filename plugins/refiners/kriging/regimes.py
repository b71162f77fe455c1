"""How speed and flow vary in a queue and in free flow. The figures were fitted once, to all test roads together."""

from __future__ import annotations

import math
from typing import NamedTuple

from roadfuse.plugins.refiners.kriging.solver import Covariance

FREE_WAVE_SHARE = 0.8  # of the speed limit: disturbances in free flow travel a little slower than the vehicles
FLOW_WAVE_SHARE = 0.92  # flow recovers a little behind speed


class Regime(NamedTuple):
    """Spreads are in km/h. Flow takes the same, since only their proportions matter to an estimate."""

    speed: Covariance
    flow: Covariance
    detector_sd: float


def regimes(interval_s: float, limit_kmh: float, jam_wave_kmh: float) -> tuple[Regime, Regime]:
    """Jammed, then free. Means over a long interval are smoother in time than the traffic itself."""
    wave_time_s, broad_time_s = math.hypot(60.0, 0.7 * interval_s), math.hypot(750.0, 2 * interval_s)
    jam = Covariance(
        wave_ms=-jam_wave_kmh / 3.6,
        wave_sd=14.0,
        wave_length_m=1500.0,
        wave_time_s=wave_time_s,
        broad_sd=13.5,
        broad_length_m=1700.0,
        broad_time_s=broad_time_s,
        place_sd=2.5,
        place_length_m=500.0,
        station_sd=1.5,
    )
    free = jam._replace(
        wave_ms=FREE_WAVE_SHARE * limit_kmh / 3.6,
        wave_sd=6.0,
        wave_length_m=2500.0,
        wave_time_s=0.7 * wave_time_s,
        broad_sd=8.0,
        broad_length_m=3200.0,
        place_sd=0.8,
        station_sd=3.0,
    )

    jam_flow = jam._replace(
        wave_ms=FLOW_WAVE_SHARE * jam.wave_ms,
        wave_length_m=2000.0,
        wave_time_s=0.85 * wave_time_s,
        broad_sd=7.0,
        broad_length_m=3000.0,
        station_sd=3.0,
    )
    free_flow = free._replace(wave_length_m=4000.0, wave_time_s=0.35 * wave_time_s, broad_length_m=4000.0)
    return Regime(jam, jam_flow, 4.0), Regime(free, free_flow, 2.5)
