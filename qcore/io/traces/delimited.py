"""CSV, TSV, columns between spaces, and one number a line."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore.io.traces import cells
from qcore.io.traces.columns import BLANK, COMMENTED, Column, Report, Values, text_column
from qcore.io.traces.layout import Layout, is_comment, records
from qcore.io.traces.lines import COMMENT, LineTable, arrow_type
from qcore.io.traces.source import Source

_TIME, _AFTER_TIME = r"\d\d?:\d\d", r"([AP]M|[-+][01]\d:?[034][05])\]?$"
_SUMMARY = r"(?:grand |sub)?(?:totals?|sum|summe|average|mean|median):?"
_IS_SUMMARY = re.compile(_SUMMARY, re.I).fullmatch
_HAS_SUMMARY = re.compile(_SUMMARY.encode(), re.I).search


class Delimited(LineTable):
    def __init__(self, source: Source, lines: Sequence[str]) -> None:
        super().__init__(source)
        self.layout = layout = Layout(lines)
        self.preamble = layout.start
        self.comments = sum(map(is_comment, lines[: layout.start]))
        samples = [[row[i] for row in layout.rows] for i in range(layout.width)]
        marks = set().union(*(cells.decimal_marks(sample[:200]) for sample in samples))
        self.columns = [
            text_column(i + 1, layout.names[i], sample, layout.delimiter, marks)
            for i, sample in enumerate(samples)
        ]
        self.labels = {row[0].lower() for row in layout.rows[:-5]}
        self.spans = {i + 1: range(i, i + 1) for i in range(layout.width)}
        self._join_timestamps(samples)

    def _join_timestamps(self, samples: list[list[str]]) -> None:
        """A date, a time of day and a zone side by side are one timestamp, under each name."""
        for start, day in enumerate(self.columns[:-1]):
            if (
                day.form != "date"
                or ":" in day.example
                or not _all_match(_TIME, samples[start + 1])
            ):
                continue
            stop = start + 2
            while stop < len(samples) and _all_match(_AFTER_TIME, samples[stop]):
                stop += 1
            joined = [" ".join(fields) for fields in zip(*samples[start:stop], strict=True)]
            for i in range(start, stop):
                self.columns[i] = text_column(i + 1, self.columns[i].name, joined, None, set())
                self.columns[i].repeats = i > start
                self.spans[i + 1] = range(start, stop)

    def read(self, column: Column, report: Report) -> Values:
        report.skip(COMMENTED, count=self.comments)
        report.skip("of title", count=self.layout.titles)
        return super().read(column, report)

    def cells(
        self, lines: list[str], first: int, column: Column, report: Report
    ) -> Iterator[tuple[int, str]]:
        span = self.spans[column.number]
        for index, row in records(lines, self.layout.delimiter):
            label = next(filter(None, map(str.strip, row)), "")
            if not label:
                report.skip(BLANK)
            elif is_comment(lines[index]) and not self._is_address(label, row):
                report.skip(COMMENTED)
            elif _IS_SUMMARY(label) and label.lower() not in self.labels:
                report.skip("of totals", f"line {first + index}: {check.show(label)}")
            else:
                if len(row) > self.layout.width and any(row[self.layout.width :]):
                    report.remark("some rows have more fields than the others")
                yield first + index, " ".join(row[span.start : span.stop])

    def _is_address(self, label: str, row: list[str]) -> bool:
        """A first field such as //host/path or %2Fa starts like a comment."""
        return len(row) == self.layout.fields > 1 and bool(re.match(r"(//|%)\w", label))

    def is_quick(self, column: Column) -> bool:
        if column.form == "date":
            return len(self.spans[column.number]) == 1 and column.example[4:5] == "-"
        return isinstance(column.parse, cells.Numbers) and not (
            column.parse.unit or (column.parse.decimal == "," and "." in column.example)
        )

    def parse_quickly(self, block: bytes, column: Column) -> Any:
        import pyarrow as pa
        from pyarrow import csv

        delimiter = self.layout.delimiter
        # In other columns than the first, comments and totals would pass for records.
        if column.number > 1 and (_has_comment(block) or _HAS_SUMMARY(block[-400:])):
            return None
        if delimiter == " ":
            block = _single_spaced(block)
        names = [str(i + 1) for i in range(self.layout.fields)]
        wanted = str(column.number)
        if wanted not in names:
            return None
        return csv.read_csv(
            pa.BufferReader(block),
            csv.ReadOptions(column_names=names, use_threads=len(block) > 2**21),
            csv.ParseOptions(delimiter=delimiter or "\x1f"),
            csv.ConvertOptions(
                include_columns=[wanted],
                column_types={wanted: arrow_type(column)},
                null_values=cells.MISSING,
                decimal_point=getattr(column.parse, "decimal", "."),
            ),
            memory_pool=pa.system_memory_pool(),
        )[0]


def _all_match(pattern: str, sample: Sequence[str]) -> bool:
    """Whether nearly all of the first cells match."""
    return sum(bool(re.match(pattern, cell)) for cell in sample[:20]) > 0.7 * len(sample[:20])


def _has_comment(block: bytes) -> bool:
    marks = (mark.encode() for mark in COMMENT)
    return any(
        mark[:1] in block and (block.startswith(mark) or b"\n" + mark in block) for mark in marks
    )


def _single_spaced(block: bytes) -> bytes:
    """Aligned columns, with one space between fields and none around them."""
    letters = np.frombuffer(block.replace(b"\t", b" "), np.uint8)
    space, blank = letters == ord(" "), letters <= ord(" ")
    letters = letters[~(space & np.append(blank[1:], True))]
    starts = np.insert(letters[:-1] == ord("\n"), 0, True)
    return letters[~(starts & (letters == ord(" ")))].tobytes()
