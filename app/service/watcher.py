"""Rows from files that appear or change."""

from __future__ import annotations

import glob
import logging
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from roadfuse.db import live
from roadfuse.db.live import LeaseTakenError
from roadfuse.db.store import StoreUnavailableError
from roadfuse.networks.errors import InputError, suggestion
from roadfuse.service.intake import Intake, Parcel

log = logging.getLogger(__name__)

POLL_S = 1.0  # a file is read once it has stood unchanged for this long
MOST_BYTES_AT_ONCE = 32_000_000
_UNFINISHED = (".tmp", ".part", ".partial", ".filepart", ".crdownload", "~")


class File(NamedTuple):
    changed_ns: int
    path: Path
    size: int
    source: str

    @property
    def origin(self) -> str:
        return f"{self.path.name!a}, {self.size} bytes, changed {self.changed_ns}"


class Watcher(threading.Thread):
    """Files are never moved or deleted. The journal says which have been read, also across restarts."""

    def __init__(self, intake: Intake, stopping: threading.Event) -> None:
        super().__init__(name="watcher", daemon=True)
        self.intake, self.live, self.stopping = intake, intake.run, stopping
        self.paths = {}
        for name in self.live.deployment.serve.watch:
            if name not in intake.configs:
                raise InputError(f"serve.watch: no source is named {name!r}{suggestion(name, intake.configs)}")
            if not (path := intake.configs[name].path):
                raise InputError(f"serve.watch: source {name!r} has no path to watch")
            self.paths[name] = path
        with self.live.store.reading() as connection:
            self._done = live.origins(connection, self.live.id) if self.paths else set()

    def run(self) -> None:
        before: set[File] = set()
        while self.paths and not self.stopping.wait(POLL_S):
            now = set(self._files())
            self._done &= {self._key(file) for file in now}
            with suppress(StoreUnavailableError, LeaseTakenError):  # the next look tries again
                self._take(sorted(file for file in now & before if self._key(file) not in self._done))
            before = now

    def _key(self, file: File) -> tuple[int, str]:
        return self.live.sources[file.source].id, file.origin

    def _files(self) -> Iterator[File]:
        folder = self.live.setup.path.parent
        for name, text in self.paths.items():
            pattern = glob.escape(text) if (folder / text).exists() else text
            for match in glob.glob(f"{pattern}/*" if (folder / text).is_dir() else pattern, root_dir=folder):  # noqa: PTH207
                with suppress(OSError):
                    path = (folder / match).absolute()
                    if path.is_file() and not match.endswith(_UNFINISHED) and (status := path.stat()).st_size:
                        yield File(status.st_mtime_ns, path, status.st_size, name)

    def _take(self, files: list[File]) -> None:
        taken, parcels, size = [], [], 0
        for file in files:
            taken.append(file)
            parcels += self._read(file)
            if (size := size + file.size) > MOST_BYTES_AT_ONCE:
                break
        if parcels:
            self.intake.commit(parcels)
        self._done.update(map(self._key, taken))
        for note in (note for parcel in parcels for note in parcel.receipt.notes):
            log.warning(note)

    def _read(self, file: File) -> list[Parcel]:
        config = self.intake.configs[file.source].model_copy(update={"path": str(file.path)})
        try:
            return [self.intake.read(file.source, self.live.setup.inputs.feed(config), file.origin)]
        except Exception as error:  # one bad file stops nothing
            self.intake.refuse(
                file.source,
                error if isinstance(error, InputError) else InputError(f"{file.path}: {type(error).__name__}"),
            )
            return []
