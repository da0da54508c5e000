"""Web-server access logs, in the common and the combined format."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qcore import _checks as check
from qcore.io.traces.columns import (
    BLANK,
    COMMENTED,
    UNREADABLE,
    Column,
    Report,
    Values,
    text_column,
)
from qcore.io.traces.layout import is_comment
from qcore.io.traces.lines import LineTable
from qcore.io.traces.source import Source
from qcore.io.traces.times import NANOSECONDS, Dates

_TIME = r"\[(\d\d?/[A-Za-z]{3}/\d{4}:[\d:.]{8,30}(?: [-+]\d{4})?)\]"
_FIND_TIME = re.compile(_TIME).search
# Old servers did not escape quotes in the request, so it ends at the first status after a quote.
_FIND_ENTRY = re.compile(_TIME + r' +".{0,10000}?(?<!\\)" (\d{3}|-) (\d+|-)').search
_USUAL_TIME = re.compile(r"\[\d\d/\w{3}/\d{4}:00:00:00 [-+]\d{4}\]")
_USUAL_WIDTH, _CLOCK_DIGITS = 28, [13, 14, 16, 17, 19, 20]
_NAMES = ("time", "status", "bytes")


def is_access_log(lines: Sequence[str]) -> bool:
    filled = [line for line in lines[:50] if line.strip() and not is_comment(line)]
    return 2 * sum(bool(_FIND_ENTRY(line)) for line in filled) > len(filled)


class AccessLog(LineTable):
    def __init__(self, source: Source, lines: Sequence[str]) -> None:
        super().__init__(source)
        entries = list(filter(None, map(_FIND_ENTRY, lines)))
        self.columns = [
            text_column(number, name, [entry[number] for entry in entries], None, set())
            for number, name in enumerate(_NAMES, 1)
        ]

    def cells(
        self, lines: list[str], first: int, column: Column, report: Report
    ) -> Iterator[tuple[int, str]]:
        find = _FIND_TIME if column.number == 1 else _FIND_ENTRY
        for number, line in enumerate(lines, first):
            if line.startswith("#"):
                report.skip(COMMENTED)
            elif entry := find(line):
                yield number, entry[column.number]
            elif line.strip():
                report.skip(UNREADABLE, f"line {number}: {check.show(line)}")
            else:
                report.skip(BLANK)

    def is_quick(self, column: Column) -> bool:
        return column.form == "date" and column.number == 1 and column.example[20:21] == " "

    def read_quickly(
        self, block: bytes, lines: int, column: Column, report: Report
    ) -> list[Values] | None:
        """Times of the usual width: the clocks by arithmetic, and each day by one parse."""
        letters = np.frombuffer(block, np.uint8)
        starts = np.append(0, np.flatnonzero(letters[:-1] == ord("\n")) + 1)
        brackets = np.flatnonzero(letters[: 1 - _USUAL_WIDTH] == ord("["))
        firsts = brackets.searchsorted(starts)
        if np.diff(firsts, append=len(brackets)).min() == 0 or ord("#") in letters[starts]:
            return None
        stamps = sliding_window_view(letters, _USUAL_WIDTH)[brackets[firsts]]
        digits = stamps[:, _CLOCK_DIGITS] - ord("0")
        seconds = digits @ np.array([36_000, 3600, 600, 60, 10, 1])
        if (digits.max(axis=0) > [2, 9, 5, 9, 5, 9]).any() or seconds.max() >= 86_400:
            return None
        stamps[:, _CLOCK_DIGITS] = ord("0")
        days = stamps.view(f"S{_USUAL_WIDTH}").ravel()
        runs = np.flatnonzero(np.append(True, days[1:] != days[:-1]))
        texts = [day.decode("latin-1") for day in days[runs]]
        if not all(map(_USUAL_TIME.fullmatch, texts)):
            return None
        parse = Dates()
        midnights = [parse(text) for text in texts]
        if None in midnights:
            return None
        return [np.repeat(np.array(midnights), np.diff(runs, append=lines)) + seconds * NANOSECONDS]
