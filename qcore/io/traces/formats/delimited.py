"""CSV, TSV, columns between spaces, and one number a line."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from qcore import _checks as check
from qcore.io.traces import cells
from qcore.io.traces.columns import MAX_COLUMNS, SAMPLE_ROWS, Field
from qcore.io.traces.formats.layout import COMMENT, Layout, declared_names, is_comment
from qcore.io.traces.formats.lines import LineTable, from_parsed
from qcore.io.traces.report import BLANK, COMMENTED, Report
from qcore.io.traces.selection import Chunk, Row, Selection
from qcore.io.traces.source import Source

_SUMMARY = (
    r"(?:grand |sub)?(?:totals?|sum|summe|average|mean|median|gesamt(?:ergebnis|summe)?"
    r"|ergebnis|mittelwert|moyenne|somme|totale|totaal):?"
)
_IS_SUMMARY = re.compile(_SUMMARY, re.I).fullmatch
_HAS_SUMMARY = re.compile(_SUMMARY.encode(), re.I).search
_ABSENT = MAX_COLUMNS**2


class Delimited(LineTable):
    """A later header, or a later "#Fields:" line, may put the fields in another order."""

    one_style = True

    def __init__(self, source: Source, lines: Sequence[str], layout: Layout) -> None:
        super().__init__(source)
        self.layout, self.delimiter, self.preamble = layout, layout.delimiter, layout.start
        self.comments = sum(map(is_comment, lines[: layout.start]))
        self.rows = source.lines_like(lines)
        self.remarks: list[str] = []
        self.labels = {row[0].lower() for row in layout.rows[:-5]}
        body = lines[layout.start : layout.start + SAMPLE_ROWS]
        later = [name for line in body for name in declared_names(line) or ()]
        added = [name for name in dict.fromkeys(later) if name not in layout.names]
        self.names = (layout.names + added)[:MAX_COLUMNS] if layout.names else []
        self._known = set(filter(None, self.names))
        self._start_over()
        rows = [row for _, row in self.rows_in(body, 1, range(len(self.names)), Report())]
        self.fields = [
            Field(name, [cells.clean(row[i]) for row in rows], repeats=i in layout.continued)
            for i, name in enumerate(self.names)
        ]

    def _start_over(self) -> None:
        self._places = list(range(self.layout.width))
        self._places += [_ABSENT] * (len(self.names) - self.layout.width)
        self._width, self._most = self.layout.fields, self.layout.width

    def _follow(self, names: Sequence[str]) -> None:
        """Take the fields from where a new header has them."""
        if len(self._known) == len(self.names) or (
            len(self._known) == len(self.names) - 1 and "" in self.names
        ):
            self._places = [names.index(n) if n in names else _ABSENT for n in self.names]
            self._width = self._most = len(names)

    def _is_header(self, row: Sequence[str]) -> bool:
        return 2 * sum(cells.clean(cell) in self._known for cell in row) > min(
            len(row), len(self._known)
        ) > 0 and all(cells.form_of(cells.clean(cell)) in ("text", "missing") for cell in row)

    def read(self, selection: Selection) -> Iterator[Chunk]:
        selection.report.skip(COMMENTED, count=self.comments)
        selection.report.skip("of title", count=self.layout.titles)
        selection.report.remarks += self.remarks
        self._start_over()
        return super().read(selection)

    def rows_in(
        self, lines: Sequence[str], first: int, fields: Sequence[int], report: Report
    ) -> Iterator[Row]:
        known, places = self._known, [self._places[i] for i in fields]
        for index, row in self.layout.records(lines):
            label = next(filter(None, map(str.strip, row)), "")
            if not label:
                report.skip(BLANK)
            elif is_comment(lines[index]) and not self._is_address(label, row):
                report.skip(COMMENTED)
                if names := declared_names(lines[index]):
                    self._follow(names)
                    places = [self._places[i] for i in fields]
            elif (label in known or row[-1] in known) and self._is_header(row):
                report.skip("of repeated header", f"{self.unit} {first + index}")
                self._follow([cells.clean(cell) for cell in row])
                places = [self._places[i] for i in fields]
            elif label[0] > "9" and _IS_SUMMARY(label) and label.lower() not in self.labels:
                report.skip("of totals", f"{self.unit} {first + index}: {check.show(label)}")
            elif len(row) == self._width == self._most and _ABSENT not in places:
                yield first + index, [row[place] for place in places]
            else:
                if len(row) > self._most and any(row[self._most :]):
                    report.remark("some rows have more fields than the others")
                elif self.delimiter == " " and 0 < max(places, default=0) < len(row) < self._width:
                    report.remark("some rows have fewer fields, so their columns may have shifted")
                yield first + index, [row[place] if place < len(row) else "" for place in places]

    def _is_address(self, label: str, row: list[str]) -> bool:
        """A first field such as //host/path or %2Fa starts like a comment."""
        return len(row) == self._width > 1 and bool(re.match(r"(//|%)\w", label))

    def is_quick(self, selection: Selection) -> bool:
        return not self.layout.cuts and len(_decimal_marks(selection)) <= 1

    def read_quickly(self, block: bytes, lines: int, selection: Selection) -> list[Chunk] | None:
        import pyarrow as pa
        from pyarrow import csv

        places = [self._places[index] for index in selection.fields]
        if max(places) >= self._width:
            return None
        # Unless the first field must be a value, comments and totals would pass for records.
        leads = not selection.conditions and self._places[selection.columns[0].parts[0]] == 0
        if not leads and (_has_comment(block) or _HAS_SUMMARY(block[-400:])):
            return None
        wanted = list(map(str, places))
        try:
            parsed = csv.read_csv(
                pa.BufferReader(_single_spaced(block) if self.delimiter == " " else block),
                csv.ReadOptions(
                    column_names=list(map(str, range(self._width))), use_threads=len(block) > 2**21
                ),
                csv.ParseOptions(
                    delimiter=self.delimiter or "\x1f",
                    quote_char='"' if b'"' in block else False,  # its parser is faster without
                ),
                csv.ConvertOptions(
                    include_columns=wanted,
                    column_types=dict(zip(wanted, selection.arrow_types().values(), strict=True)),
                    null_values=cells.MISSING,
                    decimal_point=next(iter(_decimal_marks(selection)), "."),
                ),
                memory_pool=pa.system_memory_pool(),
            )
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return None
        return from_parsed(parsed.columns, block, lines, selection)


def _decimal_marks(selection: Selection) -> set[str]:
    styles = (column.parse for column in selection.columns)
    return {style.decimal for style in styles if isinstance(style, cells.Numbers)}


def _has_comment(block: bytes) -> bool:
    marks = (mark.encode() for mark in COMMENT)
    return any(
        mark[:1] in block and (block.startswith(mark) or b"\n" + mark in block) for mark in marks
    )


def _single_spaced(block: bytes) -> bytes:
    """Aligned columns, with one space between fields and none around them."""
    block = block.replace(b"\t", b" ")
    letters = np.frombuffer(block, np.uint8)
    blank = letters <= ord(" ")
    if b" " not in (block[:1], block[-1:]) and not (blank[1:] & blank[:-1]).any():
        return block
    space = letters == ord(" ")
    letters = letters[~(space & np.append(blank[1:], True))]
    starts = np.insert(letters[:-1] == ord("\n"), 0, True)
    return letters[~(starts & (letters == ord(" ")))].tobytes()
