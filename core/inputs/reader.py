"""Everything that a deployment reads, in the clean form."""

from __future__ import annotations

import io
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from zoneinfo import ZoneInfo

import pandas as pd

from roadfuse.core.config import Deployment, SourceConfig
from roadfuse.core.contracts.format import MATRIX, NETWORK, SENSORS, TABLE, ZONES, Format
from roadfuse.core.contracts.sensor import Column
from roadfuse.core.files import FileConfig
from roadfuse.core.inputs import sites
from roadfuse.core.inputs.cleaning import Chunk
from roadfuse.core.inputs.feeds import IMPUTED, FeedReader, SpanGuard
from roadfuse.core.inputs.file import FileError, InputFile, find, unpacked
from roadfuse.core.inputs.records import strict_table, whole_ids
from roadfuse.core.inputs.times import Clock
from roadfuse.core.registry import Registry
from roadfuse.networks.errors import InputError
from roadfuse.networks.network import Network

__all__ = ["Chunk", "Inputs"]

log = logging.getLogger(__name__)

MATRIX_COLUMNS = (
    Column("origin", "text", required=True),
    Column("destination", "text", required=True),
    Column("time", "time"),
    Column("duration_s", low=1e-3),
    Column("trips", low=0),
)
_DESCRIPTIONS = {NETWORK: "a network", SENSORS: "a table of sensors", MATRIX: "a matrix", ZONES: "a list of zones"}


