"""Any readable feed, network, table of sensors or matrix, to the clean form."""

from __future__ import annotations

import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from roadfuse.core.contracts.format import MATRIX, NETWORK, SENSORS
from roadfuse.core.files import FileConfig
from roadfuse.core.inputs import sites
from roadfuse.core.inputs.deployment import nested
from roadfuse.core.inputs.file import find
from roadfuse.core.inputs.text import shared_start
from roadfuse.core.settings import validated
from roadfuse.files.account import Account, counted
from roadfuse.files.survey import Found, bare_inputs, survey
from roadfuse.files.writing import iso_times, write_csv, write_gmns
from roadfuse.networks.errors import InputError
from roadfuse.networks.network import Network


def convert(
    paths: Sequence[Path],
    out: Path,
    timezone: str | None = None,
    sensor: str | None = None,
    options: Mapping[str, Any] | None = None,
) -> list[str]:
    """Write the files' clean forms into `out`, all or none, and say what was done.

    `options` are the keys of a file in a deployment, and `plugins.format.*`. `sensor` is the plugin of the feeds.
    """
    with tempfile.TemporaryDirectory() as scratch:
        report = list(_Conversion(paths, Path(scratch), timezone, sensor, nested(options or {})).run())
        written = {out / path.relative_to(scratch): path for path in Path(scratch).rglob("*.csv")}
        given = [path.resolve() for path in paths]
        for target in written:
            if target.exists() and not {target.resolve(), *target.resolve().parents[:2]}.isdisjoint(given):
                raise InputError(f"{target}: this would overwrite the input; choose another --out")
        for target, path in written.items():
            try:
                target.parent.mkdir(parents=True, exist_ok=True)
            except (FileExistsError, NotADirectoryError):
                raise InputError(f"--out {out}: this is a file, not a folder") from None
            shutil.move(path, target)
    return report


class _Conversion:
    def __init__(
        self, paths: Sequence[Path], out: Path, timezone: str | None, sensor: str | None, options: dict[str, Any]
    ) -> None:
        self.inputs, self.out = bare_inputs(Path(), timezone, options.pop("plugins", None)), out
        config = validated(FileConfig, options)
        files = [file for path in paths for file in find(Path(), str(path), config)]
        self.survey = survey(self.inputs, files, sensor)
        self._names: set[str] = set()

    def run(self) -> Iterator[str]:
        networks = []
        for found in self.survey.holding(NETWORK):
            networks.append(network := self._network(found))
            name = self._name("network" if len(self.survey.holding(NETWORK)) == 1 else found.file.stem)
            write_gmns(network, self.out / name, found.file.stem)
            size = f"{counted(len(network.links), 'link')}, {network.length_m.sum() / 1000:,.3f} km"
            yield from _entry(found, f"{name}/", size, network.notes)
        for found in self.survey.holding(SENSORS):
            yield from self._sensors(found, networks[0] if len(networks) == 1 else None)
        feeds: dict[object, list[Found]] = {}
        for number, found in enumerate(each for each in self.survey.found if each.is_feed):
            feeds.setdefault(found.format if found.plugin.split_by_quantity else number, []).append(found)
        for group in feeds.values():
            yield from self._feed(group)
        for found in self.survey.holding(MATRIX):
            yield from self._matrices(found)
        if not self._names:
            zones = "zones are converted together with their network" if self.survey.found else "no files were found"
            raise InputError(next(iter(self.survey.skipped), f"nothing to convert: {zones}"))
        yield from (f"skipped {why}" for why in self.survey.skipped)

    def _name(self, stem: str) -> str:
        stem = re.sub(r"[^\w .,()+-]", "_", stem).lstrip(".")[:100] or "file"
        names = (stem if number == 1 else f"{stem}-{number}" for number in range(1, len(self._names) + 2))
        name = next(name for name in names if name.lower() not in self._names)
        self._names.add(name.lower())
        return name

    def _network(self, found: Found) -> Network:
        found.file.site_table = self.survey.site_table(found)
        return self.inputs.network(found.file)

    def _sensors(self, found: Found, network: Network | None) -> Iterator[str]:
        table = self.inputs.site_list(found.file)
        if network:
            table = sites.placed([(found.file, table)], network)
        given = (table.notna() & (table != "")).any() & ((table != 0).any() | (table.columns != "from_end_m"))
        name = self._name("sensors" if len(self.survey.holding(SENSORS)) == 1 else found.file.stem)
        write_csv(table.loc[:, given] if len(table) else table[sites.PLACED], self.out / f"{name}.csv")
        yield from _entry(
            found, f"{name}.csv", counted(len(table), "sensor"), [*found.file.understood, *found.file.notes]
        )

    def _feed(self, group: list[Found]) -> Iterator[str]:
        first, account = group[0], Account()
        for found in group:
            found.file.site_table = self.survey.site_table(found)
        stem = shared_start([found.file.stem for found in group]).rstrip("_- ")
        name, kind = f"{self._name(stem or first.format)}.csv", self.inputs.registry.get("sensor", first.holds)
        self.inputs.assumed_utc = False
        with (self.out / name).open("w", encoding="utf-8", newline="") as stream:
            for number, (_, chunk) in enumerate(
                self.inputs.chunks(first.holds, [found.file for found in group], keep_imputed=True)
            ):
                account.add(chunk)
                times = [column.name for column in kind.columns if column.type == "time"]
                write_csv(self._with_iso_times(chunk.table, times, first), stream, header=not number)
        remarks = [*account.remarks(), *self._zone_remarks()]
        yield from _entry(
            first, name, f'{counted(account.rows, "row")} for sensor = "{first.holds}"', remarks, len(group)
        )

    def _matrices(self, found: Found) -> Iterator[str]:
        file = found.file
        with file.blamed():
            parts = [] if file.config.sheet else found.plugin.parts(file)
        for part in parts if len(parts) > 1 else [file.config.sheet]:
            file.config, self.inputs.assumed_utc = file.config.model_copy(update={"sheet": part}), False
            table, name = self.inputs.trips(file), self._name(f"{file.stem}-{part}" if len(parts) > 1 else file.stem)
            write_csv(self._with_iso_times(table, ["time"], found), self.out / f"{name}.csv")
            remarks = [*file.understood, *file.notes, *self._zone_remarks()]
            if table.time.isna().any():
                remarks.append("it has no period: give one with --set defaults.time=... --set defaults.duration_s=...")
            yield from _entry(
                found, f"{name}.csv", f"{counted(len(table), 'row')}, {table.trips.sum():,.2f} trips", remarks
            )

    def _with_iso_times(self, table: pd.DataFrame, columns: Sequence[str], found: Found) -> pd.DataFrame:
        zone = None if self.inputs.assumed_utc else self.inputs.zone(found.file, found.plugin) or "UTC"
        return table.assign(**{name: iso_times(table[name].to_numpy(), zone) for name in columns})

    def _zone_remarks(self) -> list[str]:
        return ["its times have no zone and were written without one; --timezone gives it"] * self.inputs.assumed_utc


def _entry(found: Found, target: str, size: str, remarks: Iterable[str], files: int = 1) -> Iterator[str]:
    others = f" and {counted(files - 1, 'other file')}" * (files > 1)
    yield f"{found.file.name}{others} -> {target}: {size}"
    yield from (f"  {remark}" for remark in remarks)
