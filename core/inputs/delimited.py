"""Delimited text to cells, keeping each row's line number."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.core.inputs import limits
from roadfuse.core.inputs.file import InputFile
from roadfuse.networks.arrays import Array
from roadfuse.networks.errors import InputError

_DELIMITERS = "\t;|,"  # on a tie the comma loses, since it may be a decimal mark
_SEP_LINE = re.compile(r'"?sep=(.)"?\s*$', re.IGNORECASE | re.MULTILINE)
_QUOTED = re.compile(r'"[^"]*"')
_JOINT = "\x1f"
_CELL_LINES = 20  # a quote that stays open for longer is a stray one


@dataclass(frozen=True)
class Grid:
    """Rows of trimmed text cells, laid end to end. Row i is `cells[starts[i] : starts[i] + widths[i]]`."""

    cells: pa.Array
    starts: Array
    widths: Array
    lines: Array

    @classmethod
    def of(cls, rows: pa.Array, lines: Array, *, trimmed: bool = False) -> Grid:
        """From an Arrow array of lists of text. Empty rows are left out."""
        offsets = rows.offsets.to_numpy().astype(np.int64)
        grid = cls(
            rows.values if trimmed else pc.utf8_trim_whitespace(rows.values), offsets[:-1], np.diff(offsets), lines
        )
        if grid.widths.max(initial=0) > limits.COLUMNS:
            raise InputError(f"line {lines[grid.widths.argmax()]}: more than the limit of {limits.COLUMNS:,} columns")
        return grid if (filled := grid.filled_from(0) > 0).all() else grid[filled]

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: Array | slice) -> Grid:
        return Grid(self.cells, self.starts[rows], self.widths[rows], self.lines[rows])

    def row(self, index: int) -> list[str]:
        return list(self.cells.slice(self.starts[index], self.widths[index]).to_pylist())

    def column(self, index: int) -> pa.Array:
        """Null in the rows that end before it."""
        short = self.widths <= index
        return self.cells.take(pa.array(self.starts + index, mask=short if short.any() else None))

    def filled_from(self, index: int) -> Array:
        """By row, the bytes in its cells from a column on."""
        ends = np.frombuffer(self.cells.buffers()[1], np.int64)[self.cells.offset :]
        return np.asarray(ends[self.starts + self.widths] - ends[self.starts + np.minimum(index, self.widths)])


def delimiter_of(file: InputFile) -> str:
    """The character that cuts most of the first lines into the same number of cells."""
    if declared := _SEP_LINE.match(file.head):
        return declared[1]
    lines = [_QUOTED.sub("", line) for line in file.head.split("\n", 200)[:200]]

    def regularity(delimiter: str) -> tuple[int, int]:
        counts = Counter(count for line in lines if (count := line.count(delimiter)))
        return (counts.total() + counts.most_common(1)[0][1], delimiter != "|") if counts else (0, 0)

    return file.config.delimiter or max(_DELIMITERS, key=regularity)


def delimited_grids(file: InputFile, pieces: Iterator[str]) -> Iterator[Grid]:
    """`pieces` are whole lines of the file."""
    delimiter, line, carried = delimiter_of(file), 1, ""
    for piece in pieces:
        text, carried = carried + piece, ""
        if '"' in text and text.count('"') % 2:  # a quoted cell may go on in the next piece
            cut = text.rfind("\n", 0, text.rfind('"'))
            if cut > 0 and text.count("\n", cut) < _CELL_LINES:
                text, carried = text[:cut], text[cut + 1 :] + "\n"
        yield _grid(text, delimiter, line)
        line += text.count("\n") + 1
    if carried:
        yield _grid(carried, delimiter, line)


def _grid(text: str, delimiter: str, first_line: int) -> Grid:
    if "`" in text or _SEP_LINE.match(text):
        text = re.sub(r'(?im)^(?:```\w*|"?sep=.{1,2})[ \t]*$', "", text)
    if '"' in text or not delimiter.isascii():
        lines = pa.array(_unquoted(text.split("\n"), delimiter), pa.large_string())
        return Grid.of(pc.split_pattern(lines, _JOINT), first_line + np.arange(len(lines)))
    # With the separators taken out, the bytes are an Arrow array of the cells.
    data = f"{text}\n".encode()
    codes = np.frombuffer(data, np.uint8)
    cuts = np.flatnonzero((codes == ord(delimiter)) | (codes == ord("\n")))
    ends = np.concatenate([[0], cuts - np.arange(len(cuts))])
    content = data.translate(None, f"{delimiter}\n".encode())
    cells = pa.LargeStringArray.from_buffers(len(cuts), pa.py_buffer(ends), pa.py_buffer(content))
    rows = pa.LargeListArray.from_arrays(np.concatenate([[0], np.flatnonzero(codes[cuts] == ord("\n")) + 1]), cells)
    trimmed = content.isascii() and b" " not in content and b"\t" not in content
    return Grid.of(rows, first_line + np.arange(len(rows)), trimmed=trimmed)


def _unquoted(lines: list[str], delimiter: str) -> list[str]:
    """The lines with `_JOINT` between cells. A cell's further lines become empty, so that numbering holds."""
    csv.field_size_limit(max(csv.field_size_limit(), 2 * limits.LINE_CHARACTERS))
    between = f'"{delimiter}"'
    for index, line in enumerate(lines):
        if '"' not in line:
            lines[index] = line.replace(delimiter, _JOINT)
        elif line[0] == line[-1] == '"' and '"' not in (inner := line[1:-1].replace(between, _JOINT)):
            lines[index] = inner
        else:
            if line.count('"') % 2:
                line = _with_continuation(lines, index, delimiter)
            try:
                lines[index] = _JOINT.join(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)))
            except (csv.Error, ValueError):
                lines[index] = line.replace(delimiter, _JOINT)
    return lines


def _with_continuation(lines: list[str], index: int, delimiter: str) -> str:
    if not re.search(rf'(?:^|{re.escape(delimiter)}) ?"(?:[^"]|"")*$', lines[index]):
        return lines[index]
    for last in range(index + 1, min(index + _CELL_LINES, len(lines))):
        if lines[last].count('"') % 2:
            if not re.match(rf'(?:[^"]|"")*"(?:$|{re.escape(delimiter)})', lines[last]):
                break
            joined = "\n".join(lines[index : last + 1])
            lines[index + 1 : last + 1] = [""] * (last - index)
            return joined
    return lines[index]