class Inputs:
    """A deployment's files. `folder` is where its paths start.

    `notes` gathers, by file, what was understood or assumed of the sensors and the matrices read so far.
    """

    def __init__(self, deployment: Deployment, folder: str | Path, registry: Registry) -> None:
        self.deployment, self.folder, self.registry = deployment, Path(folder), registry
        self.notes: dict[str, list[str]] = {}
        self.assumed_utc = False  # a time had no offset, and nothing named its zone
        self._site_tables: dict[str, InputFile] = {}
        self._broken: set[str] = set()  # formats that have been warned of

    def network(self, file: InputFile | None = None) -> Network:
        """The deployment's network, or that of another file."""
        file, *others = [file] if file else self._find(self.deployment.network, "network")
        with file.blamed():
            if others:
                raise InputError("network.path must name one file or folder")
            file.site_table = self._site_table(file.config.site_table) or file.site_table
            return self.recognise(file)[1].network(file)

    def sensors(self, network: Network) -> pd.DataFrame:
        """`sensor_id`, `link_id` and `offset_m`. A sensor that cannot be placed is left out, with a warning."""
        config = self.deployment.sensors
        files = unpacked(self._find(config, "sensors")) if config else []
        tables = [(file, self.site_list(file)) for file in files]
        placed = sites.placed(tables, network)
        for file in files:
            self.notes[file.name] = [*file.understood, *file.notes]
            for note in file.notes:
                if sites.LEFT_OUT in note:
                    log.warning("%s: %s", file.name, note)
        return placed

    def feed(self, source: SourceConfig) -> Iterator[Chunk]:
        """The source's rows, as a stream. A source that names no file has none."""
        if not (source.path or source.query):
            return iter(())
        return self._guarded(source, unpacked(self._find(source, f"sources.{source.name}")))

    def batch(self, source: SourceConfig, data: bytes, name: str) -> Chunk:
        """The rows of a posted body or a dropped file, read with the source's options."""
        file = InputFile.of(name, data, source.model_copy(update={"query": None}))
        chunks = list(self._guarded(source, unpacked([file])))
        if len(chunks) == 1:
            return chunks[0]
        tables = (
            pd.concat(each, ignore_index=True) for each in zip(*((c.table, c.set_aside) for c in chunks), strict=True)
        )
        return Chunk(next(tables), next(tables), tuple(dict.fromkeys(note for chunk in chunks for note in chunk.notes)))

    def matrix(self, config: FileConfig) -> pd.DataFrame:
        """`origin`, `destination`, `time`, `duration_s` and `trips`."""
        tables = []
        for file in unpacked(self._find(config, "matrix")):
            tables.append(table := self.trips(file))
            if table[["time", "duration_s"]].isna().any(axis=None):
                raise FileError(
                    f"{file.name}: the matrix does not say what period it covers; give it with "
                    "defaults = { time = 2024-03-12T07:00:00, duration_s = 3600 }"
                )
            self.notes[file.name] = [*file.understood, *file.notes]
        return pd.concat(tables, ignore_index=True)

    def recognise(self, file: InputFile) -> tuple[str, Format, str | None]:
        """The file's format, by name and as a plugin, and what it holds."""
        if name := file.config.format:
            plugin = self._format(name)
            return name, plugin, plugin.holds(file)
        offers = [(name, plugin, self._holds(name, file)) for name, plugin in self._formats.items()]
        if offers := [offer for offer in offers if offer[2]]:
            return min(offers, key=lambda offer: offer[2] == TABLE)
        if file.members is not None:
            raise InputError("it holds no network: GMNS needs node.csv and link.csv")
        if file.start.startswith(b"SQLite format"):
            raise InputError("this is a database; set `query` to say what to read from it")
        empty = not file.start.strip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")
        raise InputError("the file is empty" if empty else f"not in a known format ({', '.join(self._formats)})")

    def chunks(
        self, sensor: str, files: Sequence[InputFile], keep_imputed: bool = False
    ) -> Iterator[tuple[InputFile, Chunk]]:
        """The rows of a feed's files, indexed by line."""
        kind, split = self.registry.get("sensor", sensor), []
        for file in files:
            with file.blamed():
                plugin = self._table_format(file, None)
                file.site_table = self._site_table(file.config.site_table, self.deployment.sensors) or file.site_table
                clock = self._clock(file, plugin)
                reader = FeedReader(file, kind.columns, kind.needs, clock, keep_imputed)
                for chunk in reader.chunks(plugin.sheets(file, kind.columns)):
                    self.assumed_utc |= clock.saw_local and self.zone(file, plugin) is None
                    if plugin.split_by_quantity:
                        split.append((file, chunk))
                    else:
                        yield file, chunk
            file.forget()
        if split:
            yield split[0][0], _side_by_side([chunk for _, chunk in split])

    def site_list(self, file: InputFile) -> pd.DataFrame:
        """A table of sensors as it stands, indexed by line: placed by link or by longitude and latitude."""
        with file.blamed():
            sheets = self._table_format(file, SENSORS).sheets(file, sites.COLUMNS)
            return strict_table(file, sheets, sites.COLUMNS, sites.NEEDS)

    def trips(self, file: InputFile) -> pd.DataFrame:
        """A matrix as it stands. Its times are missing where it has none."""
        with file.blamed():
            plugin = self._table_format(file, MATRIX)
            clock = self._clock(file, plugin)
            table = strict_table(file, plugin.sheets(file, MATRIX_COLUMNS), MATRIX_COLUMNS, [["trips"]], clock)
            self.assumed_utc |= clock.saw_local and self.zone(file, plugin) is None
        if (blank := table.trips.isna()).any():
            file.note(f"{blank.sum():,} rows give no number of trips and were not read")
        return table.assign(origin=whole_ids(table.origin), destination=whole_ids(table.destination))[~blank]

    def zone(self, file: InputFile, plugin: Format) -> str | None:
        """The zone of the file's times that have no offset, if anything names one."""
        stated = self.deployment.timezone if "timezone" in self.deployment.model_fields_set else None
        return file.config.timezone or stated or plugin.timezone

    def _guarded(self, source: SourceConfig, files: list[InputFile]) -> Iterator[Chunk]:
        guard, told = SpanGuard(), set[str]()
        for file, chunk in self.chunks(source.sensor, files):
            if not (self.deployment.start and self.deployment.end):
                guard.add(file, chunk.table)
            notes = tuple(note for note in chunk.notes if note not in told)
            told.update(notes)
            yield Chunk(
                chunk.table.reset_index(drop=True), chunk.set_aside.reset_index(drop=True), notes, chunk.understood
            )
        guard.check()

    @cached_property
    def _formats(self) -> dict[str, Format]:
        formats = {}
        for name in self.registry.names("format"):
            with self._sparing(name):
                formats[name] = self._format(name)
        return formats

    def _holds(self, name: str, file: InputFile) -> str | None:
        with self._sparing(name):
            return self._formats[name].holds(file)
        return None

    @contextmanager
    def _sparing(self, name: str) -> Iterator[None]:
        """A broken outside format is an error only for a file that names it."""
        try:
            yield
        except Exception as error:
            if self.registry.entries["format"][name].built_in:
                raise
            if name not in self._broken:
                self._broken.add(name)
                log.warning("format plugin %r was passed over: %s", name, error)

    def _format(self, name: str) -> Format:
        plugin: Format = self.registry.create(
            "format", name, settings=self.deployment.plugins.get("format", {}).get(name)
        )
        return plugin

    def _table_format(self, file: InputFile, wanted: str | None) -> Format:
        """The file's format, if it holds the `wanted` kind of table. None stands for a feed."""
        name, plugin, holds = self.recognise(file)
        if holds not in (None, TABLE) and (holds if holds in _DESCRIPTIONS else None) != wanted:
            found, expected = (_DESCRIPTIONS.get(str(kind), "a feed") for kind in (holds, wanted))
            raise InputError(f"this is {found} in the {name} format, but {expected} is needed here")
        if holds != TABLE:
            file.understood[f"its format is {name}"] = None
        return plugin

    def _find(self, config: FileConfig, key: str) -> list[InputFile]:
        if config.query and config.url and config.url.startswith("sqlite:///"):
            return find(self.folder, config.url.removeprefix("sqlite:///"), config)
        if config.query and config.url:
            return [InputFile(key, io.BytesIO, config)]
        if not config.path:
            raise InputError(f"{key}.path: this key is required")
        return find(self.folder, config.path, config)

    def _site_table(self, path: str | None, fallback: FileConfig | None = None) -> InputFile | None:
        if path is None and not (fallback and fallback.path and not fallback.query):
            return None
        key = path or str(fallback and fallback.path)
        if key not in self._site_tables:  # kept, with what its format has learnt of it, for the next batch
            self._site_tables[key] = unpacked(find(self.folder, key, FileConfig()))[0]
        return self._site_tables[key]

    def _clock(self, file: InputFile, plugin: Format) -> Clock:
        zone = self.zone(file, plugin) or "UTC"
        if plugin.timezone not in (None, "UTC", zone):
            file.note(f"its times are read in {zone}, though this format's are usually in {plugin.timezone}")
        origin = file.config.time_origin or self.deployment.start or datetime(1970, 1, 1)
        return Clock(file, zone, origin.replace(tzinfo=origin.tzinfo or ZoneInfo(zone)).timestamp())


def _side_by_side(chunks: list[Chunk]) -> Chunk:
    """Join rows that hold different quantities of the same sensor and interval."""
    table = pd.concat(chunk.table for chunk in chunks)
    keys = [name for name in ("sensor_id", "time", "duration_s") if name in table]
    # The first value of each column stands, and a row is imputed if it is so in any file.
    ordered = table.sort_values(IMPUTED, ascending=False, kind="stable") if IMPUTED in table else table
    joined = ordered.assign(_line=ordered.index).groupby(keys, as_index=False).first().set_index("_line")
    notes = tuple(dict.fromkeys(note for chunk in chunks for note in chunk.notes))
    set_aside = pd.concat(chunk.set_aside for chunk in chunks)
    return replace(chunks[0], table=joined[table.columns].astype(table.dtypes), set_aside=set_aside, notes=notes)
