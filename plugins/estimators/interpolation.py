"""The simplest baseline."""

from __future__ import annotations

import numpy as np

from roadfuse.core.measurements import NO_SENSOR, Readings
from roadfuse.networks.arrays import Array
from roadfuse.plugins.estimators.direct import DirectEstimator


class Interpolation(DirectEstimator):
    """Straight lines between the detectors' latest speeds and flows."""

    def estimate(self, speeds: Readings, flows: Readings, x_m: Array, time_s: float) -> tuple[Array, Array]:
        return _lines(speeds, x_m), _lines(flows, x_m)


def _lines(readings: Readings, x_m: Array) -> Array:
    fixed = readings[readings.sensor != NO_SENSOR]
    newest_first = fixed[np.argsort(-fixed.known_s, kind="stable")]
    places_m, latest = np.unique(newest_first.offset_m, return_index=True)
    return np.interp(x_m, places_m, newest_first.value[latest]) if len(fixed) else np.full(len(x_m), np.nan)
