"""A loop gives the same numbers however it is fed, and wherever it is stopped and restored."""

import io
import json
import zipfile
from collections import Counter, defaultdict, deque
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from support import synthetic

from roadfuse.core import checkpoint
from roadfuse.core.checkpoint import CheckpointError
from roadfuse.core.ledger import Fate
from roadfuse.core.loop import Loop, rows_known_s
from roadfuse.core.memory import Record, Stateful
from roadfuse.core.registry import Registry
from roadfuse.db.pseudonyms import Pseudonyms
from roadfuse.networks.network import Place
from roadfuse.runs.setup import Setup

MINUTES = 50  # longer than OD's lag window
REGISTRY = Registry()
VARIANTS = [
    {"od.interval_s": 120, "state.forecast_s": 600},
    {"od.smooth": True, "state.smooth": True},
    *({"state.filter": name} for name in REGISTRY.names("filter")),
    *({"state.model": name} for name in REGISTRY.names("model")),
    *({"state.estimator": name} for name in REGISTRY.names("estimator")),
    *({"state": None, "od.estimator": name} for name in REGISTRY.names("od")),
    {"state.alarms": REGISTRY.names("alarm")},
]


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    case = synthetic.build(tmp_path_factory.mktemp("case"), minutes=MINUTES)
    loops = case.feeds["loops"]
    loops.loc[(loops.sensor_id == "L2") & (loops.index > len(loops) / 3), ["count", "speed_kmh"]] = 0, np.nan  # dies
    case.feeds["entry"] = loops[loops.sensor_id == "L1"].assign(sensor_id="B-west").drop(columns="speed_kmh")
    fixes = [(f"taxi{n}", 120 * n + 36 * link, f"m{link + 1}", 300) for n in range(24) for link in range(4)]
    case.feeds["gps"] = pd.DataFrame(fixes, columns=["device_id", "time", "link_id", "offset_m"])
    case.feeds["gps"]["time"] = case.start + pd.to_timedelta(case.feeds["gps"].time, unit="s")
    case.settings["sources"] += [
        {"name": "entry", "sensor": "counter", "path": "entry.csv"},
        {"name": "gps", "sensor": "gps", "path": "gps.csv"},
    ]
    return case.save()


def played(case, overrides, cuts_s=(), restoring=False):
    """The results and the ledger of a loop that is fed up to each cut in turn."""
    setup = Setup.read(case.path, overrides, registry=REGISTRY)
    start_s, tables = case.start.timestamp(), {}
    for source in setup.deployment.sources:
        table = pd.concat(chunk.table for chunk in setup.inputs.feed(source))
        tables[source.name] = (
            table.assign(device_id=Pseudonyms().of(table.device_id)) if "device_id" in table else table
        )
    loop, results, before_s = Loop(setup.site(start_s)), [], -np.inf
    for cut_s in [*cuts_s, MINUTES * 60]:
        for name, table in tables.items():
            known_s = rows_known_s(table) - start_s
            piece = table[(known_s > before_s) & (known_s <= cut_s)]
            loop.add(name, piece.sample(frac=1, random_state=0) if cuts_s else piece)
        results += [(result.table.name, result.frame()) for result in loop.advance(start_s + cut_s)]
        if restoring:
            stopped, loop = loop, Loop(setup.site(start_s))
            checkpoint.restore(loop, checkpoint.save(stopped))
            print(f"Not restored at {cut_s} s:", *sorted(set(unlike(stopped, loop, "loop", set()))))
        before_s = cut_s
    results += [(result.table.name, result.frame()) for result in loop.finish(start_s + MINUTES * 60)]
    by_table = {name: pd.concat(frame for own, frame in results if own == name) for name, _ in dict(results).items()}
    return by_table | {"ledger": loop.ledger.table()}


