"""The stored run that a server carries on."""

from __future__ import annotations

import hashlib
import json
import logging
import time
from dataclasses import replace
from datetime import datetime

from threadpoolctl import threadpool_limits

from roadfuse.core.config import Deployment
from roadfuse.core.inputs.reader import Inputs
from roadfuse.core.loop import Loop
from roadfuse.core.settings import validated
from roadfuse.db import runs
from roadfuse.db.feeds import Feed
from roadfuse.db.live import Lease
from roadfuse.db.store import Store
from roadfuse.runs.loading import open_sources
from roadfuse.runs.plan import blaming
from roadfuse.runs.priors import gather_priors
from roadfuse.runs.setup import Setup, versions
from roadfuse.runs.span import floored_to_interval, local_time

log = logging.getLogger(__name__)


class LiveRun:
    """The deployment's latest live run, or a new one. `fingerprint` stands for all that its numbers depend on."""

    def __init__(self, store: Store, setup: Setup, *, new_run: bool = False) -> None:
        self.deployment = deployment = setup.deployment.model_copy(update={"end": None})
        # With both ends stated, the readers let a stray date through, for the clock to deal with.
        endless = deployment.model_copy(update={"start": deployment.start or datetime(1970, 1, 1), "end": datetime.max})
        inputs = Inputs(endless, setup.path.parent, setup.registry)
        self.store, self.setup = store, replace(setup, deployment=deployment, inputs=inputs)
        self.lease = Lease(store, deployment.name)
        try:
            self._open(new_run)
        except BaseException:
            self.lease.release()
            raise

    def make_loop(self, start_s: float) -> Loop:
        """The priors are fixed when the first loop is made, so that a restart changes nothing."""
        if runs.get_run(self.store, self.id).start_s is None:
            priors = gather_priors(self.store, self.setup.site(start_s), Feed(self.id), self.setup.inputs)
            with self.store.writing() as connection:
                runs.save_priors(connection, self.id, priors)
                runs.update_run(connection, self.id, start_s=start_s)
        return Loop(self.setup.site(start_s, runs.priors_of(self.store, self.id)))

    def local(self, seconds: float | None) -> str | None:
        return None if seconds is None else local_time(round(seconds, 2), self.deployment.timezone)

    def _open(self, new_run: bool) -> None:
        store, setup, deployment = self.store, self.setup, self.deployment
        parts = (deployment, setup.network, setup.sensors, versions(setup.registry))
        self.sources = open_sources(store, deployment, setup.registry)
        self.fingerprint = _fingerprint(setup)
        record = None if new_run else next(reversed(runs.all_runs(store, deployment.name, "live")), None)
        start_s = record and record.start_s
        site = setup.site(start_s or floored_to_interval(deployment, time.time()))
        earlier = None
        if record and start_s:
            stored = validated(Deployment, record.configuration)
            earlier = replace(site, deployment=stored, priors=runs.priors_of(store, record.id))
        with blaming(setup.path), threadpool_limits(1):  # a fault in the deployment shows now, not with the first rows
            priors = gather_priors(store, site, Feed(record.id if record else ""), setup.inputs, earlier)
            loop = Loop(replace(site, priors=priors))
        self.tables = {table.name: table for table in loop.tables}
        notes = list(dict.fromkeys([*(record.notes if record else []), *setup.network.notes, *loop.notes]))
        if record is None:
            self.id = runs.create_run(store, *parts, status="live")
        else:
            self.id = record.id
            if record.end_s and record.configuration | {"serve": 0} != runs.recorded(deployment) | {"serve": 0}:
                notes.append(f"the settings were changed at {self.local(record.end_s)}")
            runs.reconfigure_run(store, self.id, *parts)
        with store.writing() as connection:
            runs.save_priors(connection, self.id, priors)
            runs.update_run(connection, self.id, tables=loop.tables, notes=notes)
        for note in notes:
            log.warning(note)


def _fingerprint(setup: Setup) -> str:
    serve = setup.deployment.serve
    settings = setup.deployment.model_dump(mode="json") | {"serve": [serve.delay_s, serve.jump_s]}
    parts = [settings, setup.network.to_dict(), setup.sensors.to_csv(index=False), versions(setup.registry)]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()
