"""Put magnetometers in place of the demo's loops, and score the estimate at loops that it never saw.

Install roadfuse-example and run `roadfuse demo --out demo` first. Then: python magnetometers.py demo/input
"""

import sys
from pathlib import Path

import pandas as pd

import roadfuse

SOURCE = """
[[sources]]
name = "studs"
sensor = "magnetometer"
path = "studs.csv"
"""

folder = Path(sys.argv[1])
loops = pd.read_csv(folder / "loops.csv.gz").query("count > 0").dropna()
loops = loops.merge(pd.read_csv(folder / "sensors.csv")).merge(pd.read_csv(folder / "network/link.csv"))
has_stud = loops.sensor_id.isin(sorted(set(loops.sensor_id))[::2])

# Every other loop becomes a stud: the time for which it was covered, shared among the vehicles that passed.
studs = loops[has_stud].eval("dwell_s = occupancy * duration_s * lanes / count")
studs[["sensor_id", "time", "duration_s", "dwell_s"]].to_csv(folder / "studs.csv", index=False)
(folder / "studs.toml").write_text((folder / "deployment.toml").read_text() + SOURCE)


def speed_error_kmh(*without):
    withheld = ["loops", "bluetooth", "bluetooth-exits", *without]
    run = roadfuse.run(folder / "studs.toml", db=folder / "studs.db", without=withheld, overrides={"od": None})
    unseen = loops[~has_stud].assign(time=lambda rows: pd.to_datetime(rows.time).dt.tz_localize(run.timezone))
    both = unseen.merge(run.state, on=["time", "link_id"], suffixes=("_loop", "")).query("start_m <= offset_m < end_m")
    return (both.speed_kmh - both.speed_kmh_loop).abs().mean()


print(f"entry counts alone: {speed_error_kmh('studs'):.1f} km/h")
print(f"with magnetometers: {speed_error_kmh():.1f} km/h")
