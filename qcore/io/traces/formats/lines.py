"""The reading of text formats: by pyarrow where the lines are clean, else one by one."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

from qcore.io.files import decode
from qcore.io.traces.columns import Field
from qcore.io.traces.report import BLANK, Report
from qcore.io.traces.selection import Chunk, Row, Selection
from qcore.io.traces.source import MAX_LINE_BYTES, Source, count_line_ends, record_end

_SAMPLE_BYTES = 2**18
_SMALL_BLOCK = 2**14
# After a block with no clean stretch, so many blocks are read line by line without a try.
_PATIENCE = 8
_LINE_END = re.compile(r"\r*\n|\r")


def split_lines(block: bytes) -> list[str]:
    lines = _LINE_END.split(decode(block))
    return lines if lines[-1] else lines[:-1]


def count_lines(block: bytes) -> int:
    return count_line_ends(block) + (not block.endswith(b"\n"))


def first_lines(source: Source) -> list[str]:
    text = next(source.utf8(), b"")
    end = text.find(b"\n", _SAMPLE_BYTES, _SAMPLE_BYTES + MAX_LINE_BYTES) + 1
    return split_lines(text[: end or _SAMPLE_BYTES + MAX_LINE_BYTES])


class LineTable(ABC):
    """A format with a record on each line."""

    fields: list[Field]
    delimiter: str | None = None
    one_style = False
    rows = 0
    unread: Sequence[str] = ()
    unit = "line"
    preamble = 0
    """The number of lines before the first record."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._clean_stretches = 0

    @abstractmethod
    def rows_in(
        self, lines: Sequence[str], first: int, fields: Sequence[int], report: Report
    ) -> Iterator[Row]:
        """These fields' cells, with their line numbers, which start at ``first``."""

    @abstractmethod
    def is_quick(self, selection: Selection) -> bool:
        """Whether ``read_quickly`` is worth a try."""

    @abstractmethod
    def read_quickly(self, block: bytes, lines: int, selection: Selection) -> list[Chunk] | None:
        """The values of a block of ``lines`` clean lines, or None if it is not one."""

    def read(self, selection: Selection) -> Iterator[Chunk]:
        line, pause = 1, 0
        quick = selection.is_quick and self.is_quick(selection)
        for block in self.source.blocks():
            start = 0
            while line <= self.preamble and start < len(block):
                start, line = block.find(b"\n", start) + 1 or len(block), line + 1
            if start == len(block):
                continue
            block = block[start:]
            lines = count_lines(block)
            self.source.check_lines(line + lines - self.preamble - 1)
            self._clean_stretches = 0
            yield from self._read_block(block, line, lines, selection, quick and not pause)
            pause = pause - 1 if pause else 0 if self._clean_stretches else _PATIENCE
            line += lines

    def _read_block(
        self, block: bytes, first: int, lines: int, selection: Selection, quick: bool
    ) -> Iterator[Chunk]:
        if quick and len(block) > _SMALL_BLOCK // 16:
            chunks = self.read_quickly(block, lines, selection)
            if chunks is not None:
                self._clean_stretches += 1
                yield from chunks
                return
        if not quick or len(block) <= _SMALL_BLOCK or lines < 50:
            rows = self.rows_in(split_lines(block), first, selection.fields, selection.report)
            yield selection.from_rows(rows, self.unit)
            return
        # Narrow the trouble down, so that the clean lines around it stay fast.
        start = 0
        while start < len(block):
            stop = record_end(block, start, start + len(block) // 8)
            if stop == start:
                stop = block.find(b"\n", start) + 1 or len(block)
            piece = block[start:stop]
            count = count_lines(piece)
            yield from self._read_block(piece, first, count, selection, quick)
            start, first = stop, first + count


def from_parsed(
    parsed: Sequence[Any], block: bytes, lines: int, selection: Selection
) -> list[Chunk] | None:
    """The values in what pyarrow made of a block: a column for each field of the selection."""
    rows = len(parsed[0])
    if rows > lines or (rows < lines and b'"' in block):
        return None  # a stray quote may have swallowed lines
    pieces = zip(*(column.chunks for column in parsed), strict=True)
    chunks = selection.from_arrow(
        dict(zip(selection.fields, arrays, strict=True)) for arrays in pieces if len(arrays[0])
    )
    if chunks is not None:
        selection.report.skip(BLANK, count=lines - rows)
    return chunks
