"""Whatever is done to a file, reading it gives a result or our own error."""

import gzip
import os
import re

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support.files import GMNS, LOOPS, SAMPLES, loops_as, omx, registry, write, zipped

from roadfuse.core.inputs.deployment import load_deployment
from roadfuse.files import survey
from roadfuse.files.convert import convert
from roadfuse.networks.errors import InputError

FILES = {name: text.encode() for name, text in (SAMPLES | GMNS).items()} | {
    "loops.xlsx": loops_as("excel"),
    "loops.parquet": loops_as("parquet"),
    "loops.csv.gz": gzip.compress(LOOPS.encode(), mtime=0),
    "loops.zip": zipped(**{"a.csv": LOOPS}),
    "trips.omx": omx(),
    "d.toml": b'name = "a"\nstart = 2024-03-21T06:00:00\n[network]\npath = "n"\n[state]\ninterval_s = 60\n',
}
JUNK = [
    b"",
    b"\0",
    b"\xff",
    b'"',
    b",",
    b"\n",
    b"<",
    b"-1",
    b"0",
    b"1e999",
    b"1e300",
    b"nan",
    b"9" * 30,
    b"x",
    b"[",
    "²".encode(),
]
EDITS = st.tuples(st.sampled_from(["word", "bytes", "cut", "repeat"]), st.integers(0, 9999), st.sampled_from(JUNK))


def damaged(data, edits):
    for kind, number, junk in edits:
        at = number * 7919 % (len(data) + 1)
        if kind == "word" and (words := list(re.finditer(rb"[\w.]+", data))):
            word = words[number % len(words)]
            data = data[: word.start()] + junk + data[word.end() :]
        elif kind == "bytes":
            data = data[:at] + junk + data[at + len(junk) :]
        else:
            data = data[:at] + (data[at // 2 :] if kind == "repeat" else b"")
    return data


@pytest.mark.parametrize("name", FILES)
@settings(
    derandomize=True,
    deadline=None,
    max_examples=int(os.environ.get("ROADFUSE_EXAMPLES", 20)),
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(edits=st.lists(EDITS, min_size=1, max_size=3))
def test_damaged_input(tmp_path, monkeypatch, name, edits):
    monkeypatch.setattr(survey, "Registry", registry)  # one registry, for speed
    companions = {each: data for each, data in FILES.items() if each[:5] == name[:5] and each[:4] in ("netw", "date")}
    write(tmp_path, companions | {name: damaged(FILES[name], edits)})
    try:
        if name == "d.toml":
            assert load_deployment(tmp_path / name).name
        else:
            assert convert([tmp_path / each for each in companions or [name]], tmp_path / "out")
    except InputError as error:
        assert str(tmp_path) in str(error) or "nothing to convert" in str(error)
