"""Small roads in memory, the conditions to drive a model on them, and a state task fed with readings."""

from functools import cache

import numpy as np
import pandas as pd

from roadfuse.core.config import Deployment
from roadfuse.core.contracts.model import Conditions
from roadfuse.core.ledger import Ledger
from roadfuse.core.measurements import Measurements, Readings
from roadfuse.core.registry import Registry
from roadfuse.core.site import Site
from roadfuse.core.state.task import StateTask
from roadfuse.networks.cells import Cells
from roadfuse.networks.corridors import Corridors
from roadfuse.networks.network import Link, Network, Node

registry = cache(Registry)


def network(*links, speed_kmh=100):
    """Links as (from node, to node, metres, lanes) and optionally a facility. Each one's id is its two nodes' ids."""
    names = sorted({name for link in links for name in link[:2]})
    nodes = [Node(name, 0.01 * number, 0.0) for number, name in enumerate(names)]
    return Network(nodes, [Link(a + b, a, b, metres, lanes, speed_kmh, *rest) for a, b, metres, lanes, *rest in links])


def interchange():
    """An on-ramp, an off-ramp, a lane drop, a 5 m link, a fork, and a second carriageway."""
    main = [("a", "b", 1500, 3), ("b", "c", 5, 3), ("c", "d", 1200, 3), ("d", "e", 1300, 2), ("e", "f", 900, 2)]
    ramps = [("p", "b", 400, 1, "ramp"), ("d", "q", 60, 1, "ramp"), ("e", "g", 800, 1)]
    return network(*main, *ramps, ("x", "y", 2000, 2))


def cells_of(net, cell_m):
    return Cells(net, Corridors(net), cell_m)


def model_on(cells, name, **settings):
    return registry().create("model", name, cells, settings=settings)


def conditions(cells, free_kmh, critical_vpkmpl, capacity_vphpl, inflow_vph=0.0, beyond=1.0, split=None):
    """For a batch of one. Unless told otherwise, a diverge splits evenly."""
    ways = cells.connections
    split = 1 / np.bincount(ways.source)[ways.source] if split is None else split
    columns = [
        np.broadcast_to(free_kmh, len(cells)),
        critical_vpkmpl * cells.lanes,
        capacity_vphpl * cells.lanes,
        np.zeros(len(cells)),
        np.broadcast_to(inflow_vph, len(ways.entries)),
        split,
        np.broadcast_to(beyond, len(ways.exits)),
    ]
    return Conditions(*(np.array(column, float)[:, None] for column in columns))


def site_of(net, sensors, priors=None, routes=(), plugins=None, **state):
    """`sensors` maps ids to (link id, offset). Time starts at 0, and alarms are off unless asked for."""
    deployment = Deployment(
        name="test",
        network={},
        sources=[{"name": "first", "sensor": "loop"}, {"name": "second", "sensor": "loop"}],
        routes=routes,
        plugins=plugins or {},
        state={"matchers": [], "alarms": []} | state,
    )
    places = pd.DataFrame(
        [(name, *place) for name, place in sensors.items()], columns=["sensor_id", "link_id", "offset_m"]
    )
    return Site(deployment, net, places, registry(), 0.0, priors or {})


def readings(site, interval, source=0, **quantities):
    """One interval's batch, from values by quantity in the order of the sensors' ids; NaN is missing."""
    interval_s, batch = site.deployment.state.interval_s, {}
    for quantity, values in quantities.items():
        every = Readings.of(
            source=source,
            time_s=interval * interval_s,
            duration_s=interval_s,
            sensor=np.arange(len(site.sensor_ids)),
            link=site.sensor_link,
            offset_m=site.sensor_offset_m,
            value=values,
        )
        batch[quantity.replace("_", "-")] = every[np.isfinite(every.value)]
    return Measurements({quantity: each for quantity, each in batch.items() if len(each)})


def estimate(site, batches):
    """The task after these batches, and its tables."""
    task, results = StateTask(site, Ledger()), []
    for number, batch in enumerate(batches):
        results += task.step(batch, (number + 1) * task.interval_s)
    results += task.finish()
    tables = {}
    for table in {result.table for result in results}:
        rows = pd.concat([result.frame() for result in results if result.table == table], ignore_index=True)
        tables[table.name] = rows.drop_duplicates(list(table.key), keep="last") if table.key else rows
    return task, tables
