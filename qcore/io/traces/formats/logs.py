"""Logs: a timestamp with free text around it, or labelled values (LTSV and logfmt)."""

import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from qcore import _checks as check
from qcore.io.traces import cells
from qcore.io.traces.columns import MAX_COLUMNS, SAMPLE_ROWS, Field
from qcore.io.traces.formats.delimited import Delimited
from qcore.io.traces.formats.layout import Layout, is_comment
from qcore.io.traces.formats.lines import LineTable
from qcore.io.traces.formats.stamp_search import StampSearch, line_starts, stamps_at
from qcore.io.traces.report import BLANK, COMMENTED, UNREADABLE, Report
from qcore.io.traces.selection import Chunk, Row, Selection
from qcore.io.traces.source import Source
from qcore.io.traces.times import Dates

Key = str | int
"""A field's name, or its position if it has none."""
Record = Mapping[Key, str]

WORDS = re.compile(r'"[^"]*"|[^ \t]+').findall
_PAIR = re.compile(r'(?<![^\s,;(\[{|>])([A-Za-z_@][\w.@-]{0,60})=("(?:[^"\\]|\\.)*"|\S*)')
_LABEL = re.compile(r"[A-Za-z_@][\w.@-]*:").match
_MOST_WORDS = 100


def pairs_in(text: str) -> dict[Key, str]:
    """The values of key=value, the first of each key."""
    found = _PAIR.findall(text) if "=" in text else []
    return {key: value.rstrip(",;)]}") for key, value in reversed(found)}


