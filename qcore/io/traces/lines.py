"""The reading of text formats: by pyarrow where the lines are clean, else one by one."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.io.files import decode
from qcore.io.traces import cells
from qcore.io.traces.columns import BLANK, MISSING, UNREADABLE, Column, Report, Values
from qcore.io.traces.source import Source, count_line_ends, record_end
from qcore.io.traces.times import Dates

SAMPLE_LINES = 1000
COMMENT = ("#", "//", "%", "```")
_SMALL_BLOCK = 2**14
_LINE_END = re.compile(r"\r*\n|\r")


def split_lines(block: bytes) -> list[str]:
    lines = _LINE_END.split(decode(block))
    return lines if lines[-1] else lines[:-1]


def count_lines(block: bytes) -> int:
    return count_line_ends(block) + (not block.endswith(b"\n"))


def parse_cells(
    column: Column, found: Iterable[tuple[int, str]], report: Report, row: str = "line"
) -> Values:
    """The values of cells that come with their line numbers."""
    values = []
    previous, value = None, None
    for line, cell in found:
        if cell != previous:  # logs repeat one timestamp many times
            previous, text = cell, cells.clean(cell)
            try:
                value = column.parse(text)
            except ModelError as error:
                raise ModelError(f"{row} {line}: {error}") from None
        if value is not None:
            values.append(value)
            if value < 0 and report.negative is None:
                report.negative = f"{row} {line}: {text}"
        elif cells.is_missing(text):
            report.skip(MISSING, f"{row} {line}")
        else:
            report.skip(UNREADABLE, f"{row} {line}: {check.show(text)}")
    return np.array(values, column.head.dtype)


def arrow_type(column: Column) -> Any:
    """The type as which pyarrow parses the column just as ``column.parse`` does, if any."""
    import pyarrow as pa

    if isinstance(column.parse, Dates):
        return pa.timestamp("ns", "UTC" if column.parse.zoned else None)
    if not isinstance(column.parse, cells.Numbers):
        return None
    return {None: pa.float64(), 0: pa.int64(), 9: pa.decimal128(19, 9)}[column.parse.places]


def from_arrow(parsed: Any, column: Column, report: Report) -> list[Values] | None:
    """A pyarrow column as arrays, or None if it holds something to report with its line."""
    if parsed.null_count and MISSING not in report.first:
        return None
    arrays = []
    for chunk in parsed.chunks:
        if not len(chunk):
            continue
        # Straight from the buffers, because to_numpy imports pandas.
        valid, data = chunk.buffers()
        stride = chunk.type.bit_width // 64  # a decimal's low word comes first
        rows = slice(chunk.offset, chunk.offset + len(chunk))
        values = np.frombuffer(data, column.head.dtype, rows.stop * stride)[::stride][rows]
        if chunk.null_count:
            bits = np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")
            values = values[bits[rows].view(bool)]
        if len(values):
            low, high = values.min(), values.max()
            bound = np.inf if values.dtype.kind == "f" else 2**62
            if not -bound < low <= high < bound or (low < 0 and report.negative is None):
                return None
        arrays.append(values)
    report.skip(MISSING, count=parsed.null_count)
    return arrays


class LineTable(ABC):
    """A format with a record on each line."""

    columns: list[Column]
    preamble = 0
    """The number of lines before the first record."""

    def __init__(self, source: Source) -> None:
        self.source = source

    @abstractmethod
    def cells(
        self, lines: list[str], first: int, column: Column, report: Report
    ) -> Iterator[tuple[int, str]]:
        """The column's cells with their line numbers, which start at ``first``."""

    def parse_quickly(self, block: bytes, column: Column) -> Any:
        """The pyarrow column of a block of clean lines; None or ArrowInvalid if it is not one."""
        return None

    @abstractmethod
    def is_quick(self, column: Column) -> bool:
        """Whether ``read_quickly`` is worth a try."""

    def read(self, column: Column, report: Report) -> Values:
        values = bytearray()  # grows in place, where joining arrays would need a second copy
        line, total = 1, 0
        quick = self.is_quick(column)
        for block in self.source.blocks():
            start = 0
            while line <= self.preamble and start < len(block):
                start, line = block.find(b"\n", start) + 1 or len(block), line + 1
            if start == len(block):
                continue
            block = block[start:]
            lines = count_lines(block)
            self.source.check_lines(line + lines - self.preamble - 1)
            for part in self._read_block(block, line, lines, column, report, quick):
                values += np.ascontiguousarray(part).data
            line, total = line + lines, len(values) // 8
            if total + report.skipped[UNREADABLE] > 100_000:
                report.check_readable(total)
        report.check_readable(total)
        return np.frombuffer(values, column.head.dtype)

    def _read_block(
        self, block: bytes, first: int, lines: int, column: Column, report: Report, quick: bool
    ) -> list[Values]:
        if quick and len(block) > _SMALL_BLOCK // 16:
            arrays = self.read_quickly(block, lines, column, report)
            if arrays is not None:
                return arrays
        if not quick or len(block) <= _SMALL_BLOCK or lines < 50:
            found = self.cells(split_lines(block), first, column, report)
            return [parse_cells(column, found, report)]
        # Narrow the trouble down, so that the clean lines around it stay fast.
        arrays, start = [], 0
        while start < len(block):
            stop = record_end(block, start, start + len(block) // 8)
            if stop == start:
                stop = block.find(b"\n", start) + 1 or len(block)
            piece = block[start:stop]
            count = count_lines(piece)
            arrays += self._read_block(piece, first, count, column, report, quick)
            start, first = stop, first + count
        return arrays

    def read_quickly(
        self, block: bytes, lines: int, column: Column, report: Report
    ) -> list[Values] | None:
        """The values of a block of ``lines`` clean lines, or None if it is not one."""
        import pyarrow as pa

        try:
            parsed = self.parse_quickly(block, column)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return None
        if parsed is None or len(parsed) > lines:
            return None
        if len(parsed) < lines and b'"' in block:
            return None  # a stray quote may have swallowed lines
        arrays = from_arrow(parsed, column, report)
        if arrays is not None:
            report.skip(BLANK, count=lines - len(parsed))
        return arrays
