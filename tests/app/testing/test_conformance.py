"""Every built-in passes every check, and each check catches a plugin broken for the purpose."""

from dataclasses import replace

import numpy as np
import pytest
from support.command import roadfuse as command
from support.roads import registry

import roadfuse
from roadfuse.testing import check_plugin, checks_for

BUILT_IN = [(kind, name) for kind, entries in registry().entries.items() for name in entries if entries[name].built_in]
GPX = """<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1"><trk><trkseg>
<trkpt lat="41.4" lon="2.0"><time>2024-03-12T07:00:00Z</time></trkpt></trkseg></trk></gpx>"""


@pytest.mark.parametrize(("kind", "name"), BUILT_IN)
def test_a_built_in_passes(kind, name):
    check_plugin(registry().get(kind, name))


def broken(kind, name, **members):
    """A built-in with some members replaced. A function is given the original method in place of `self`."""
    base = registry().get(kind, name)

    def method(key, change):
        return lambda self, *arguments: change(getattr(base, key).__get__(self), *arguments)

    changed = {key: method(key, each) if callable(each) else each for key, each in members.items()}
    return type("Broken", (base,), {"__doc__": "Broken."} | changed)


def drifting(kind, name, key, change):
    """Its answers depend on a count of calls that its `memory` does not name."""

    def counted(original, *arguments):
        holder = original.__self__
        holder.calls = getattr(holder, "calls", 0) + 1
        return change(original(*arguments), holder.calls)

    return broken(kind, name, **{key: counted})


def scaled(batch, factor):
    return batch.but(readings={name: each.but(value=each.value * factor) for name, each in batch.readings.items()})


def expecting(change):
    def observe(original, measured, traffic):
        seen = original(measured, traffic)
        return replace(seen, expect=lambda batch: change(seen.expect(batch)))

    return broken("observation", "speed", observe=observe)


def moving(change):
    return broken("model", "ctm-v", advance=lambda original, *given: change(original(*given), *given))


def in_place(motion, states, *_):
    states[:] = motion.states
    return motion


def by_device(original, batch, end_s):
    return original(batch.but(sightings=batch.sightings[batch.sightings.device < 2**40]), end_s)


def nonsense(*_):
    raise KeyError("oops")


class Clashing(roadfuse.Settings):
    units: str = "metric"


