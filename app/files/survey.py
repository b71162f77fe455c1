"""Tell what each of a heap of files is."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from roadfuse.core.config import Deployment
from roadfuse.core.contracts.format import MATRIX, NETWORK, SENSORS, TABLE, ZONES, Format
from roadfuse.core.contracts.sensor import Column
from roadfuse.core.files import FileConfig
from roadfuse.core.inputs import sites
from roadfuse.core.inputs.columns import match
from roadfuse.core.inputs.file import InputFile, is_document
from roadfuse.core.inputs.reader import MATRIX_COLUMNS, Inputs
from roadfuse.core.registry import Registry
from roadfuse.core.settings import validated
from roadfuse.networks.errors import InputError
from roadfuse.plugins.formats.gmns import table_name

_COMMONEST = ("loop", "bluetooth")  # among sensors that take the same columns


@dataclass(frozen=True)
class Found:
    """`holds` is as `Format.holds` gives it, but never `TABLE`."""

    file: InputFile
    format: str
    plugin: Format
    holds: str

    @property
    def is_feed(self) -> bool:
        return self.holds not in (NETWORK, SENSORS, MATRIX, ZONES)


@dataclass(frozen=True)
class Survey:
    found: list[Found]
    skipped: list[str]  # why, for each file in a folder that is none of ours

    def holding(self, kind: str) -> list[Found]:
        return [each for each in self.found if each.holds == kind]

    def site_table(self, of: Found) -> InputFile | None:
        """The file that describes a feed's sites, or a network's zones."""
        kind = ZONES if of.holds == NETWORK else SENSORS
        return next((each.file for each in self.holding(kind) if each.format == of.format != TABLE), None)


def bare_inputs(folder: Path, timezone: str | None, plugins: object = None) -> Inputs:
    """For files that no deployment names yet."""
    values = {"name": "files", "network": {}, "state": {}, "plugins": plugins or {}}
    return Inputs(validated(Deployment, values | ({"timezone": timezone} if timezone else {})), folder, Registry())


def survey(inputs: Inputs, files: Sequence[InputFile], sensor: str | None = None) -> Survey:
    """Folders and archives are searched. A file that is named outright must be recognised."""
    result = Survey([], [])
    networks = {file.path.parent: file.config for file in files if file.path and table_name(file) == "link"}
    for folder, config in networks.items():
        if inputs.recognise(whole := InputFile.at(folder, config))[2] == NETWORK:
            result.found.append(_identified(inputs, whole, sensor))
    for file in files:
        beside_network = file.path is not None and file.path.parent in networks
        if not (beside_network and table_name(file)):
            _look(inputs, file, sensor, result, required=not beside_network)
    return result


def _look(
    inputs: Inputs, file: InputFile, sensor: str | None, result: Survey, *, required: bool, depth: int = 0
) -> None:
    try:
        with file.blamed():
            if file.members is None:
                result.found.append(_identified(inputs, file, sensor))
                return file.forget()
            if depth > 8:
                raise InputError("folders or archives are nested more than 8 deep")
            if is_network := {"node", "link"} <= set(map(table_name, file.members)):
                result.found.append(_identified(inputs, file, sensor))
            inside = [each for each in file.members if not is_document(each) and not (is_network and table_name(each))]
            inside += [InputFile.at(path, file.config) for path in _input_folders(file.path)]
    except InputError as error:
        if required:
            raise
        return result.skipped.append(str(error))
    for member in inside:
        _look(inputs, member, sensor, result, required=False, depth=depth + 1)
    return None


def _input_folders(folder: Path | None) -> Iterator[Path]:
    """Not those with a run's results, or with the truth to score them by."""
    for path in sorted(folder.iterdir()) if folder and folder.is_dir() else ():
        hidden = path.name.startswith((".", "__")) or path.name == "truth" or path.is_symlink()
        if path.is_dir() and not hidden and not (path / "run.json").exists():
            yield path


def _identified(inputs: Inputs, file: InputFile, sensor: str | None) -> Found:
    name, plugin, holds = inputs.recognise(file)
    found = Found(file, name, plugin, holds or TABLE)
    if sensor and found.is_feed:
        return Found(file, name, plugin, sensor)
    return Found(file, name, plugin, _kind_of_table(inputs.registry, found)) if found.holds == TABLE else found


def _kind_of_table(registry: Registry, found: Found) -> str:
    """The kind whose columns the table has most of. A kind's name in the file's name settles a tie."""
    kinds: dict[str, tuple[Sequence[Column], Sequence[Sequence[str]]]] = {
        SENSORS: (sites.COLUMNS, sites.NEEDS),
        MATRIX: (MATRIX_COLUMNS, [["trips"]]),
    }
    for name in registry.names("sensor"):
        try:
            kinds[name] = registry.get("sensor", name).columns, registry.get("sensor", name).needs
        except InputError:
            continue
    file, every = found.file, {column.name: column for columns, _ in kinds.values() for column in columns}
    first = next(found.plugin.sheets(file, list(every.values())), None)
    header = [str(name) for name in first.table.columns] if first else []

    def fit(kind: str) -> tuple[int, ...]:
        columns, needs = kinds[kind]
        config = FileConfig(columns=file.config.columns)
        present = match(header, columns, config).keys() | (
            file.config.defaults.keys() & {each.name for each in columns}
        )
        lacking = sum(each.required and each.name not in present for each in columns)
        lacking += bool(needs) and not any(present >= set(group) for group in needs)
        return len(present) - lacking, -lacking, kind in file.stem.lower(), -len(columns), kind in _COMMONEST

    if fit(best := max(kinds, key=fit))[0] < 2:
        raise InputError("its columns are not those of a feed, a table of sensors or a matrix")
    return best
