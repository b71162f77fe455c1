"""The analyst's commands, as they are typed."""

import numpy as np
import pandas as pd
import pytest
from support.command import roadfuse
from support.synthetic import build

from roadfuse import facade
from roadfuse.analysis import calibrate, trials
from roadfuse.analysis.base import base_run
from roadfuse.analysis.pool import Pool
from roadfuse.analysis.scores import KEYS, SUMS
from roadfuse.core.inputs.deployment import load_deployment

LINES = {"estimator": "interpolation", "screens": [], "alarms": []}
TRIP = pd.Timedelta(seconds=144)
MODEL = "plugins.estimator.assimilation"


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def done(*arguments):
    outcome = roadfuse(*arguments, "--out", "out")
    assert outcome.status == 0, outcome.err
    return outcome.out


def steady(speeds_kmh=(100, 90, 80, 70), minutes=6, **settings):
    """Each loop reads its own speed throughout, and each device takes `TRIP` from end to end."""
    case = build("case", minutes=minutes, **settings)
    loops = case.feeds["loops"]
    loops["speed_kmh"] = loops.sensor_id.map(dict(zip(["L1", "L2", "L3", "L4"], speeds_kmh, strict=True)))
    seen = case.feeds["bluetooth"]
    seen = seen[(seen.sensor_id == "B-west") & (seen.time < case.end - TRIP)]
    case.feeds["bluetooth"] = pd.concat([seen, seen.assign(sensor_id="B-east", time=seen.time + TRIP)])
    return case.save()


def test_evaluate_withholds_what_it_scores_against():
    printed = done("evaluate", steady().path, "--workers", 1, "--folds", 2)
    lines = pd.read_csv("out/by_detector.csv").query("estimator == 'interpolation'")
    # Between neighbours the line is right, to half a cell; past the last one it stays level.
    assert lines.speed_bias_kmh.tolist() == pytest.approx([-10, 0, 0, 10], abs=0.51)
    overall = pd.read_csv("out/detectors.csv", index_col="estimator")
    assert overall.speeds.to_dict() == {"assimilation": 24, "interpolation": 24, "adaptive-smoothing": 24}
    assert overall.speed_in_90.notna().tolist() == [True, False, False]
    sources = pd.read_csv("out/sources.csv", index_col=["source", "estimator"])
    # 500 m at 100 km/h, 3 km slowing evenly to 70, and 500 m at 70.
    driven_s = 18 + 360 * np.log(100 / 70) + 1800 / 70
    assert sources.trip_mape["bluetooth", "interpolation"] == pytest.approx(driven_s / TRIP.seconds - 1, abs=0.002)
    worth = pd.read_csv("out/worth.csv", index_col="source").speed_worth_kmh
    assert worth["loops"] > max(worth["bluetooth"], 3)
    assert "I-95" in printed
    assert len(facade.list_runs()) == 1


def test_a_faulty_detector_is_named_and_not_scored_against():
    case = build("case", minutes=45, state=LINES | {"alarms": ["detector-fault"]})
    loops = case.feeds["loops"]
    loops.loc[(loops.sensor_id == "L2") & (loops.index > 40), ["speed_kmh", "count"]] = 250, 500
    printed = done("evaluate", case.save().path, "--workers", 1, "--folds", 2, "--without", "bluetooth")
    assert "not scored against: L2" in printed
    assert set(pd.read_csv("out/by_detector.csv").sensor_id) == {"L1", "L3", "L4"}


def test_detectors_at_one_place_are_withheld_together():
    case = steady(state=LINES)
    sensors = case.folder / "sensors.csv"
    sensors.write_text(sensors.read_text().replace("L2,m2,500", "L2,m1,510"))
    assert base_run(str(case.path)).folds(2) == [("L1", "L2", "L4"), ("L3",)]


def test_a_withheld_detector_does_not_return_through_its_profile():
    def error_kmh():
        base = base_run(str(steady((100, 100, 100, 30)).path))
        return trials.run_trial(trials.Trial(base, ("L4",), {"state.profiles": True}, ("L1", "L2", "L3"))).sums.error

    alone = error_kmh()
    facade.run(steady((100, 100, 100, 30), start="2024-03-11T07:00").path)
    assert error_kmh().tolist() == alone.tolist()


def test_a_deployment_runs_on_the_selected_detectors():
    case = build("case", minutes=30, state=LINES)
    done("select-sensors", case.path, "--keep", 2, "--distinct")
    ranking = pd.read_csv("out/ranking.csv")
    kept = sorted(ranking.sensor_id[ranking.kept == "yes"])
    assert (kept[0] in ("L1", "L2"), kept[1] in ("L3", "L4")) == (True, True)  # one before the queue, one in it
    case.settings["include"] = ["../out/selected.toml"]
    assert sorted(set(facade.run(case.save().path).table("readings").sensor_id)) == kept


