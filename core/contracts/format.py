"""From a file as its publisher wrote it to rows, or to a network."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import pandas as pd

from roadfuse.core.contracts.plugin import Plugin
from roadfuse.core.contracts.sensor import Column
from roadfuse.networks.arrays import Array
from roadfuse.networks.errors import InputError
from roadfuse.networks.network import Network

if TYPE_CHECKING:
    from roadfuse.core.inputs.file import InputFile

NETWORK, SENSORS, MATRIX, ZONES, TABLE = "network", "sensors", "matrix", "zones", "table"


@dataclass(frozen=True)
class Sheet:
    """Some rows of a file, indexed by line number. The core parses, converts and checks them.

    Columns have clean names, perhaps with another unit (`speed_mph`), and hold text or numbers. Rows that share
    a sensor and a time are combined where there is a `lane` column. The other fields are one value, or one per row:
    why a row is `unreadable`, why its provider `flagged` it, and the seconds to add to its time.
    """

    table: pd.DataFrame
    unreadable: Array | str = ""
    flagged: Array | str = ""
    shift_s: Array | float = 0.0
    date_order: str | None = None  # where the file's own dates do not show it
    simulated: bool = False  # times are seconds from `time_origin`


class Format(Plugin):
    """Reads one kind of file. Raise `InputError` with the line and the cause: the core adds the file's name."""

    kind = "format"
    timezone: ClassVar[str | None] = None  # of its times, where the deployment names none
    split_by_quantity: ClassVar[bool] = False  # several files hold the columns of the same rows

    @abstractmethod
    def holds(self, file: InputFile) -> str | None:
        """None for a file of another format, judged by its start.

        Otherwise `NETWORK`, `SENSORS`, `MATRIX`, `ZONES`, or for a feed the name of the sensor plugin that suits it.
        `TABLE` offers to read the file if no other format does.
        """

    def sheets(self, file: InputFile, columns: Sequence[Column]) -> Iterator[Sheet]:
        """The rows of a feed, a table of sensors or a matrix, as a stream. `columns` are those wanted."""
        raise InputError("this format holds no table")

    def network(self, file: InputFile) -> Network:
        raise InputError("this is no road network: give a GMNS folder, a SUMO .net.xml or an OpenStreetMap XML file")

    def parts(self, file: InputFile) -> list[str]:
        """The values of the `sheet` key, where the file holds several things of equal standing."""
        return []
