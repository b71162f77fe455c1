"""Outside plugins may hand over arrays of any precision and layout, though kernels take them next."""

from dataclasses import replace

import numpy as np
import pytest
from support.roads import estimate, network, readings, site_of

import roadfuse
from roadfuse.core.registry import Registry


class Lagging(roadfuse.TrafficModel):
    """Density settles at the demand over the free speed. Its answers are double precision, column by column."""

    def advance(self, states, conditions, step_s, steps, rng=None):
        density = (states[0].astype(float) + conditions.inflow_vph / conditions.free_speed_kmh) / 2
        flow_vph = np.asfortranarray(density * conditions.free_speed_kmh)
        return roadfuse.Motion(np.asfortranarray(density[None]), flow_vph, np.asfortranarray(density))


class Pace(roadfuse.ObservationModel):
    """Seconds per km, with whole numbers where it can, and one age for all cells."""

    def observe(self, measured, traffic):
        cell = traffic.cells.at(measured.link, measured.offset_m).astype(np.int32)

        def expect(batch):
            return np.asfortranarray(3600 / batch.speed_kmh(0, cell))

        return roadfuse.Observation(measured.value.astype(int), np.ones(len(cell), int), expect, cell, span_m=100)


class Offer:
    @roadfuse.hookimpl
    def roadfuse_models(self):
        return {"lagging": Lagging}

    @roadfuse.hookimpl
    def roadfuse_observations(self):
        return {"pace": Pace}


@pytest.mark.parametrize("filter_", ["enkf", "ekf"])
def test_the_estimate_follows_the_measurements(filter_):
    state = {"model": "lagging", "filter": filter_, "refiners": [], "screens": [], "cell_m": 500}
    site = site_of(network(("a", "b", 2000, 2)), {"A": ("ab", 500), "B": ("ab", 1500)}, **state)
    site = replace(site, registry=Registry([Offer()]))
    batches = [readings(site, minute, pace=[40, 40], flow=[1500, 1500]) for minute in range(20)]
    latest = estimate(site, batches)[0].past[-1]
    assert latest.speed_kmh == pytest.approx(3600 / 40, rel=0.04)
    assert latest.flow_vph == pytest.approx(1500, rel=0.1)
