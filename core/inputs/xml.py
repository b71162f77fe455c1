"""XML as a stream of records, with no entities and no namespaces."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

from roadfuse.core.inputs import limits
from roadfuse.core.inputs.file import InputFile
from roadfuse.networks.errors import InputError

_COMMENT = re.compile(r"<!--.*?(?:-->|\Z)", re.DOTALL)
_TAG = re.compile(r"<(?:[\w.-]+:)?([\w.-]+)")


@dataclass(slots=True)
class Element:
    """Names have no namespace prefix. `parent` leads out of the record too, to elements that keep no children."""

    tag: str
    attributes: dict[str, str]
    line: int
    parent: Element | None
    text: str = ""
    children: list[Element] = field(default_factory=list)

    def __getitem__(self, name: str) -> str:
        if name not in self.attributes:
            raise InputError(f"line {self.line}: <{self.tag}> lacks the attribute {name!r}")
        return self.attributes[name]

    def get(self, name: str, default: str = "") -> str:
        return self.attributes.get(name, default)

    def number(self, name: str) -> float:
        if math.isnan(value := as_number(self[name])):
            raise InputError(f"line {self.line}: {name}={self[name][:40]!r} of <{self.tag}> is not a number")
        return value

    def outer(self, name: str) -> str:
        """An attribute of the enclosing element."""
        return self.parent.get(name) if self.parent else ""

    def all(self, *tags: str) -> Iterator[Element]:
        """Descendants with one of the tags, in order, without looking inside those."""
        for child in self.children:
            if child.tag in tags:
                yield child
            elif child.children:
                yield from child.all(*tags)

    def first(self, *tags: str) -> Element | None:
        return next(self.all(*tags), None)

    def value(self, *tags: str) -> str:
        """The text of the first descendant with one of the tags."""
        found = self.first(*tags)
        return found.text.strip() if found else ""


def as_number(text: str) -> float:
    """NaN for anything but a finite number."""
    try:
        return value if math.isfinite(value := float(text)) else math.nan
    except ValueError:
        return math.nan


def first_tags(file: InputFile) -> list[str]:
    """The tags near the file's start, in order. Empty where it is not XML."""
    if "tags" not in file.learnt:
        is_xml = file.head.lstrip().startswith("<")
        file.learnt["tags"] = list(dict.fromkeys(_TAG.findall(_COMMENT.sub("", file.head)))) if is_xml else []
    return list(file.learnt["tags"])


def records(file: InputFile, *tags: str) -> Iterator[Element]:
    """Each element with one of the tags, whole. Nothing else is kept."""
    builder = _Builder(tags)
    try:
        started = False
        for piece in file.text():
            builder.feed(piece if started else piece.lstrip())
            started = started or bool(piece.strip())
            yield from builder.take()
        builder.parser.Parse("", True)
    except expat.ExpatError as error:
        raise InputError(f"line {error.lineno}: the XML is damaged: {expat.ErrorString(error.code)}") from None
    yield from builder.take()


class _Builder:
    def __init__(self, tags: Collection[str]) -> None:
        self.parser = expat.ParserCreate()
        self.parser.buffer_text = True
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.parser.CharacterDataHandler = self._text
        self.parser.EntityDeclHandler = self.parser.AttlistDeclHandler = self._refuse_declaration
        self._tags = frozenset(tags)
        self._open: list[Element] = []
        self._record: Element | None = None
        self._done: list[Element] = []
        self._elements = 0
        self._characters = 0  # since a record last ended, or an element began outside one

    def feed(self, text: str) -> None:
        self._characters += len(text)
        self.parser.Parse(text, False)
        if self._characters > limits.LINE_CHARACTERS:
            raise self._too_much(f"one element is longer than the limit of {limits.LINE_CHARACTERS:,} characters")

    def take(self) -> list[Element]:
        done, self._done = self._done, []
        return done

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        parent = self._open[-1] if self._open else None
        element = Element(name.rpartition(":")[2], attributes, self.parser.CurrentLineNumber, parent)
        self._open.append(element)
        if len(self._open) > limits.XML_DEPTH:
            raise self._too_much(f"elements are nested deeper than the limit of {limits.XML_DEPTH}")
        if self._record and parent:
            parent.children.append(element)
            self._elements += 1
            if self._elements > limits.XML_RECORD_ELEMENTS:
                raise self._too_much(f"one record has more than the limit of {limits.XML_RECORD_ELEMENTS:,} elements")
        else:
            self._record = element if element.tag in self._tags else None
            self._elements = self._characters = 0

    def _end(self, _: str) -> None:
        if (element := self._open.pop()) is self._record:
            self._done.append(element)
            self._record = None

    def _text(self, text: str) -> None:
        if self._record and not self._open[-1].children:
            self._open[-1].text += text

    def _refuse_declaration(self, *_: object) -> None:
        raise self._too_much("it declares XML entities or defaults, which could expand without limit")

    def _too_much(self, cause: str) -> InputError:
        return InputError(f"line {self.parser.CurrentLineNumber}: {cause}")
