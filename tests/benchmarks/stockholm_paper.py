"""The Stockholm paper's scenarios and observation models: python tests/benchmarks/stockholm_paper.py [CASES]"""

import logging
import os
import shutil
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from roadfuse.analysis.base import base_run
from roadfuse.analysis.grid import Grid
from roadfuse.analysis.scores import figures, tally
from roadfuse.analysis.trials import registry
from roadfuse.db.runs import network_of
from roadfuse.db.store import Store
from roadfuse.runs.plan import Playback, stored_plan

SEEDS = (0, 1)
SOURCES = ("radar-ends", "radar-inner", "taxis", "bluetooth")
SCENARIOS = {
    "1 model alone": (),
    "2 taxis": ("taxis",),
    "3 two radars": ("radar-ends",),
    "4 two radars, taxis": ("radar-ends", "taxis"),
    "5 six radars": ("radar-ends", "radar-inner"),
    "6 six radars, taxis": ("radar-ends", "radar-inner", "taxis"),
    "two radars, taxis, Bluetooth": ("radar-ends", "taxis", "bluetooth"),
    "six radars, taxis, Bluetooth": SOURCES,
}
PLAIN = {
    "state.refiners": [],
    "state.screens": [],
    "state.learn": False,
    "state.travel_time": "linearised",
    "plugins.filter.enkf.analysis": "stochastic",
    "plugins.model.ctm-v.diagram": "smulders",
}
METHODS = {"defaults": {}, "plain": PLAIN}
EARLIER_DAYS = {"same": 0, "20 min late": 20, "none": None}  # minutes by which the earlier day's traffic comes later
RADARS = {"name": "radar-ends", "sensor": "radar", "path": "radar-ends.csv"}
OBSERVATIONS = ("naive", "linearised", "ensemble", "trajectory")


class Experiment:
    def __init__(self, case, scratch):
        self.case, self.scratch, self.truth = (
            case,
            scratch,
            pd.read_csv(case / "truth/state.csv", dtype={"link_id": str}),
        )
        self.base, self.scores = cache(self._base), cache(self._scores)
        times = pd.to_datetime(self.truth.time)
        times = times if times.dt.tz else times.dt.tz_localize(self.base("same").deployment.timezone)
        self.truth = self.truth.assign(time=times.map(pd.Timestamp.timestamp)).dropna(subset="speed_kmh")

    def _base(self, earlier_day):
        """The case, in a store that also holds its two outer radars' readings as those of a week before."""
        db, late_min = str(self.scratch / f"{earlier_day}.db"), EARLIER_DAYS[earlier_day]
        quick = {"state.estimator": "interpolation"}
        if late_min is not None:
            copy = shutil.copytree(self.case, self.scratch / earlier_day, copy_function=shutil.copyfile)
            radars, shift = pd.read_csv(copy / "radar-ends.csv"), pd.Timedelta(days=-7, minutes=late_min)
            radars.assign(time=pd.to_datetime(radars.time) + shift).to_csv(copy / "radar-ends.csv", index=False)
            base_run(str(copy / "deployment.toml"), db, quick | {"start": None, "end": None, "sources": [RADARS]})
        return base_run(str(self.case / "deployment.toml"), db, quick)

    def _scores(self, scenario, method, earlier_day="same", observation=None):
        """The means over the seeds of the MAPE against Bluetooth's times and of the RMSE against the true speeds."""
        base, used, scores = self.base(earlier_day), SCENARIOS[scenario], []
        settings = {"state.estimator": "assimilation", "routes": []} | METHODS[method]
        settings |= {"state.travel_time": observation} if observation else {}
        for seed in SEEDS:
            with Store(base.url) as store:
                without = [source for source in SOURCES if source not in used]
                plan = stored_plan(store, base.run_id, settings | {"seed": seed}, without, registry())
                grid = Grid(Playback(store, plan).collect("state")["state"])
            scores.append(
                (np.nan if "bluetooth" in used else _mape(grid, base, plan.site.network), self._rmse_kmh(grid))
            )
        return "{:.3f} / {:.1f}".format(*np.mean(scores, axis=0)).replace("nan", "-")

    def least_mape(self):
        """That of the true speeds. A box with no vehicle keeps its last speed."""
        base, grid = self.base("same"), Grid(self.truth.assign(speed_sd_kmh=np.nan))
        grid.values["speed_kmh"] = pd.DataFrame(grid.values["speed_kmh"]).ffill().bfill().to_numpy()
        with Store(base.url) as store:
            return _mape(grid, base, network_of(store, base.run_id))

    def _rmse_kmh(self, grid):
        truth = self.truth
        places_m = np.linspace(truth.start_m, truth.end_m, 21)[1::2]
        pieces = np.array([grid.piece_at(truth.link_id, each) for each in places_m])
        speeds = grid.mean("speed_kmh", pieces, truth.time.to_numpy(), truth.duration_s.to_numpy()).mean(axis=0)
        return np.sqrt(np.mean((speeds - truth.speed_kmh) ** 2))


def _mape(grid, base, network):
    return figures(tally(grid, base.readings[:0], base.trips[base.trips.source == "bluetooth"], network))["trip_mape"]


def line(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def main(cases):
    os.environ.setdefault("ROADFUSE_KEY", "a key for benchmarks")
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        experiment, names = Experiment(cases / "stockholm", Path(scratch)), list(SCENARIOS)
        scores = experiment.scores
        print(f"The true speeds have a MAPE of {experiment.least_mape():.3f} against Bluetooth")
        print("Travel-time MAPE against Bluetooth / speed RMSE against the truth, km/h")
        line("scenario", *METHODS)
        for name in names:
            line(name, *(scores(name, method) for method in METHODS))
        line("earlier day (defaults)", *names[:2])
        for day in list(EARLIER_DAYS)[1:]:
            line(day, *(scores(name, "defaults", day) for name in names[:2]))
        columns = [(name, method) for method in METHODS for name in (names[1], names[3])]
        line("observation model", *map(", ".join, columns))
        for observation in OBSERVATIONS:
            line(observation, *(scores(*column, "same", observation) for column in columns))


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "../shared/cases"))
