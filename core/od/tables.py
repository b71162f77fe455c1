"""The result tables of OD estimation."""

from __future__ import annotations

from roadfuse.core.results import Table

_PAIR = ("time", "duration_s", "origin", "destination")

OD = Table("od", (*_PAIR, "trips", "trips_sd", "historic_trips"))
# A row was issued at `time` + `duration_s` - `horizon_s`: horizon 0 is the first estimate of the interval just ended.
OD_FORECAST = Table("od_forecast", (*_PAIR, "trips", "trips_sd", "horizon_s"))
PATHS = Table(
    "od_paths", ("path", "origin", "destination", "links", "share", "free_time_s", "equilibrium_gap"), key=("path",)
)
PATH_FLOWS = Table("path_flows", (*_PAIR, "path", "trips"))
ZONE_TIMES = Table("zone_travel_times", (*_PAIR, "travel_time_s"))
READER_TIMES = Table(
    "reader_travel_times", ("time", "duration_s", "from_sensor_id", "to_sensor_id", "travel_time_s", "samples")
)
# The estimate and the historic matrix, driven along the paths to each counter that is not an entry's.
COUNT_FIT = Table("od_counts", ("time", "duration_s", "sensor_id", "counted", "estimated", "historic"))
EQUIPPED = Table("od_origins", ("origin", "equipped_share", "basis"), key=("origin",))

TABLES = (OD, OD_FORECAST, PATHS, PATH_FLOWS, ZONE_TIMES, READER_TIMES, COUNT_FIT, EQUIPPED)