ROWLESS = roadfuse.Measurements({"flow": roadfuse.Readings.of(time_s=0, link=0, offset_m=0, value=1)})
ALARM = roadfuse.Alarm("incident", "always", "none", 0.0)
BREACHES = [
    ("is described", broken("sensor", "loop", __doc__="")),
    ("has a time", broken("sensor", "loop", columns=(roadfuse.SENSOR_ID,))),
    ("leaves a source its keys", type("Broken", (registry().get("sensor", "loop"),), {"Settings": Clashing})),
    ("measures its rows", broken("sensor", "loop", measure=lambda *_: roadfuse.Measurements())),
    ("measures its rows", broken("sensor", "loop", measure=lambda *_: ROWLESS)),
    (
        "takes each row alone",
        broken("sensor", "counter", measure=lambda _, rows: rows.readings("flow", np.cumsum(rows["count"]))),
    ),
    (
        "takes missing for missing",
        broken("sensor", "counter", measure=lambda _, rows: rows.readings("flow", np.nan_to_num(rows["count"]))),
    ),
    ("expects numbers in any traffic", expecting(lambda speed: 1 / speed)),
    ("depends on the traffic", expecting(np.ones_like)),
    ("takes each state alone", expecting(lambda speed: speed - speed.mean())),
    ("leaves its arguments", moving(in_place)),
    ("steps each state alone", moving(lambda motion, *_: motion._replace(states=motion.states + motion.states.std()))),
    ("conserves vehicles", moving(lambda motion, *_: motion._replace(states=0.99 * motion.states))),
    ("carries its demand", moving(lambda _, states, *__: roadfuse.Motion(states, 0 * states[0], states[0]))),
    ("has true derivatives", broken("model", "metanet", jacobian=lambda original, *given: 1.1 * original(*given))),
    ("predicts as kalman", broken("filter", "enkf", start=lambda original, mean, spread: original(mean, 3 * spread))),
    (
        "updates as kalman",
        broken("filter", "enkf", update=lambda original, seen: original(replace(seen, variances=seen.variances**2))),
    ),
    ("revises the past", broken("filter", "enkf", update=lambda original, seen: original(replace(seen, depth=1)))),
    ("can be perturbed", broken("filter", "enkf", perturb=lambda original, shift, spread: original(shift, 0 * spread))),
    (
        "resumes from its memory",
        drifting("filter", "enkf", "state", lambda belief, _: belief._replace(sd=np.random.default_rng().random(1))),
    ),
    ("follows steady traffic", broken("screen", "neighbours", screen=lambda _, batch, scene: scaled(batch, 0.62))),
    (
        "follows steady traffic",
        broken("refiner", "kriging", refine=lambda _, field: replace(field, speed_kmh=field.speed_kmh / 3.6)),
    ),
    ("follows steady traffic", broken("estimator", "interpolation", step=lambda *_: None)),
    ("resumes from its memory", drifting("screen", "neighbours", "screen", lambda batch, n: scaled(batch, 1 + n / 99))),
    ("resumes from its memory", drifting("alarm", "incident", "watch", lambda _, calls: [ALARM] * (calls > 8))),
    (
        "resumes from its memory",
        drifting("od", "tracking", "estimate", lambda found, calls: replace(found, trips=found.trips + calls)),
    ),
    ("ignores what devices are called", broken("matcher", "reidentification", match=by_device)),
    ("is quiet in steady traffic", broken("alarm", "incident", watch=lambda *_: [ALARM])),
    (
        "finds the trips that were counted",
        drifting("od", "tracking", "estimate", lambda found, _: replace(found, trips=found.trips / 4)),
    ),
    ("claims no foreign file", broken("format", "gpx", holds=lambda _, file: "gps" if b"xml" in file.start else None)),
    ("refuses with an input error", broken("format", "gpx", sheets=nonsense)),
    ("reads its example", broken("format", "gpx", holds=lambda *_: None)),
    ("exports a run", broken("exporter", "parquet", files=lambda *_: [("../outside", b"")])),
    ("does without a table", broken("exporter", "parquet", files=lambda _, run: [("a", bytes(len(run.state)))])),
]


@pytest.mark.parametrize(("name", "plugin"), BREACHES, ids=lambda each: getattr(each, "kind", each))
def test_a_broken_plugin_fails(name, plugin, tmp_path):
    (tmp_path / "trip.gpx").write_text(GPX)
    example = tmp_path / "trip.gpx" if plugin.kind == "format" else None

    def named(checked):
        return next(check for check in checks_for(checked, example=example) if str(check).endswith(name))

    with pytest.raises(AssertionError, match=f"{plugin.kind} Broken: {name}: ") as failure:
        named(plugin)()
    assert "it raised" not in str(failure.value) or plugin.kind in ("format", "exporter"), "it broke in another way"
    if example:
        named(plugin.__base__)()


def test_each_check_has_a_broken_plugin():
    checks = {str(check).split(": ")[1] for kind, name in dict(BUILT_IN).items() for check in checks_for(name)}
    assert checks == {name for name, _ in BREACHES}


def test_the_command_reports_each_check():
    passed = command("plugins", "--check", "loop")
    assert passed.status == 0 and passed.out.count("ok  ") == 6
    failed = command("plugins", "--check", "enkf", "--set", "members=2")
    assert failed.status == 1 and "FAILED  filter enkf: " in failed.out
    assert command("plugins", "--check", "enkf", "--set", "member=2").status == 2
    unknown = command("plugins", "--check", "lop")
    assert unknown.status == 2 and "did you mean 'loop'" in unknown.err