class RecordLines(LineTable):
    """A format whose lines are taken apart one by one."""

    stray = UNREADABLE
    """Why a line that is no record is skipped."""

    def __init__(self, source: Source, lines: Sequence[str], keys: Sequence[Key] = ()) -> None:
        """``keys`` come first, and then those that the records bring."""
        super().__init__(source)
        body = (line for line in lines[:SAMPLE_ROWS] if not line.startswith("#"))
        records = [record for line in body if (record := self.record(line)) is not None]
        counts = Counter(key for record in records for key in self.order(record))
        others = [key for key in counts if key not in keys]
        usual = set(sorted(others, key=counts.__getitem__, reverse=True)[: MAX_COLUMNS // 2])
        self.keys = [*keys, *(key for key in others if key in usual)]
        self.fields = [
            Field(
                key if isinstance(key, str) else "",
                [cells.clean(record.get(key, "")) for record in records],
            )
            for key in self.keys
        ]

    @abstractmethod
    def record(self, line: str) -> Record | None: ...

    def order(self, record: Record) -> Sequence[Key]:
        return list(record)

    def reader(self, keys: Sequence[Key]) -> Callable[[str], Record | None]:
        """What makes a record with at least these keys, perhaps more quickly than a full one."""
        return self.record

    def rows_in(
        self, lines: Sequence[str], first: int, fields: Sequence[int], report: Report
    ) -> Iterator[Row]:
        keys = [self.keys[index] for index in fields]
        read = self.reader(keys)
        for number, line in enumerate(lines, first):
            if line.startswith("#"):
                report.skip(COMMENTED)
            elif (record := read(line)) is not None:
                yield number, [record.get(key, "") for key in keys]
            elif not line.strip():
                report.skip(BLANK)
            else:
                known = self.stray in report.first
                report.skip(self.stray, None if known else f"line {number}: {check.show(line)}")

    def is_quick(self, selection: Selection) -> bool:
        return False

    def read_quickly(self, block: bytes, lines: int, selection: Selection) -> list[Chunk] | None:
        return None

    def wants_time_alone(self, selection: Selection) -> bool:
        alone = len(selection.columns) == 1 and not selection.conditions
        return alone and [self.keys[index] for index in selection.fields] == ["time"]


def _filled(lines: Sequence[str]) -> list[str]:
    return [line for line in lines[:50] if line.strip() and not is_comment(line)]


def is_ltsv(lines: Sequence[str]) -> bool:
    rows = [line.rstrip().split("\t") for line in _filled(lines)]
    return 2 * sum(len(row) > 1 and all(map(_LABEL, row)) for row in rows) > len(rows)


def is_logfmt(lines: Sequence[str]) -> bool:
    filled = [re.sub(r"^<\d+>", "", line) for line in _filled(lines)]  # syslog's priority
    rests = (_PAIR.sub("", line).strip() for line in filled if _PAIR.match(line))
    return 2 * sum(not rest for rest in rests) > len(filled)


class Ltsv(RecordLines):
    def record(self, line: str) -> Record | None:
        pairs = (field.partition(":") for field in line.split("\t") if _LABEL(field))
        return {label: value for label, _, value in pairs} or None


class Logfmt(RecordLines):
    def record(self, line: str) -> Record | None:
        return pairs_in(line) or None

    def order(self, record: Record) -> Sequence[Key]:
        return list(record)[::-1]


class Log(RecordLines):
    """The words are numbered as in a table, so the timestamp has a number for each of its own.

    After them come the values of key=value, and the text after the timestamp as "message".
    """

    stray = "without a timestamp"

    def __init__(
        self, source: Source, lines: Sequence[str], search: StampSearch, layout: Layout
    ) -> None:
        self._search = search
        found = list(filter(None, map(search, lines[:SAMPLE_ROWS])))
        sizes = [(*map(len, self._around(match)), len(match[0].split())) for match in found]
        before, after, own = (
            min(Counter(size).most_common(1)[0][0], _MOST_WORDS)
            for size in zip(*sizes, strict=True)
        )
        self._before, self._after = range(before), range(before + own, before + own + after)
        super().__init__(source, lines, [*self._before, *["time"] * own, *self._after])
        self.fields[before].preferred = True
        for field in self.fields[before + 1 : before + own]:
            field.repeats = True
        # Where every line has the same words, pyarrow can split them as a table.
        regular = (layout.delimiter, layout.regularity, layout.width) == (" ", 1, self._after.stop)
        self._table = Delimited(source, lines, layout) if regular and search.share == 1 else None

    @staticmethod
    def _around(match: re.Match[str]) -> tuple[list[str], list[str]]:
        line = match.string
        return WORDS(line[: match.start()].rstrip('[("')), WORDS(
            line[match.end() :].lstrip('])",:')
        )

    def record(self, line: str) -> Record | None:
        match = self._search(line)
        if not match:
            return None
        before, after = self._around(match)
        record = dict(reversed(pairs_in(line).items()))
        if "time" in record:  # often the time taken
            record["time="] = record["time"]
        record.update(zip(self._before, before, strict=False))
        record.update(zip(self._after, after, strict=False))
        return {**record, "time": match[0], "message": line[match.end() :].lstrip('])",: ')}

    def reader(self, keys: Sequence[Key]) -> Callable[[str], Record | None]:
        return self._time_alone if keys == ["time"] else self.record

    def _time_alone(self, line: str) -> Record | None:
        match = self._search(line)
        return match and {"time": match[0]}

    def is_quick(self, selection: Selection) -> bool:
        if all(isinstance(self.keys[index], int) for index in selection.fields):
            return self._table is not None and self._table.is_quick(selection)
        return self._search.start is not None and self.wants_time_alone(selection)

    def read_quickly(self, block: bytes, lines: int, selection: Selection) -> list[Chunk] | None:
        if self._table and not self.wants_time_alone(selection):
            return self._table.read_quickly(block, lines, selection)
        parse, letters = selection.columns[0].parse, np.frombuffer(block, np.uint8)
        starts = line_starts(letters)
        first = block[: block.find(b"\n")].decode("latin-1")
        match = self._search(first)
        if match and not (
            first[: match.end() + 1].isascii() and first.startswith(match.string[: match.end() + 1])
        ):
            return None  # its place in the bytes is not the one in the plain text
        if not match or not isinstance(parse, Dates) or ord("#") in letters[starts]:
            return None
        values = stamps_at(letters, starts + match.start(), match[0], parse)
        return None if values is None else [[values]]
