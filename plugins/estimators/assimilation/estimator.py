"""The estimator that runs any traffic model under any filter."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import numpy as np

from roadfuse.core.contracts.filter import Evidence, Filter, Moments
from roadfuse.core.contracts.model import Conditions
from roadfuse.core.contracts.observation import CRAWL_KMH, FLOW_OFFSET_VPH, SPEED_OFFSET_KMH
from roadfuse.core.contracts.state import Field, Refiner, StateEstimator
from roadfuse.core.measurements import Measurements, Readings
from roadfuse.core.results import PARAMETERS, Result
from roadfuse.core.site import Site
from roadfuse.core.state.stations import SPEEDS, Stations
from roadfuse.networks.arrays import Array, kernel, remembering
from roadfuse.networks.cells import Cells
from roadfuse.plugins.estimators.assimilation import diagrams
from roadfuse.plugins.estimators.assimilation.beginning import first_belief
from roadfuse.plugins.estimators.assimilation.evidence import NO_EVIDENCE, Witness, tempered
from roadfuse.plugins.estimators.assimilation.layout import Layout
from roadfuse.plugins.estimators.assimilation.outlook import Outlook
from roadfuse.plugins.estimators.assimilation.parameters import Parameters
from roadfuse.plugins.estimators.assimilation.profiles import Profiles
from roadfuse.plugins.estimators.assimilation.repair import Repair
from roadfuse.plugins.estimators.assimilation.settings import AssimilationSettings
from roadfuse.plugins.estimators.assimilation.surprise import Surprise
from roadfuse.plugins.estimators.assimilation.system import DENSEST_VPKMPL, TrafficSystem, coarseness

FEWEST_CELLS = 12  # on the longest corridor, so that a short site still shows waves
SHORTEST_CELL_M = 40.0
AFFORDABLE_CELLS = 100  # a road with fewer gets finer cells at little cost,
FINEST_SHARE = 0.75  # down to this share of the model's usual length
COARSE_INTERVAL_S = 120.0  # longer intervals get cells twice as long
PARAMETERS_EVERY_S = 300.0
ABOVE_FREE_SPEED = 1.15  # no estimate is further above the free speed than this factor
FULLEST_VPHPL = 3500.0


class Assimilation(StateEstimator):
    """The deployment's `model` under its `filter`, learning parameters as it goes, then its `refiners`."""

    Settings = AssimilationSettings
    tables = (PARAMETERS,)
    memory = ("filter", "refiners", "witness", "outlook", "repair", "end_s", "fields", "heard")

    def __init__(self, settings: AssimilationSettings, site: Site) -> None:
        super().__init__(settings, site)
        config = self.config
        self.cells = Cells(site.network, site.corridors, config.cell_m or self._usual_cell_m())
        model = site.plugin("model", config.model, self.cells)
        layout = Layout(self.cells, site.sensor_link, site.sensor_offset_m)
        self.parameters = Parameters(
            model, layout, settings.less_links(site.links_elsewhere), self.interval_s, learn=config.learn
        )
        if "parameters" in site.priors:
            diagrams.start_from(site.priors["parameters"], self.parameters)
        self.system = TrafficSystem(model, self.parameters, settings, self.interval_s)
        self.lag = max(self.system.window // 2, 1)
        self.filter: Filter = site.plugin(
            "filter", config.filter, self.system, np.random.default_rng(site.deployment.seed)
        )
        self.refiners: list[Refiner] = [site.plugin("refiner", name, site, self.cells) for name in config.refiners]
        self.stations, self.profiles = Stations(site), Profiles(site, self.parameters)
        self.witness = Witness(site, self.cells, self.interval_s, self.system.window, smooth=config.smooth)
        self.outlook, self.repair = Outlook(self.system, self.profiles), Repair(self.system, self.stations)
        self._surprise = Surprise(self.system)
        self._table = diagrams.ParameterTable(self.parameters, site.link_ids)
        self._reach_m = remembering(self._reach_by_cell_m)
        self.end_s = site.start_s
        self.fields: deque[Field] = deque(maxlen=self.system.window + 1)  # the filter's own, unrefined
        self.heard: Array = np.zeros(len(self.stations) + 1, bool)  # the last is where a probe's `sensor` points

    def explains(self, quantity: str) -> bool:
        return quantity in self.site.registry.entries["observation"]

    def step(self, batch: Measurements, end_s: float) -> None:
        for readings in batch.readings.values():
            self.heard[readings.sensor] = True
        reach_m = self._reach_m(self.heard)
        with_profiles = batch + self.profiles.stand_ins(batch, end_s) if self.profiles.tables else batch
        if not self.fields:
            self.filter.start(*first_belief(self.system, self.stations, with_profiles))
        self.system.trend, self.end_s = self.profiles.trend(end_s), end_s
        self.filter.predict()
        self.repair.apply(self.filter, reach_m)

        state = self.filter.state().mean
        values = self.parameters.bounded(state[self.system.traffic_size :])
        conditions = self.parameters.conditions(values.reshape(-1, 1))
        predicted = self._field(self.filter.outputs(0), end_s, conditions.free_speed_kmh[:, 0])
        self.fields.append(predicted)
        evidence = self._evidence(with_profiles, state, conditions, reach_m)
        self.filter.update(evidence)

        for age in range(min(evidence.depth, len(self.fields))):
            self.fields[-1 - age] = self._field(
                self.filter.outputs(age), end_s - age * self.interval_s, predicted.free_speed_kmh
            )
        for refiner in self.refiners:
            refiner.take(batch, predicted, self.fields)
        if self.config.forecast_s:
            self.outlook.follow(self.filter.state().mean)
        if self._parameters_are_due():
            self.repair.snapshot(end_s, self.filter.state().mean)

    def field(self, age: int) -> Field:
        field = self.fields[-1 - age]
        for refiner in self.refiners:
            field = refiner.refine(field)
        return field

    def forecast(self, intervals: int) -> list[Field]:
        # Its own stream of draws, so that asking for a forecast leaves the estimate as it is.
        rng = np.random.default_rng(
            [self.site.deployment.seed, round((self.end_s - self.site.start_s) / self.interval_s)]
        )
        ahead = self.outlook.run(self.filter.state().mean, self.end_s, intervals, rng)
        return [self._field(outputs, end_s, self.fields[-1].free_speed_kmh) for outputs, end_s in ahead]

    def forget(self, sensor: int, since_s: float) -> None:
        self.repair.wanted.append((sensor, since_s))

    def results(self) -> Iterator[Result]:
        if self._parameters_are_due():
            belief = Moments(*(moment[self.system.traffic_size :] for moment in self.filter.state()))
            yield self._table.rows(belief, self.fields[-1])

    def _usual_cell_m(self) -> float:
        usual_m = self.site.registry.get("model", self.config.model).cell_m * (
            1 + (self.interval_s > COARSE_INTERVAL_S)
        )
        longest_m = self.site.corridors.length_m.max()
        cell_m = np.clip(longest_m / AFFORDABLE_CELLS, FINEST_SHARE * usual_m, usual_m)
        return float(max(min(cell_m, longest_m / FEWEST_CELLS), SHORTEST_CELL_M))

    def _parameters_are_due(self) -> bool:
        return (self.end_s - self.site.start_s) % PARAMETERS_EVERY_S < self.interval_s or len(self.fields) == 1

    def _reach_by_cell_m(self, heard: Array) -> Array:
        """Twice the spacing of the corridor's working detectors, and at least the setting."""
        lengths_m = self.cells.corridors.length_m
        spacing_m = lengths_m / np.maximum(np.bincount(self.stations.corridor, heard[:-1], len(lengths_m)), 1)
        least_m = self.settings.reach_m * coarseness(self.interval_s)
        return np.asarray(np.maximum(2 * spacing_m, least_m)[self.cells.corridor])

    def _evidence(self, batch: Measurements, state: Array, conditions: Conditions, reach_m: Array) -> Evidence:
        """The batch as evidence, once the belief has been widened for its surprises and its outliers are tempered."""
        speeds = Readings.join([batch.readings[name] for name in SPEEDS if name in batch.readings])
        others = {name: readings for name, readings in batch.readings.items() if name not in SPEEDS}
        measured = {"speed": speeds, **others, self.config.travel_time: batch.traversals}
        measured = {name: columns for name, columns in measured.items() if len(columns)}
        if not measured:
            return NO_EVIDENCE
        evidence, kinds = self.witness.evidence(measured, self.fields, reach_m)
        foreseen = self.filter.foresee(evidence)
        belief = (state, conditions, self.fields[-1].speed_kmh, foreseen)
        if change := self._surprise.perturbation(*belief, evidence, kinds):
            self.filter.perturb(*change)
            foreseen = self.filter.foresee(evidence)
        return tempered(evidence, foreseen, self.settings.outlier_sd)

    def _field(self, outputs: Moments, end_s: float, free_kmh: Array) -> Field:
        table = np.empty((4, len(free_kmh)))
        if not _fill_field(table, *outputs, free_kmh, self.cells.lanes):
            raise RuntimeError(
                f"model {self.config.model!r} under filter {self.config.filter!r} gave values that are not numbers"
            )
        return Field(end_s - self.interval_s, table[0], table[1], table[2], table[3], free_kmh)


@kernel
def _fill_field(table: Array, mean: Array, sd: Array, free_kmh: Array, lanes: Array) -> bool:
    """Speed, its spread, flow and density from the outputs, which are log-normal. False if some are not numbers."""
    levels = np.empty(len(mean))
    for i in range(len(mean)):
        if not np.isfinite(mean[i] + sd[i]):
            return False
        levels[i] = np.exp(min(mean[i] + min(sd[i], 1.0) ** 2 / 2, 20.0))
    for i in range(len(lanes)):
        speed_kmh = min(max(levels[i] - SPEED_OFFSET_KMH, CRAWL_KMH), ABOVE_FREE_SPEED * free_kmh[i])
        flow_vph = min(max(levels[len(lanes) + i] - FLOW_OFFSET_VPH, 0.0), FULLEST_VPHPL * lanes[i])
        table[0, i], table[1, i] = speed_kmh, min(sd[i], 1.0) * (speed_kmh + SPEED_OFFSET_KMH)
        table[2, i], table[3, i] = flow_vph, min(flow_vph / speed_kmh, DENSEST_VPKMPL * lanes[i])
    return True
