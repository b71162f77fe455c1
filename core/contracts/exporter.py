"""From a run's results to files for other programs."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from typing import TYPE_CHECKING, Protocol

from roadfuse.core.contracts.plugin import Plugin

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from roadfuse.networks.network import Network


class Results(Protocol):
    """The part of `roadfuse.Run` that an exporter reads."""

    id: str
    timezone: str

    @property
    def tables(self) -> list[str]: ...

    @property
    def ledger(self) -> pd.DataFrame: ...

    @property
    def network(self) -> Network: ...

    def table(self, name: str) -> pd.DataFrame: ...

    def to_xarray(self) -> xr.Dataset: ...


class Exporter(Plugin):
    """Turns a run into files. The core writes them, each whole or not at all."""

    kind = "exporter"

    @abstractmethod
    def files(self, run: Results) -> Iterable[tuple[str, bytes]]:
        """Each file's name, with no folder, and its content. A run may lack any table, `state` too."""
