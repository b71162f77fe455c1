"""A file to read: on disk, in an archive or posted, packed or not."""

from __future__ import annotations

import bz2
import codecs
import glob
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property, partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from roadfuse.core.files import FileConfig
from roadfuse.core.inputs import limits
from roadfuse.core.inputs.text import STRAY_BYTES, guessed_encoding, marked_encoding
from roadfuse.networks.errors import InputError, suggestion

BLOCK_BYTES = 4 << 20
HEAD_BYTES = 1 << 17
ZIP, OLD_EXCEL, PARQUET = _BINARY = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
_PACKINGS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError)
_BOMB = f"it unpacks to over {limits.EXPANSION} times its size, which no real data does"


class FileError(InputError):
    """An `InputError` that names its file already."""


class InputFile:
    """A file with its reading options, or a `folder` of `members`.

    It collects `notes` on what had to be assumed or left out, and what else was `understood`.

    `site_table` is the file that describes its sites, if any. `peers` are all the files of its source.
    """

    def __init__(
        self,
        name: str,
        opener: Callable[[], AbstractContextManager[IO[bytes]]],
        config: FileConfig,
        path: Path | None = None,
    ) -> None:
        self.name, self.config, self.path, self._opener = name, config, path, opener
        self.site_table: InputFile | None = None
        self.peers = [self]
        self.notes: dict[str, None] = {}
        self.understood: dict[str, None] = {}
        self.doubtful_encoding: str | None = None
        self.learnt: dict[str, Any] = {}  # so that each format that looks at the file need not work it out again

    @classmethod
    def at(cls, path: Path, config: FileConfig) -> InputFile:
        return cls(str(path), lambda: path.open("rb"), config, path)

    @classmethod
    def of(cls, name: str, data: bytes, config: FileConfig) -> InputFile:
        return cls(name, partial(io.BytesIO, data), config)

    @property
    def stem(self) -> str:
        """The name without its folder and its extensions."""
        return re.sub(r"(\.[A-Za-z]\w{1,6}){1,3}$", "", PurePosixPath(self.name.replace("\\", "/")).name) or "file"

    def note(self, text: str) -> None:
        self.notes[text] = None

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put the file's name before the errors met while reading it."""
        try:
            yield
        except FileError:
            raise
        except InputError as error:
            raise FileError(f"{self.name}: {error}") from None
        except _DAMAGE as error:
            cause = getattr(error, "strerror", None) or f"the file is damaged or cut short ({error})"
            raise FileError(f"{self.name}: {cause[0].lower()}{cause[1:]}") from None

    def blocks(self, size: int = BLOCK_BYTES) -> Iterator[bytes]:
        """The unpacked bytes."""
        if self.path and self.path.is_dir():
            return
        with self._opener() as raw:
            start = raw.read(8)
            raw.seek(0)
            stream = next((unpack(raw) for magic, unpack in _PACKINGS.items() if start.startswith(magic)), raw)
            unpacked = 0
            while block := stream.read(size):
                unpacked += len(block)
                packed = raw.tell() / getattr(raw, "expansion", 1)
                if unpacked > max(limits.EXPANSION_FREE_BYTES, limits.EXPANSION * packed):
                    raise InputError(_BOMB)
                yield block

    @cached_property
    def start(self) -> bytes:
        """The first bytes, unpacked."""
        return next(self.blocks(HEAD_BYTES), b"")

    @cached_property
    def head(self) -> str:
        """The first text. Empty for a binary file."""
        if self.start.startswith(_BINARY):
            return ""
        text = "".join(self._decoded(iter([self.start]), {}))
        return "" if text[:1000].count("\0") > 4 else text

    def text(self) -> Iterator[str]:
        """Pieces of the text, cut anywhere, with each line ending in a line feed alone."""
        return self._decoded(self.blocks(), self.notes)

    def lines(self) -> Iterator[str]:
        """Pieces of the text, cut at the ends of lines."""
        held = ""
        for piece in filter(None, self.text()):
            if len(piece) > 1 and (cut := held.rfind("\n")) >= 0:
                yield held[:cut]
                held = held[cut + 1 :]
            elif len(held) > limits.LINE_CHARACTERS:
                raise InputError(f"a line is longer than the limit of {limits.LINE_CHARACTERS:,} characters")
            held += piece
        if held:
            yield held

    def seekable(self) -> IO[bytes]:
        """The unpacked bytes, for a reader that cannot stream."""
        with self._opener() as raw:
            plain = raw.read(8) == self.start[:8]
        if plain and self.path:
            return self.path.open("rb")
        whole = io.BytesIO()
        for block in self.blocks():
            if whole.write(block) and whole.tell() > limits.WHOLE_FILE_BYTES:
                raise InputError(f"it unpacks to over the limit of {limits.WHOLE_FILE_BYTES >> 20} MB")
        whole.seek(0)
        return whole

    def archive(self) -> zipfile.ZipFile:
        """The zip file, within the limits. It closes when it is no longer used."""
        with self.seekable() as stream:
            size = stream.seek(0, io.SEEK_END)
            source = io.BytesIO(stream.getvalue()) if isinstance(stream, io.BytesIO) else str(self.path)
        try:
            archive = zipfile.ZipFile(source)
        except ValueError as error:
            raise zipfile.BadZipFile(error) from None
        entries = archive.infolist()
        if len(entries) > limits.ARCHIVE_MEMBERS:
            raise InputError(f"it holds more than the limit of {limits.ARCHIVE_MEMBERS:,} files")
        if any(entry.flag_bits & 1 for entry in entries):
            raise InputError("the archive is encrypted")
        if sum(entry.file_size for entry in entries) > max(limits.EXPANSION_FREE_BYTES, limits.EXPANSION * size):
            raise InputError(_BOMB)
        return archive

    def forget(self) -> None:
        """Free what was kept of the content: a source may have thousands of files."""
        self.learnt = {key: value for key, value in self.learnt.items() if key == "order"}
        for name in ("start", "head"):
            vars(self).pop(name, None)

    @cached_property
    def members(self) -> list[InputFile] | None:
        """The files of a folder or of a zip archive. None for any other file, and for a workbook."""
        if self.path and self.path.is_dir():
            paths = sorted(path for path in self.path.iterdir() if path.is_file() and not _hidden(path.name))
            return [InputFile.at(path, self.config) for path in paths]
        if next(self.blocks(len(ZIP)), b"") != ZIP:
            return None
        archive = self.archive()
        if {"[Content_Types].xml", "mimetype"} & set(names := sorted(archive.namelist())):
            return None
        names = [name for name in names if not name.endswith("/") and not any(map(_hidden, name.split("/")))]
        return [InputFile(f"{self.name}/{name}", partial(_member, archive, name), self.config) for name in names]

    def _decoded(self, blocks: Iterator[bytes], notes: dict[str, None]) -> Iterator[str]:
        marked = marked_encoding(self.start)
        encoding = marked if marked and marked.startswith("utf") else self.config.encoding or marked
        newlines, decoder = io.IncrementalNewlineDecoder(None, translate=True), None
        for block in blocks:
            if not encoding and not block.isascii():
                encoding, sure = guessed_encoding(block)
                self.doubtful_encoding = None if sure else encoding
                if encoding != "utf-8":
                    notes[f"the text is not UTF-8 and was read as {encoding}; `encoding` overrides that"] = None
            if encoding and not decoder:
                decoder = codecs.getincrementaldecoder(encoding)(STRAY_BYTES if "utf-8" in encoding else "replace")
            try:
                text = decoder.decode(block) if decoder else block.decode("ascii")
            except UnicodeError as error:
                raise InputError(f"the text is not {encoding}: {error}") from None
            yield newlines.decode(text).replace("\ufeff", "")
        yield newlines.decode("", final=True)


