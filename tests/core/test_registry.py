"""A broken plugin is named in the error, and troubles nobody who does not use it."""

from dataclasses import replace

import numpy as np
import pytest
from support import synthetic
from support.command import roadfuse as command
from support.outside import install, offering
from support.roads import registry

import roadfuse

OFFER = "import roadfuse\n@roadfuse.hookimpl\ndef {hook}(): return {{{offer}}}\n"
PACKAGES = {
    "crashing": "import a_library_that_is_missing",
    "exiting": "raise SystemExit(3)",
    "lazy": OFFER.format(
        hook="roadfuse_filters", offer="'lazy': 'nowhere:Filter', 'odd': dict, 'half': roadfuse.Filter"
    ),
    "usurper": OFFER.format(hook="roadfuse_filters", offer="'enkf': dict, 'twice': dict"),
    "rival": OFFER.format(hook="roadfuse_filters", offer="'twice': dict"),
    "misspelt": OFFER.format(hook="roadfuse_filter", offer="'lost': dict"),
    "nosy": OFFER.format(hook="roadfuse_formats", offer="'nosy': Nosy")
    + "class Nosy(roadfuse.Format):\n    def holds(self, file): return 1 / 0",
}


@pytest.fixture
def case(tmp_path):
    return synthetic.build(tmp_path / "case", minutes=4, od=True)


@pytest.fixture
def run(case, tmp_path, monkeypatch):
    for package, source in PACKAGES.items():
        install(monkeypatch, tmp_path / "site", f"{package}_plugin", source)
    return lambda *options: command("run", case.path, "--out", tmp_path / "out", "--db", tmp_path / "s.db", *options)


def test_a_deployment_runs_beside_broken_plugins(run):
    outcome = run()
    assert outcome.status == 0 and "format plugin 'nosy' was passed over" in outcome.err
    listed = command("plugins")
    assert listed.status == 0 and "lazy  BROKEN" in listed.out and command("schema").status == 0
    for words in ("'enkf' of usurper_plugin 1.0 takes a name", "exiting_plugin", "did you mean 'roadfuse_filters'"):
        assert words in listed.err


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("lazy", "filter plugin 'lazy' of lazy_plugin 1.0 failed to import: ModuleNotFoundError"),
        ("odd", "'odd' of lazy_plugin 1.0 does not implement the filter contract"),
        ("half", "'half' of lazy_plugin 1.0 lacks foresee(), outputs()"),
        ("twice", "'twice' of usurper_plugin 1.0 takes a name that rival_plugin 1.0 uses"),
        ("absent", "crashing_plugin 1.0 failed to load: ModuleNotFoundError"),
    ],
)
def test_a_deployment_that_uses_one_is_told_why(run, name, words):
    outcome = run("--set", f"state.filter={name}")
    assert outcome.status == 2 and words in outcome.err


def run_with(case, kind, base, key, method, change):
    parent = registry().get(kind, base)
    plugin = type("Odd", (parent,), {method: lambda *given: change(getattr(parent, method)(*given))})
    overrides = {key: ["odd"] if key.endswith("s") else "odd"}
    roadfuse.run(case.path, db=case.folder / "s.db", overrides=overrides, plugins=[offering("odd", plugin)])


def blanked(batch):
    return batch.apply(lambda columns: columns.but(value=columns.value * np.nan))


@pytest.mark.parametrize(
    ("kind", "base", "key", "method", "change", "words"),
    [
        ("sensor", "loop", "sources.loops.sensor", "measure", list, "list where Measurements is due"),
        ("sensor", "loop", "sources.loops.sensor", "measure", blanked, "`value` holds NaN"),
        (
            "model",
            "ctm-v",
            "state.model",
            "advance",
            lambda m: m._replace(states=m.states[0]),
            "`states` has the shape",
        ),
        ("model", "ctm-v", "state.model", "advance", lambda m: m._replace(flow_vph=m.flow_vph * np.nan), "NaN"),
        ("filter", "enkf", "state.filter", "state", lambda m: m._replace(sd=-m.sd), "`sd` holds -"),
        ("observation", "naive", "state.travel_time", "observe", lambda o: replace(o, expect=lambda _: 1), "expect"),
        ("refiner", "kriging", "state.refiners", "refine", lambda f: replace(f, flow_vph=f.flow_vph[1:]), "shape"),
        ("screen", "neighbours", "state.screens", "screen", lambda _: None, "NoneType"),
        ("alarm", "incident", "state.alarms", "watch", lambda _: ["fire"], "str where Alarm is due"),
        ("od", "tracking", "od.estimator", "estimate", lambda e: e.trips, "ndarray where Estimate is due"),
    ],
)
def test_nonsense_is_blamed_on_its_plugin(case, kind, base, key, method, change, words):
    with pytest.raises(roadfuse.InputError, match=rf"{kind} plugin 'odd' of outsider, in {method}\(\): .*{words}"):
        run_with(case, kind, base, key, method, change)


def test_an_exception_keeps_its_traceback_and_names_its_plugin(case):
    with pytest.raises(ZeroDivisionError) as raised:
        run_with(case, "model", "ctm-v", "state.model", "advance", lambda _: 1 / 0)
    assert raised.value.__notes__ == ["raised in model plugin 'odd' of outsider, in advance()"]


def test_a_quantity_that_nothing_explains_is_warned_of(case, caplog):
    def misspelt(batch):
        return batch.but(readings={"flwo": batch.of("flow")})

    run_with(case, "sensor", "loop", "sources.loops.sensor", "measure", misspelt)
    assert "source 'loops': none of its rows was used: the estimator has no use for flwo" in caplog.text
