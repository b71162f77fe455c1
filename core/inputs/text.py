"""Bytes to text, whatever the encoding."""

from __future__ import annotations

import codecs
import re
from collections.abc import Sequence
from itertools import takewhile
from typing import Any, NamedTuple

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DECLARED = re.compile(rb"\s*<\?xml[^>]{0,200}encoding=[\"']([\w.-]+)")
_FOREIGN_WORD = re.compile(rb"[A-Za-z]{0,40}[\x80-\xff][\x40-\x7b\x80-\xff]{0,200}")
_SAMPLE_WORDS = 2000

# What a word with letters beyond ASCII looks like when it is read in the right code page.
_LATIN = r"[A-Za-z_@\[\]^`{\\]"
_SIGNS = "[°²³µ§€£ºª·\xa0\u2013\u2014\u2018\u2019\u201c\u201d]"
_SCRIPTS = {
    "cp1252": rf"(?=.*[A-Za-z]|.{{1,2}}$)(?:{_LATIN}|(?:[À-ÿŒœŠšŽž]{{1,2}}|{_SIGNS})(?![^\x00-\x7f]))+",
    "cp1251": rf"(?:{_LATIN}|(?<![A-Za-zЀ-џ])(?:[Ѐ-Я]?[а-џґ]+|[Ѐ-Я]+|№)(?![A-Za-zЀ-џ]))+",  # noqa: RUF001
    "cp932": rf"(?:{_LATIN}|[、-ヿ一-鿿])*[ぁ-ヿ](?:{_LATIN}|[、-ヿ一-鿿])*",
    "euc_kr": rf"(?:{_LATIN}|[가-힣])+",
    "gb2312": rf"(?:{_LATIN}|[一-鿿])+",
}
_SUPERSETS = {"euc_kr": "cp949", "gb2312": "gb18030"}

STRAY_BYTES = "roadfuse-stray-bytes"  # an error handler: a letter pasted into UTF-8 text from a Windows file


def _as_windows_text(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(STRAY_BYTES, _as_windows_text)


class Guess(NamedTuple):
    encoding: str
    sure: bool


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a file's first bytes declare or betray."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    sample = start[:200]
    for zeros, others, encoding in ((sample[1::2], sample[::2], "utf-16-le"), (sample[::2], sample[1::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and 0 not in others:
            return encoding
    if declared := _DECLARED.match(start):
        try:
            name = codecs.lookup(declared[1].decode()).name
            # An editor that saves the file again leaves its declaration as it was.
            return name if b"<?xml".decode(name) == "<?xml" and not name.startswith("utf") else None
        except (LookupError, ValueError):
            return None
    return None


def guessed_encoding(block: bytes) -> Guess:
    """The encoding of unmarked bytes that are not all ASCII."""
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(block)
    broken = text.count("\ufffd")
    if 2 * broken <= len(text) - len(text.encode("ascii", "ignore")) - broken:
        return Guess("utf-8", True)
    words = {match[0] for match, _ in zip(_FOREIGN_WORD.finditer(block), range(_SAMPLE_WORDS), strict=False)}
    shares = {
        encoding: sum(bool(re.fullmatch(script, word.decode(encoding, "replace"))) for word in words) / len(words)
        for encoding, script in _SCRIPTS.items()
    }
    best = max(shares, key=lambda encoding: shares[encoding])
    rivals = [encoding for encoding, share in shares.items() if share == shares[best]]
    # Western and Cyrillic words pass for Chinese by chance, but the reverse is rare.
    return Guess(_SUPERSETS.get(best, best), shares[best] >= 0.5 and (len(rivals) == 1 or best in ("cp1252", "cp1251")))


def shared_start(texts: Sequence[str]) -> str:
    """The characters that all the texts begin with."""
    return "".join(same[0] for same in takewhile(lambda each: len(set(each)) == 1, zip(*texts, strict=False)))