def find(folder: Path, pattern: str, config: FileConfig) -> list[InputFile]:
    """The files or folders that a path or a pattern names, in order of name."""
    if "\0" in pattern:
        raise InputError(f"{pattern!r} is not a path")
    path = folder / (Path(pattern).expanduser() if pattern.startswith("~/") else pattern)
    try:
        for exact in (path, folder / pattern.replace("\\", "/")):
            if exact.exists():
                return [InputFile.at(exact, config)]
        matches = sorted(glob.glob(pattern, root_dir=folder, recursive=True))  # noqa: PTH207 (it may be absolute)
        nearby = [each.name for each in path.parent.iterdir()] if path.parent.is_dir() else []
    except OSError as error:
        raise FileError(f"{path}: {str(error.strerror).lower()}") from None
    if not matches:
        raise FileError(f"{path}: no such file{suggestion(path.name, nearby)}")
    return [InputFile.at(folder / match, config) for match in matches]


def unpacked(files: list[InputFile]) -> list[InputFile]:
    """The files, with each folder or archive replaced by what it holds. Documents among those are left out."""
    found = []
    for file in files:
        with file.blamed():
            if file.members is None:
                found.append(file)
            elif members := [member for member in file.members if not is_document(member)]:
                found += members
            else:
                raise InputError("it holds no files")
    for file in found:
        file.peers = found
    return found


def is_document(file: InputFile) -> bool:
    return file.stem.lower() in ("readme", "license", "licence") or file.name.lower().endswith((".md", ".pdf", ".toml"))


def _hidden(name: str) -> bool:
    return name.startswith((".", "~$", "__MACOSX")) or name.lower() in ("thumbs.db", "desktop.ini")


def _member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    entry, member = archive.getinfo(name), archive.open(name)
    member.expansion = max(entry.file_size / max(entry.compress_size, 1), 1)  # type: ignore[attr-defined]
    return member
