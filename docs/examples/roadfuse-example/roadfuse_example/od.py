"""A minimal OD estimator."""

import numpy as np

import roadfuse


class DeviceShares(roadfuse.ODEstimator):
    """Each origin's vehicles, split as the devices in the window were."""

    def estimate(self, window):
        layout, tracks = self.layout, window.tracks
        pair = tracks.layout.pair[tracks.candidates.path]  # of each path that a device may have taken
        share = layout.split(np.bincount(pair, tracks.chance, len(layout.pairs)) + 0.5)
        vehicles = window.by_interval(window.entries.vehicles)[:, layout.origin_of_pair]
        return roadfuse.Estimate(window.start_s, vehicles * share, np.sqrt(vehicles * share * (1 - share)))
