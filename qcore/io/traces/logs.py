"""Web-server access logs, in the common and the combined format."""

import re
from collections.abc import Iterator, Sequence

from qcore import _checks as check
from qcore.io.traces.columns import BLANK, COMMENTED, UNREADABLE, Column, Report, text_column
from qcore.io.traces.layout import is_comment
from qcore.io.traces.lines import LineTable
from qcore.io.traces.source import Source

_TIME = r"\[(\d\d?/[A-Za-z]{3}/\d{4}:[\d:.]{8,30}(?: [-+]\d{4})?)\]"
_FIND_TIME = re.compile(_TIME).search
# Old servers did not escape quotes in the request, so it ends at the first status after a quote.
_FIND_ENTRY = re.compile(_TIME + r' +".{0,10000}?(?<!\\)" (\d{3}|-) (\d+|-)').search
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
