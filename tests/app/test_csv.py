"""Result tables as CSV, against Python's own reader."""

import csv
import io

import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from roadfuse.runs.files import csv_bytes

TEXTS = st.none() | st.text('ab1é ,"\r\n', max_size=4).map("x{}".format)
NUMBERS = st.none() | st.floats(-1e6, 1e6).map(lambda value: round(value, 2) + 0.0)


def test_times_blanks_and_formulas():
    columns = {"time": [0.0, 30.0, 0.0], "end": [None] * 3, "id": ["=1+1", "-12", None], "rows": [1, None, 3]}
    assert b"".join(csv_bytes(list(columns), [pa.table(columns)], "Europe/Berlin")).decode().splitlines() == [
        "time,end,id,rows",
        "1970-01-01T01:00:00+01:00,,'=1+1,1",
        "1970-01-01T01:00:30+01:00,,-12,",
        "1970-01-01T01:00:00+01:00,,,3",
    ]


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.tuples(TEXTS, NUMBERS), max_size=12), st.integers(1, 5), st.integers(1, 3))
def test_rows_come_back_however_they_are_cut_and_shared(rows, size, threads):
    table = pa.table({"id": [text for text, _ in rows], "value": [number for _, number in rows]})
    parts = [table[first : first + size] for first in range(0, len(rows) + 1, size)]
    content = b"".join(csv_bytes(["id", "value"], parts, "UTC", threads)).decode()
    _, *lines = csv.reader(io.StringIO(content, newline=""))
    assert [(text or None, float(number) if number else None) for text, number in lines] == rows
