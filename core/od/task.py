"""The OD task of the loop."""

from __future__ import annotations

from collections.abc import Iterable

from roadfuse.core.ledger import Ledger
from roadfuse.core.measurements import Measurements
from roadfuse.core.results import Result
from roadfuse.core.site import Site
from roadfuse.core.tasks import Task


class ODTask(Task):
    def __init__(self, site: Site, ledger: Ledger) -> None:
        assert site.deployment.od
        self.interval_s, self.patience_s, self.tables = site.deployment.od.interval_s, 0.0, ()

    def step(self, batch: Measurements, end_s: float) -> Iterable[Result]:
        return ()

    def finish(self) -> Iterable[Result]:
        return ()
