"""A minimal traffic model."""

import numpy as np

import roadfuse

WAVE_KMH = 18.0


class Triangular(roadfuse.TrafficModel):
    """The cell transmission model with a triangular diagram. Exits are never blocked."""

    def advance(self, states, conditions, step_s, steps, rng=None):
        hours_per_km = (step_s / 3.6 / self.cells.length_m[:, None]).astype(states.dtype)
        density = states[0]
        mean_flow, mean_density = np.zeros_like(density), np.zeros_like(density)
        for _ in range(steps):
            inflow, outflow = self._flows(density, conditions)
            after = np.maximum(density + hours_per_km * (inflow - outflow), 0)
            mean_flow += (inflow + outflow) / (2 * steps)
            mean_density += (density + after) / (2 * steps)
            density = after
        return roadfuse.Motion(density[None], mean_flow, mean_density)

    def _flows(self, density, conditions):
        ways, capacity = self.cells.connections, conditions.capacity_vph
        demand = np.minimum(conditions.free_speed_kmh * density, capacity)
        supply = np.clip(capacity - WAVE_KMH * (density - conditions.critical_density_vpkm), 0, capacity)

        def arriving(outflow):
            inflow = np.zeros_like(density)
            np.add.at(inflow, ways.target, conditions.split * outflow[ways.source])
            return inflow

        # A cell is held back by the fullest of those that it feeds.
        admitted, passing = supply / np.maximum(arriving(demand), 1e-6), np.ones_like(density)
        np.minimum.at(passing, ways.source, admitted[ways.target])
        inflow = arriving(passing * demand)
        inflow[ways.entries] = np.minimum(conditions.inflow_vph, supply[ways.entries])
        return inflow * (1 + conditions.gain), passing * demand
