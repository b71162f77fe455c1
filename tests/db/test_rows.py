"""Measurements and results go into the store and come back the same."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import synthetic

from roadfuse.core.contracts.sensor import DEVICE_ID, SENSOR_ID, TIME, Column
from roadfuse.core.results import Table
from roadfuse.db import feeds, results, runs
from roadfuse.db.store import Store
from roadfuse.runs.setup import Setup

QUICK = settings(max_examples=25, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
COLUMNS = (SENSOR_ID, TIME, DEVICE_ID, Column("order"), Column('Axle "load" (t); --', "text"))
TEXTS = st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=5) | st.sampled_from(
    ["NA", "\\.", "007"]
)
NUMBERS = st.floats(allow_infinity=False, allow_subnormal=False)


@pytest.fixture
def store(db):
    with Store(db, create=True) as opened:
        yield opened


@QUICK
@given(st.lists(st.tuples(TEXTS, st.floats(1, 3599), st.integers(0, 2**63 - 1), NUMBERS, TEXTS), min_size=1))
def test_any_declared_columns_come_back_exactly(store, rows):
    source = feeds.open_source(store, "site", "scales", "Weigh-in-Motion", COLUMNS)
    table = pd.DataFrame(rows, columns=[column.name for column in COLUMNS])
    with store.writing() as connection:
        batch_id, new = feeds.store_batch(connection, source, 0, table)
        back = source.rows.read(connection, [batch_id])
        assert feeds.store_batch(connection, source, 0, back[::-1])[0] == batch_id
    assert (new == ~table.duplicated()).all()
    expected, found = (each.sort_values(list(table), ignore_index=True) for each in (table[new], back))
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, check_exact=True)


def test_a_plugin_that_changes_its_columns_gets_a_new_table(store):
    before = feeds.open_source(store, "site", "scales", "weigh", COLUMNS[:3])
    after = feeds.open_source(store, "site", "scales", "weigh", COLUMNS)
    assert before.rows.name == "measurements_weigh" != after.rows.name
    assert feeds.open_source(store, "site", "scales", "weigh", COLUMNS[:3]).id == before.id


@pytest.fixture(scope="module")
def setup(tmp_path_factory):
    return Setup.read(synthetic.build(tmp_path_factory.mktemp("case")).path)


@QUICK
@given(st.lists(st.lists(st.tuples(st.sampled_from("ab"), st.integers(0, 6)), min_size=1), min_size=1))
def test_later_rows_revise_earlier_ones_across_parts(store, setup, monkeypatch, parts):
    monkeypatch.setattr(results, "PART_ROWS", 2)
    table = Table("times", ("route", "time", "value", "note"), key=("route", "time"))
    run_id = runs.create_run(store, setup.deployment, setup.network, setup.sensors, {})
    buffer, expected = results.ResultBuffer(), {}
    for number, keys in enumerate(parts):
        for place, (route, time) in enumerate(keys):
            expected[time, route] = value = 100.0 * number + place
            buffer.add(
                table.rows(route=route, time=np.array([time], float), value=value, note="x" if number else np.nan)
            )
        with store.writing() as connection:
            results.write_parts(connection, run_id, buffer.take())
    for span, times in {(None, None): range(7), (2, 5): range(2, 5)}.items():
        found = results.read_table(store, run_id, table, *span).to_pylist()
        wanted = sorted((key, value) for key, value in expected.items() if key[0] in times)
        assert [((row["time"], row["route"]), row["value"]) for row in found] == wanted