def unlike(old, new, where, met):
    """The attributes that differ, as a hint for whoever reads a failure. Caches may differ harmlessly."""
    if old is new or id(old) in met or where.endswith(".site"):
        return
    if isinstance(old, np.random.Generator):
        yield from [where] * (old.bit_generator.state != new.bit_generator.state)
    elif isinstance(old, list | tuple | deque | dict) and type(old) is type(new) and len(old) == len(new):
        for pair in zip(*(each.values() if isinstance(each, dict) else each for each in (old, new)), strict=True):
            yield from unlike(*pair, where, met)
    elif type(old).__module__.startswith("roadfuse") and hasattr(old, "__dict__"):
        met.add(id(old))
        for name, value in vars(old).items():
            yield from unlike(value, getattr(new, name, None), f"{type(old).__name__}.{name}", met)
    elif not (
        np.array_equal(old, new, old.dtype.kind == "f") if isinstance(old, np.ndarray) else repr(old) == repr(new)
    ):
        yield from [where] * (not callable(old))


def assert_same(found, expected):
    assert found.keys() == expected.keys() > {"ledger"}
    for name, table in expected.items():
        pd.testing.assert_frame_equal(found[name], table, check_exact=True, obj=name)


def test_fed_in_pieces_equals_fed_at_once(case):
    cuts_s = np.sort(np.random.default_rng(0).uniform(0, MINUTES * 60, 40)).tolist()
    assert_same(played(case, VARIANTS[0], cuts_s), played(case, VARIANTS[0]))


@pytest.mark.parametrize("overrides", VARIANTS, ids=lambda each: ",".join(f"{k}={v}" for k, v in each.items()))
def test_a_restored_loop_equals_an_undisturbed_one(case, overrides):
    """If this fails for one plugin, some attribute that changes is missing from a `memory`."""
    assert_same(played(case, overrides, [30, 610, 1300, 1930, 2500], restoring=True), played(case, overrides))


@dataclass(frozen=True)
class Trip(Record):
    place: Place
    times: np.ndarray


class Part(Stateful):
    memory = ("value",)

    def __init__(self, value=None):
        self.value = value


class Whole(Part):
    memory = ("parts", "rng")

    def __init__(self):
        super().__init__()
        self.parts, self.rng = {"a": [Part()]}, np.random.default_rng(1)
        self.same_rng = self.rng


def restored(value):
    fresh = Part()
    checkpoint.restore(fresh, checkpoint.save(Part(value)))
    return fresh.value


@pytest.mark.parametrize(
    "value",
    [
        [None, True, 2**70, 0.1, -np.inf, np.nan, "same", ["same", 0], np.float32(0.1), np.int64(3), Fate.LATE],
        {(1, "a"): {2}, 3: deque([1, 2], maxlen=2), 4: frozenset([5]), 5: Counter(a=1), 6: defaultdict(list, b=[1])},
        Trip(Place(1, 2.5), np.array([0.1, np.nan], np.float32)),
        [np.array(["a", None], object), np.array(3.0), np.empty((0, 3)), np.arange(200).reshape(2, -1).T],
        pd.DataFrame({"id": ["007", ""], "n": [2**62, 1], "x": [np.nan, 0.1]}, index=[5, 3]),
    ],
)
def test_values_keep_their_types(value):
    assert repr(restored(value)) == repr(value)


def test_what_is_shared_stays_shared():
    whole, fresh = Whole(), Whole()
    whole.value = whole.parts["a"][0].value = [1]
    whole.rng.random()
    checkpoint.restore(fresh, checkpoint.save(whole))
    assert fresh.value == [1] and fresh.value is fresh.parts["a"][0].value
    assert fresh.same_rng.random() == whole.rng.random()


def test_what_cannot_be_kept_is_named():
    with pytest.raises(CheckpointError, match=r"Part\.value holds a function"):
        checkpoint.save(Part([lambda: 0]))


@pytest.mark.parametrize(
    ("version", "held"),
    [
        (checkpoint.VERSION + 1, {"value": 1}),
        (checkpoint.VERSION, {"renamed": 1}),
        (checkpoint.VERSION, {"value": ["record", "pathlib:Path", {}]}),
        (checkpoint.VERSION, {"value": ["record", "not_imported:Trip", {}]}),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused(version, held):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr(
            "memory.json", json.dumps({"version": version, "root": ["stateful", f"{__name__}:Part", held]})
        )
    with pytest.raises(CheckpointError):
        checkpoint.restore(Part(), content.getvalue())