def test_calibrate_finds_that_a_source_reads_too_high():
    case = steady((100, 112, 100, 100), state=LINES)
    loops = case.feeds["loops"]
    case.feeds |= {"loops": loops[loops.sensor_id != "L2"], "radar": loops[loops.sensor_id == "L2"]}
    case.settings["sources"][1] = {"name": "radar", "sensor": "radar", "path": "radar.csv"}
    done("calibrate", case.save().path, "--workers", 1, "--trials", 24)
    assert len(pd.read_csv("out/trials.csv")) == 24
    errors = pd.read_csv("out/calibration.csv", index_col="settings").speed_rmse_kmh
    assert errors["calibrated"] < errors["the deployment"] / 4
    case.settings["include"] = ["../out/calibrated.toml"]
    assert load_deployment(case.save().path).sources[1].noise["speed"].mean == pytest.approx(12, abs=1.5)


def calibrated_on(monkeypatch, error_kmh, **settings):
    """The settings written when a made-up function of `noise_jam` and the seed is the error."""

    def outcome(trial):
        squared = error_kmh(trial.overrides[f"{MODEL}.noise_jam"], trial.overrides["seed"]) ** 2
        return trials.Outcome(
            pd.DataFrame([["loops", "L1", "speed", "", 1, 0, 0, squared, 0, 0, 0]], columns=KEYS + SUMS)
        )

    monkeypatch.setattr(trials, "run_trial", outcome)
    written = calibrate.calibrate(base_run(str(steady(minutes=2, **settings).path)), Pool(1), 2, 4).settings
    return written and written["calibrated"]["plugins"]["estimator"]["assimilation"]["noise_jam"]


def test_calibrate_never_writes_what_scores_worse(monkeypatch):
    default = trials.registry().get("estimator", "assimilation").Settings().noise_jam
    assert calibrated_on(monkeypatch, lambda jam, seed: 1 / jam) == pytest.approx(2 * default)
    assert calibrated_on(monkeypatch, lambda jam, seed: jam if seed else 1 / jam) == default
    far_off = {"estimator": {"assimilation": {"noise_jam": 9 * default}}}
    assert not calibrated_on(monkeypatch, lambda jam, seed: jam, plugins=far_off)


def test_sweep_covers_days_and_settings():
    case = steady(minutes=8, start="2024-03-12T23:56", state=LINES)
    loops = case.feeds["loops"]
    loops.loc[loops.time.dt.day == 13, "speed_kmh"] = 90
    vary = ("--vary", "state.estimator=interpolation,adaptive-smoothing", "--vary", 'without=[],["bluetooth"]')
    done("sweep", case.save().path, *vary, "--each-day", "--workers", 1)
    rows = pd.read_csv("out/sweep.csv")
    assert (len(rows), set(rows.speeds)) == (8, {16})
    lines = rows[(rows["state.estimator"] == "interpolation") & (rows.without == "[]")]
    assert dict(zip(lines.day, lines.speed_rmse_kmh, strict=True)) == pytest.approx(
        {"2024-03-12": 50**0.5, "2024-03-13": 0}, abs=0.05
    )


def test_compare_shows_what_changed_and_by_how_much():
    first = facade.run(steady(state=LINES).path).id
    changes = {"sources.loops.noise.speed.mean": 5, "state.cell_m": 100, "state.interval_s": 120}
    printed = done("compare", first, facade.rerun(first, overrides=changes).id)
    assert set(pd.read_csv("out/settings.csv").setting) == set(changes)
    links = pd.read_csv("out/links.csv", index_col="link_id")
    assert np.allclose(links.loc[["m1", "m2", "m3", "m4"], ["speed_mean_kmh", "speed_rms_kmh"]], [-5, 5], atol=0.02)
    assert "vehicle hours" in printed
    other_day = facade.run(steady(start="2024-03-13T07:00", state=LINES).path).id
    assert "not compared place by place" in done("compare", first, other_day)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["select-sensors", "--keep", 5], "only 4 detectors"),
        (["select-sensors", "--rank", 4], "all score the same"),
        (["select-sensors", "--without", "loops"], "fewer than two"),
        (["evaluate", "--without", "loops"], "nothing can be withheld"),
        (["calibrate", "--without", "loops"], "none to score against"),
        (["sweep", "--vary", "state.filter=enkf,enfk"], "did you mean 'enkf'"),
        (["sweep", "--vary", "include=[]"], "a rerun reads no files"),
        (["evaluate", "--set", "include=['gone.toml']"], "include: gone.toml: no such file"),
        (["evaluate", "--set", "include=gone.toml"], "write a list of files"),
        (["evaluate", "--set", "include=['deployment.toml', 'typo.toml']"], "did you mean 'loops'"),
        (["compare", "20240101-00000000"], "no run has the id"),
    ],
)
def test_bad_input_gets_one_message(arguments, message):
    case = steady(state=LINES)
    (case.folder / "typo.toml").write_text("[sources.loop.noise.speed]\nsd = 3")
    outcome = roadfuse(arguments[0], case.path, *arguments[1:])
    assert outcome.status == 2
    assert message in outcome.err


def test_names_stay_text_on_the_screen_and_in_files():
    name = "=[/bold]1+1"
    assert name in done("sweep", steady(name=name, state=LINES).path, "--workers", 1)
    assert not pd.read_csv("out/sweep.csv").deployment[0].startswith("=")
