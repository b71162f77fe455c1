"""Write a first deployment for a folder of files."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import tomli_w

from roadfuse.core.contracts.format import MATRIX, NETWORK, SENSORS
from roadfuse.core.files import FileConfig
from roadfuse.core.inputs.file import InputFile
from roadfuse.core.inputs.reader import Inputs
from roadfuse.core.inputs.text import shared_start
from roadfuse.files.survey import Found, Survey, bare_inputs, survey
from roadfuse.networks.errors import InputError

_TRIAL_DURATION_S = 3600


def draft(folder: Path, target: Path, timezone: str | None = None) -> list[str]:
    """Write the deployment, and return what its author should look at. What cannot be read yet is commented out."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    if target.exists():
        raise InputError(f"{target}: this file exists; remove it, or choose another with --out")
    found = survey(bare_inputs(folder, timezone), [InputFile.at(folder, FileConfig())])
    if not found.holding(NETWORK):
        raise InputError(
            f"{folder}: no network is here: add a GMNS folder, a SUMO .net.xml or an OpenStreetMap XML file"
        )
    zones = [each.plugin.timezone for each in found.found if each.plugin.timezone not in (None, "UTC")]
    writer = _Draft(found, target.parent, timezone or next(iter(zones), None))
    text = "\n".join(writer.sections(folder.resolve().name or "deployment"))
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_text(text, encoding="utf-8")
    return [*writer.remarks, *(f"skipped {why}" for why in found.skipped)]


class _Draft:
    def __init__(self, found: Survey, home: Path, timezone: str | None) -> None:
        self.found, self.home, self.timezone = found, home, timezone
        self.inputs: Inputs = bare_inputs(Path(), timezone)
        self.remarks: list[str] = []

    def sections(self, name: str) -> Iterator[str]:
        network, sensors = self._one(NETWORK), self._one(SENSORS)
        sources, od = list(self._sources(sensors)), list(self._od())
        if self.inputs.assumed_utc:
            self.remarks.append("some times have no offset: set `timezone`, which is UTC for now")
        yield tomli_w.dumps({"name": name, "timezone": self.timezone or "UTC"})
        if network:
            yield _table("[network]", self._keys([network]))
        if sensors:
            yield _table("[sensors]", self._keys([sensors]))
        yield from sources
        yield "[state]\ninterval_s = 60\n"
        yield from od

    def _one(self, kind: str) -> Found | None:
        candidates = self.found.holding(kind)
        self.remarks += [f"{each.file.name} was not used: only one file can give the {kind}" for each in candidates[1:]]
        return next(iter(candidates), None)

    def _keys(self, group: Sequence[Found], sensors: Found | None = None) -> dict[str, Any]:
        keys = {"path": self._path([each.file for each in group])}
        if (
            (table := self.found.site_table(group[0]))
            and group[0].holds != SENSORS
            and not (sensors and table is sensors.file)
        ):
            keys["site_table"] = self._path([table])
        return keys

    def _path(self, files: Sequence[InputFile]) -> str:
        """A member of an archive is named by its archive."""
        paths = [file.path or next(each for each in Path(file.name).parents if each.is_file()) for file in files]
        names = sorted({Path(os.path.relpath(path, self.home)).as_posix() for path in paths})
        if len(names) == 1:
            return names[0]
        # The digits that today's files share need not be those of tomorrow's.
        start = re.sub(r"[\d_.-]*\d[_.-]?$", "", shared_start(names))
        end = shared_start([name[::-1] for name in names])[::-1].lstrip("0123456789")
        patterns = (f"{glob.escape(each)}*{glob.escape(end)}" for each in (start, shared_start(names)))
        return next((each for each in patterns if sorted(glob.glob(each, root_dir=self.home)) == names), "")  # noqa: PTH207

    def _sources(self, sensors: Found | None) -> Iterator[str]:
        series: dict[object, list[Found]] = {}
        for each in (each for each in self.found.found if each.is_feed):
            dated = (
                ""
                if each.plugin.split_by_quantity or not each.file.path
                else re.sub(r"\d[\d_-]{3,}", "*", each.file.stem)
            )
            series.setdefault((Path(each.file.name).parent, each.format, each.holds, dated), []).append(each)
        groups = [
            part
            for group in series.values()
            for part in ([group] if self._keys(group)["path"] else [[each] for each in group])
        ]
        names: list[str] = []
        for group in groups:
            stem = shared_start([each.file.stem for each in group])
            stem = (re.sub(r"[\W\d_]+$", "", stem) if len(group) > 1 else stem).replace(".", "-") or group[0].holds
            names.append(name := f"{stem}-{len(names) + 1}" if stem in names else stem)
            keys = {"name": name, "sensor": group[0].holds, **self._keys(group, sensors)}
            try:
                yield _table("[[sources]]", keys | self._tried(group[0]))
            except InputError as error:
                yield self._commented(_table("[[sources]]", keys), error)

    def _tried(self, found: Found) -> dict[str, Any]:
        """The further keys that the file needs. A missing duration is the usual step between a sensor's rows."""
        found.file.site_table = self.found.site_table(found)
        try:
            list(islice(self.inputs.chunks(found.holds, [found.file]), 2))
        except InputError as error:
            if "no column duration_s" not in str(error):
                raise
            found.file.config = FileConfig(defaults={"duration_s": str(_TRIAL_DURATION_S)})
            table = next(self.inputs.chunks(found.holds, [found.file]))[1].table
            steps_s = table.sort_values("time").groupby("sensor_id").time.diff()
            for duration_s in steps_s[steps_s > 0].mode().head(1):
                self.remarks.append(
                    f"{found.file.name} gives no durations: by the steps between its rows they are {duration_s:g} s"
                )
                return {"defaults": {"duration_s": duration_s}}
            raise
        return {}

    def _od(self) -> Iterator[str]:
        if matrix := self._one(MATRIX):
            path = self._path([matrix.file])
            try:
                self.inputs.matrix(FileConfig(path=str(self.home / path)))
                yield _table("[od]", {"historic": path})
            except InputError as error:
                yield self._commented(_table("[od.historic]", {"path": path}), error)

    def _commented(self, table: str, error: InputError) -> str:
        self.remarks.append(f"commented out: {error}")
        return "".join(f"# {''.join(filter(str.isprintable, line))}\n" for line in [str(error), *table.splitlines()])


def _table(heading: str, keys: dict[str, Any]) -> str:
    flat = {key: value for key, value in keys.items() if not isinstance(value, dict)}
    dotted = "".join(f"{key}.{tomli_w.dumps(value)}" for key, value in keys.items() if key not in flat)
    return f"{heading}\n{tomli_w.dumps(flat)}{dotted}"
