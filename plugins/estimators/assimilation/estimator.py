"""The estimator that runs any traffic model under any filter."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from roadfuse.core.contracts.filter import Evidence, Filter, Moments
from roadfuse.core.contracts.observation import (
    CRAWL_KMH,
    FLOW_OFFSET_VPH,
    SPEED_OFFSET_KMH,
    Observation,
    ObservationModel,
    jam_share,
)
from roadfuse.core.contracts.state import Field, Refiner, StateEstimator
from roadfuse.core.measurements import NO_SENSOR, Measurements, Readings
from roadfuse.core.results import PARAMETERS, Result
from roadfuse.core.site import Site
from roadfuse.core.state.stations import SPEEDS, Stations
from roadfuse.networks.arrays import Array
from roadfuse.networks.cells import Cells
from roadfuse.plugins.estimators.assimilation import beginning, diagrams
from roadfuse.plugins.estimators.assimilation.evidence import TrailTraffic, Witness
from roadfuse.plugins.estimators.assimilation.layout import Layout
from roadfuse.plugins.estimators.assimilation.parameters import Parameters
from roadfuse.plugins.estimators.assimilation.profiles import Profiles
from roadfuse.plugins.estimators.assimilation.settings import AssimilationSettings
from roadfuse.plugins.estimators.assimilation.surprise import Detectors, Surprise
from roadfuse.plugins.estimators.assimilation.system import DENSEST_VPKMPL, FASTEST_KMH, TrafficSystem

FEWEST_CELLS = 12  # on the longest corridor, so that a short site still shows waves
COARSE_INTERVAL_S = 120.0  # longer intervals get cells twice as long
PARAMETERS_EVERY_S = 300.0
KEPT_SNAPSHOTS = 24  # of the parameters, to go back to when a detector turns out faulty
FORECAST_MEMBERS = 16
FLOWING_SHARE = 0.8  # of the free speed


class Assimilation(StateEstimator):
    """The deployment's `model` under its `filter`, learning parameters as it goes, then its `refiners`."""

    Settings = AssimilationSettings
    tables = (PARAMETERS,)
    memory = ("filter", "refiners", "end_s", "fields", "heard", "looks_back", "snapshots", "restoring")

    def __init__(self, settings: AssimilationSettings, site: Site) -> None:
        super().__init__(settings, site)
        config = self.config
        cell_m = site.registry.get("model", config.model).cell_m * (2 if self.interval_s > COARSE_INTERVAL_S else 1)
        cell_m = config.cell_m or max(min(cell_m, site.corridors.length_m.max() / FEWEST_CELLS), 40.0)
        self.cells = Cells(site.network, site.corridors, cell_m)
        model = site.plugin("model", config.model, self.cells)
        layout = Layout(self.cells, site.sensor_link, site.sensor_offset_m)
        self.parameters = Parameters(model, layout, settings, self.interval_s, learn=config.learn)
        if "parameters" in site.priors:
            diagrams.start_from(site.priors["parameters"], self.parameters)
        self.system = TrafficSystem(model, self.parameters, settings, self.interval_s)
        self.lag = max(self.system.window // 2, 1)
        self.filter: Filter = site.plugin(
            "filter", config.filter, self.system, np.random.default_rng(site.deployment.seed)
        )
        self.refiners: list[Refiner] = [site.plugin("refiner", name, site, self.cells) for name in config.refiners]
        self.stations, self.witness, self.profiles = (
            Stations(site),
            Witness(self.cells),
            Profiles(site, self.parameters),
        )
        self._observers: dict[str, ObservationModel] = {}

        self.end_s = site.start_s
        self.fields: deque[Field] = deque(maxlen=self.system.window + 1)
        self.heard: Array = np.zeros(len(self.stations), bool)
        self.looks_back = config.smooth
        self.snapshots: deque[tuple[float, Array]] = deque(maxlen=KEPT_SNAPSHOTS)
        self.restoring: list[tuple[int, float]] = []

    def explains(self, quantity: str) -> bool:
        return quantity in self.site.registry.entries["observation"]

    def step(self, batch: Measurements, end_s: float) -> None:
        self.heard |= np.isfinite(self.stations.values(batch, *batch.readings))
        with_profiles = batch + self.profiles.stand_ins(batch, end_s)
        if not self.fields:
            self.filter.start(*beginning.first_belief(self.system, self.stations, with_profiles))
        self.system.trend, self.end_s = self.profiles.trend(end_s), end_s
        self.filter.predict()
        self._restore()
        state = self.filter.state().mean
        conditions = self.parameters.conditions(self._parameters(state))
        free_kmh = conditions.free_speed_kmh[:, 0]
        predicted = self._field(self.filter.outputs(0), end_s, free_kmh)

        readings = dict(with_profiles.readings)
        speeds = Readings.join([readings.pop(name) for name in SPEEDS if name in readings])
        readings = ({"speed": speeds} if len(speeds) else {}) | readings
        evidence = self._evidence(readings, batch, predicted)
        if len(evidence.values):
            foreseen = self.filter.foresee(evidence)
            flowing = np.zeros(len(self.cells), bool)
            at = self.cells.at(speeds.link, speeds.offset_m)
            flowing[at] = (speeds.value > FLOWING_SHARE * free_kmh[at]) & (
                jam_share(predicted.speed_kmh, free_kmh)[at] < 0.5
            )
            surprise = Surprise(self.system, state, flowing, conditions.capacity_vph[:, 0])
            d = self._detectors("speed", readings, evidence, foreseen)
            d = d._replace(uncongested=np.exp(d.value) - 18 > 0.6 * free_kmh[d.cell])
            surprise.allow_speeds(d)
            surprise.allow_weather(d)
            surprise.allow_blockages(self._detectors("flow", readings, evidence, foreseen))
            if surprise:
                self.filter.perturb(surprise.shift, surprise.spread())
                foreseen = self.filter.foresee(evidence)
            evidence = self._tempered(evidence, foreseen)
        self.filter.update(evidence)

        self.fields.append(predicted)
        for age in range(min(evidence.depth, len(self.fields))):
            self.fields[-1 - age] = self._field(self.filter.outputs(age), end_s - age * self.interval_s, free_kmh)
        for refiner in self.refiners:
            refiner.take(batch, predicted, self.fields)
        if self._reports_parameters():
            self.snapshots.append((end_s, self.filter.state().mean[self.system.traffic_size :]))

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
        states = np.repeat(self.filter.state().mean[:, None], FORECAST_MEMBERS, axis=1).astype(np.float32)
        fields = []
        for end_s in self.end_s + self.interval_s * np.arange(1, intervals + 1):
            self.system.trend = self.profiles.trend(end_s)
            draws = rng.standard_normal((self.system.noise_size, FORECAST_MEMBERS // 2), np.float32)
            states, outputs = self.system.advance(states, np.hstack([draws, -draws]))
            fields.append(
                self._field(Moments(outputs.mean(axis=1), outputs.std(axis=1)), end_s, self.fields[-1].free_speed_kmh)
            )
        return fields

    def forget(self, sensor: int, since_s: float) -> None:
        self.restoring.append((sensor, since_s))

    def results(self) -> Iterator[Result]:
        if self._reports_parameters():
            mean, sd = (moment[self.system.traffic_size :] for moment in self.filter.state())
            yield diagrams.table(self.parameters, Moments(mean, sd), self.fields[-1], self.site.link_ids)

    def _reports_parameters(self) -> bool:
        return (self.end_s - self.site.start_s) % PARAMETERS_EVERY_S < self.interval_s or len(self.fields) == 1

    def _parameters(self, state: Array) -> Array:
        return np.clip(state[self.system.traffic_size :], self.parameters.low, self.parameters.high)[:, None]

    def _reach_m(self) -> Array:
        """By cell: twice the spacing of the corridor's working detectors, and at least the setting."""
        lengths_m = self.cells.corridors.length_m
        spacing_m = lengths_m / np.maximum(np.bincount(self.stations.corridor, self.heard, len(lengths_m)), 1)
        return np.asarray(
            np.maximum(2 * spacing_m, self.settings.reach_m * max(self.interval_s / 60, 1) ** 0.5)[self.cells.corridor]
        )

    def _restore(self) -> None:
        """Put the parameters around a faulty sensor back to where they were before its fault, and loosen them."""
        for sensor, since_s in self.restoring:
            earlier = [values for time_s, values in self.snapshots if time_s <= since_s]
            before = earlier[-1] if earlier else self.parameters.centre
            places, size = self.parameters.places, self.system.traffic_size
            near = self.cells.corridor[places] == self.stations.corridor[sensor]
            near &= abs(self.cells.x_m[places] - self.stations.x_m[sensor]) < self._reach_m()[places]
            near[self.parameters.rows["inflow"]] = False  # demand has really changed since
            shift = np.zeros(len(self.system.places) + len(self.system.output_places))
            shift[size:][: len(near)] = near * (before - self.filter.state().mean[size:])
            rows = np.flatnonzero(shift)
            self.filter.perturb(shift, sparse.csr_array(sparse.diags_array(shift / 4).tocsc()[:, rows]))
        self.restoring = []

    def _evidence(self, readings: dict[str, Readings], batch: Measurements, predicted: Field) -> Evidence:
        recent = [predicted, *reversed(self.fields)]

        def best(ages: Array, rows: Array) -> Array:
            fields = recent[: int(ages.max(initial=0)) + 1]
            table = np.array(
                [np.r_[each.speed_kmh + SPEED_OFFSET_KMH, each.flow_vph + FLOW_OFFSET_VPH] for each in fields]
            )
            return np.asarray(np.log(table[np.minimum(ages, len(fields) - 1), rows])[:, None])

        window = self.system.window
        traffic = TrailTraffic(best, self.cells, self.end_s, self.interval_s, window, predicted.free_speed_kmh)
        measured = readings | ({self.config.travel_time: batch.traversals} if len(batch.traversals) else {})
        observed: dict[str, Observation] = {}
        for name, columns in measured.items():
            if name not in self._observers:
                self._observers[name] = self.site.plugin("observation", name)
            observed[name] = self._observers[name].observe(columns, traffic)
            # Revising the past is most of an update's cost, so it starts only once something needs it.
            self.looks_back |= bool(traffic.age(columns.time_s).any())
        return self.witness.evidence(observed, traffic, self._reach_m(), window if self.looks_back else 1)

    def _detectors(
        self, quantity: str, readings: dict[str, Readings], evidence: Evidence, foreseen: Moments
    ) -> Detectors:
        names = list(readings)
        own = readings.get(quantity, Readings.empty())
        first = sum(len(readings[name]) for name in names[: names.index(quantity)]) if len(own) else 0
        cell = self.cells.at(own.link, own.offset_m)
        chosen = np.flatnonzero((own.sensor != NO_SENSOR) & (own.known_s > self.end_s - self.interval_s))
        chosen = chosen[np.argsort(cell[chosen], kind="stable")]
        rows = first + chosen
        miss, variance = evidence.values - foreseen.mean, evidence.variances + foreseen.sd**2
        return Detectors(cell[chosen], evidence.values[rows], miss[rows], variance[rows], miss[rows])

    def _tempered(self, evidence: Evidence, foreseen: Moments) -> Evidence:
        """Huber's rule: a far measurement gets the variance at which it pulls no harder than one at the limit."""
        variance = evidence.variances + foreseen.sd**2
        distance = abs(evidence.values - foreseen.mean) / np.sqrt(variance) / self.settings.outlier_sd
        return replace(evidence, variances=evidence.variances + np.maximum(distance - 1, 0) * variance)

    def _field(self, outputs: Moments, end_s: float, free_kmh: Array) -> Field:
        count = len(self.cells)
        sd = np.minimum(outputs.sd, 1.0)
        level = np.exp(np.minimum(outputs.mean + sd**2 / 2, 12.0))
        speed_kmh = np.clip(level[:count] - SPEED_OFFSET_KMH, CRAWL_KMH, np.minimum(1.15 * free_kmh, FASTEST_KMH))
        flow_vph = np.clip(level[count:] - FLOW_OFFSET_VPH, 0, 3000 * self.cells.lanes)
        density_vpkm = np.minimum(flow_vph / speed_kmh, DENSEST_VPKMPL * self.cells.lanes)
        speed_sd_kmh = sd[:count] * (speed_kmh + SPEED_OFFSET_KMH)
        return Field(end_s - self.interval_s, speed_kmh, speed_sd_kmh, flow_vph, density_vpkm, free_kmh)
