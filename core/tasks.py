"""What the loop drives: one task for each thing that a deployment asks to estimate."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from roadfuse.core.measurements import Measurements
from roadfuse.core.memory import Stateful
from roadfuse.core.results import Result, Table


class Task(Stateful, ABC):
    """`tables` are those that it fills. A measurement that comes over `patience_s` after its interval is late."""

    interval_s: float
    patience_s: float
    tables: tuple[Table, ...]
    notes: Sequence[str] = ()  # what it had to assume, for warnings and the report

    @abstractmethod
    def step(self, batch: Measurements, end_s: float) -> Iterable[Result]:
        """Take the measurements that became known in the interval up to `end_s`."""

    @abstractmethod
    def finish(self) -> Iterable[Result]:
        """Yield what was waiting for later measurements."""
