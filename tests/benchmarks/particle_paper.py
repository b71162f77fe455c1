"""The particle filter paper's choice of 4 boundaries in 8: python tests/benchmarks/particle_paper.py [RUNS]"""

import sys
import time
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.roads import cells_of, conditions, estimate, model_on, network, readings, site_of

from roadfuse.analysis.selection import ranked, stacked

CELLS, CELL_M, LANES, MINUTES, KEPT = 8, 500, 3, 180, 4
FREE_KMH, CRITICAL_VPKMPL = 120, 20.89
CAPACITY_VPHPL = FREE_KMH * CRITICAL_VPKMPL * np.exp(-1 / 1.867)
FLOW_SD_VPH, SPEED_SD_KMH = 60 * 3**0.5, 2**0.5
ROAD = network(("a", "b", CELLS * CELL_M, LANES), speed_kmh=FREE_KMH)
SCM = {"vehicle_length_m": 10, "time_gap_s": 2}
PLUGINS = {
    "model": {"scm": SCM},
    "filter": {"particle": {"members": 100}},
    "estimator": {"assimilation": {"capacity_vphpl": CAPACITY_VPHPL, "critical_density_vpkmpl": CRITICAL_VPKMPL}},
}
# The paper gives its boundaries only as plots. Here demand rises and falls, and twice the road beyond is jammed.
DEMAND_VPH = ([0, 40, 100, 104, 110, 114, 150, 180], [2200, 3000, 3000, 1500, 1500, 3000, 2600, 2000])
JAMMED_MINUTES, JAM_VPKMPL = {*range(50, 57), *range(102, 109)}, 55


def simulate(seed):
    """True density, flow and speed by minute and cell, and the measured flows and speeds."""
    cells, random = cells_of(ROAD, CELL_M), np.random.default_rng(seed)
    model, steps = model_on(cells, "scm", **SCM), []
    state = np.array([np.full(CELLS, 14 / 0.5), np.full(CELLS, 100.0)])[..., None]
    for step in range(6 * MINUTES):
        beyond = JAM_VPKMPL * LANES / max(state[0, -1, 0], 1) if step // 6 in JAMMED_MINUTES else 1
        given = conditions(cells, FREE_KMH, CRITICAL_VPKMPL, CAPACITY_VPHPL, np.interp(step / 6, *DEMAND_VPH), beyond)
        density = state[0, :, 0].copy()
        state, flow, _ = model.advance(state, given, 10, 1, random)
        steps.append((density, flow[:, 0]))
    density, flow = np.reshape(steps, (MINUTES, 6, 2, CELLS)).mean(axis=1).swapaxes(0, 1)
    speed = flow / density
    measured = (np.maximum(random.normal(true, sd), 1) for true, sd in ((flow, FLOW_SD_VPH), (speed, SPEED_SD_KMH)))
    return np.array([density, flow, speed]), *measured


def errors(chosen, truth, flow, speed):
    """The RMSE of density per lane, flow and speed over all cells and minutes, and the CPU seconds."""
    sensors = {f"b{each + 1}": ("ab", (each + 1) * CELL_M - 1) for each in chosen}
    state = {"model": "scm", "filter": "particle", "cell_m": CELL_M, "refiners": [], "screens": [], "learn": False}
    site, chosen = site_of(ROAD, sensors, plugins=PLUGINS, **state), list(chosen)
    batches = [readings(site, k, flow=flow[k, chosen], speed=speed[k, chosen]) for k in range(MINUTES)]
    began_s = time.process_time()
    rows = estimate(site, batches)[1]["state"]
    fields = rows[["density_vpkm", "flow_vph", "speed_kmh"]].to_numpy().T.reshape(truth.shape)
    return *np.sqrt(np.mean((fields - truth) ** 2, axis=(1, 2))) / [LANES, 1, 1], time.process_time() - began_s


def main(runs):
    matrix = stacked(*map(pd.DataFrame, simulate(0)[1:]))
    choices = {
        "all 8": range(CELLS),
        "selected": ranked(matrix, KEPT)[0][:KEPT],
        "selected, rank 2": ranked(matrix, 2)[0][:KEPT],
        "selected, distinct": ranked(matrix, KEPT, distinct=True)[0][:KEPT],
    }
    choices = {name: tuple(sorted(map(int, chosen))) for name, chosen in choices.items()}
    days = [simulate(seed + 1) for seed in range(runs)]
    errors(range(CELLS), *days[0])  # loads the kernels
    print(f"{np.mean(days[0][0][2] < 60):.0%} of the true speeds are under 60 km/h")
    print("| choice | boundaries | density, veh/km/lane | flow, veh/h | speed, km/h | CPU s |")
    for name, chosen in choices.items():
        means = np.mean([errors(chosen, *day) for day in days], axis=0)
        print("| {} | {} | {:.2f} | {:.0f} | {:.2f} | {:.2f} |".format(name, np.add(chosen, 1), *means), flush=True)

    every = pd.Series(
        {chosen: np.mean([errors(chosen, *day)[2] for day in days[:2]]) for chosen in combinations(range(CELLS), KEPT)}
    ).sort_values()
    print(f"Speed RMSE of all {len(every)} choices, over the first two runs")
    places = {"best": 0, "median": len(every) // 2, "worst": len(every) - 1}
    places |= {name: list(every.index).index(chosen) for name, chosen in choices.items() if len(chosen) == KEPT}
    for name, place in places.items():
        print(f"| {name} | {np.add(every.index[place], 1)} | {every.iloc[place]:.2f} | {place + 1} |")


if __name__ == "__main__":
    with threadpool_limits(1):
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 10)
