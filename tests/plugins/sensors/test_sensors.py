import numpy as np
import pandas as pd
import pytest
from support.files import GMNS, LOOPS, inputs, read, write

from roadfuse.core.config import SourceConfig
from roadfuse.core.contracts.sensor import SENSOR_ID, TIME, Column, Rows, Sensor
from roadfuse.core.hookspecs import hookimpl
from roadfuse.core.inputs.reader import Inputs
from roadfuse.core.ledger import Ledger
from roadfuse.core.loop import rows_known_s
from roadfuse.core.registry import Registry
from roadfuse.core.site import Site


@pytest.fixture
def measure(tmp_path):
    reader = inputs(write(tmp_path, GMNS), network={"path": "network"})
    sensors = pd.DataFrame({"sensor_id": ["007", "Süd"], "link_id": ["e1", "e2"], "offset_m": [10.0, 20.0]})
    site = Site(reader.deployment, reader.network(), sensors, reader.registry, 0.0)

    def measure(text, sensor, **settings):
        table = read(text, sensor).table
        plugin = reader.registry.create("sensor", sensor, settings=settings)
        return table, plugin.measure(Rows(table, np.arange(len(table)), 0, site, Ledger()))

    return measure


def test_a_count_of_zero_is_a_flow_but_has_no_speed(measure):
    _, batch = measure(LOOPS.replace(",0,,0", ",0,88,0").replace(",43,", ",,"), "loop")
    assert batch.of("flow").value.tolist() == [57 * 60, 0]
    assert batch.of("spot-speed").value.tolist() == [71.5, 68.25]


def test_a_harmonic_mean_is_a_space_mean_speed(measure):
    assert set(measure(LOOPS, "radar", speed_mean="harmonic")[1].readings) == {"flow", "speed", "occupancy"}


def test_a_vendors_travel_time_is_known_on_arrival(measure):
    table, batch = measure(
        "from_sensor_id,to_sensor_id,time,travel_time_s\n007,Süd,2024-03-21 06:30,61.3", "travel-time"
    )
    assert batch.traversals.time_s == pytest.approx(table.time[0] - 61.3, abs=0.01)
    assert batch.traversals.known_s == rows_known_s(table)


def test_fixes_need_a_position(measure):
    rows = [
        "device_id,time,lon,lat,link_id,offset_m",
        *(f"1,2024-03-21 06:30,{at}" for at in ("1,2,,", ",,e2,5", ",,x,5")),
    ]
    assert measure("\n".join(rows), "gps")[1].fixes.link.tolist() == [-1, 1]


class Drone(Sensor):
    columns = (SENSOR_ID, TIME, Column("vehicles", low=0), Column("span_m", required=True))

    def measure(self, rows):
        return rows.readings("density", 1000 * rows["vehicles"] / rows["span_m"])

    @staticmethod
    @hookimpl
    def roadfuse_sensors():
        return {"drone": Drone}


def test_a_third_partys_sensor_is_read_as_tolerantly():
    data = "Flights\n\nSensor ID;Time;Vehicles;Span (km)\nD1;21.03.2024 06:30;12;0,4\n".encode("utf-16")
    reader = Inputs(inputs().deployment, ".", Registry([Drone]))
    table = reader.batch(SourceConfig(name="d", sensor="drone"), data, "d.csv").table
    assert table[["sensor_id", "vehicles", "span_m"]].to_numpy().tolist() == [["D1", 12, 400]]
