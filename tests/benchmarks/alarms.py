"""Inject each kind of fault into each detector of a deployment with one-minute readings and no event of its own.

Run as `python tests/benchmarks/alarms.py DEPLOYMENT.toml MINUTE ...`, with the minutes at which the faults begin.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from roadfuse.core.inputs.deployment import load_deployment
from roadfuse.core.inputs.reader import Inputs
from roadfuse.core.registry import Registry
from roadfuse.core.site import Site

sys.path[0] = str(Path(__file__).parents[1])
from support.detectors import FAULTS, spoilt, watch  # noqa: E402

BEFORE, DURING, AFTER = 35, 25, 25  # minutes


def read(path):
    deployment, registry = load_deployment(path, {}, ()), Registry()
    inputs = Inputs(deployment, path.parent, registry)
    network = inputs.network()
    site = Site(deployment, network, inputs.sensors(network), registry, deployment.seconds(deployment.start))
    rows = pd.concat([chunk.table for source in deployment.sources for chunk in inputs.feed(source)])
    minute = ((rows.time - site.start_s) // 60).astype(int)
    values = np.full((minute.max() + 1, 3, len(site.sensor_ids)), np.nan)
    values[minute, :, site.sensor_ids.get_indexer(rows.sensor_id)] = rows[["count", "speed_kmh", "occupancy"]] * [
        60,
        1,
        1,
    ]
    return site, values


def trials(site, values, starts):
    for fault in FAULTS:
        for sensor, name in enumerate(site.sensor_ids):
            counter = np.isnan(values[:, 1, sensor]).all()
            for start in starts if not counter or fault in ("silent", "stuck", "zero", "counts x 0.5") else ():
                piece = values[start - BEFORE : start + DURING + AFTER]
                alarms, _ = watch(site, spoilt(piece, fault, sensor, BEFORE, BEFORE + DURING))
                hits = alarms[(alarms.sensor_id == name) & (alarms.time > BEFORE)][:1]
                for row in alarms.drop(hits.index).itertuples():
                    print(f"false, with {fault} at {name} from {start}: {row.time - BEFORE:.0f} min {row.evidence}")
                if hits.empty:
                    print(f"missed: {fault} at {name} from {start}")
                kind = f"{fault} (ramp)" if counter else fault
                yield kind, hits.time.min() - BEFORE, hits.end.notna().any(), len(alarms) - len(hits)


if __name__ == "__main__":
    found = trials(*read(Path(sys.argv[1])), [int(minute) for minute in sys.argv[2:]])
    table = pd.DataFrame(found, columns=["fault", "delay", "ended", "false"]).groupby("fault", sort=False)
    print(table.agg({"delay": ["size", "count", "median", "max"], "ended": "sum", "false": "sum"}).to_string())
