"""Finding the timestamp in the lines of a log, wherever it lies."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qcore.errors import ModelError
from qcore.io.traces.cells import plain_text
from qcore.io.traces.columns import Values
from qcore.io.traces.quick_stamps import stamps_of_one_width
from qcore.io.traces.stamp_parts import SURELY_PADDED, is_fraction
from qcore.io.traces.times import Dates, match_stamp, syntaxes

_HAS_CLOCK = re.compile(r"\d[:.]\d\d?[:.]\d|\d\d:\d\d|\d[tT_ -]\d{6}").search
_LINES = 200
# A timestamp starts within so many characters.
_REACH = 400
# Stack traces and dumps can outnumber the lines that have a timestamp this many times.
_CONTINUATIONS = 30


def _is_date(match: re.Match[str]) -> bool:
    try:
        return Dates()(match[0]) is not None
    except ModelError:
        return False


@dataclass(frozen=True)
class StampSearch:
    syntax: re.Pattern[str]
    start: int | None
    """Where the timestamp starts, if it is always the same place."""
    share: float
    """Of the lines that have one."""
    second: bool = False
    """Whether it follows another that hardly changes, such as one in the name of the file."""

    def __call__(self, line: str) -> re.Match[str] | None:
        line = plain_text(line)
        if self.second:
            return _next_after(self.syntax.search(line, 0, _REACH))
        if self.start is None:
            return self.syntax.search(line, 0, _REACH)
        match = self.syntax.match(line, self.start)
        if match or not _HAS_CLOCK(line, 0, _REACH) or line[0].isspace():
            return match
        if self.start > 1:
            return self.syntax.search(line, 0, _REACH)
        # A log may change its format, but a date further in belongs to a message.
        others = (each.match(line, line[0] == "[") for each in syntaxes(inside=True))
        return next(filter(None, others), None)


def _next_after(match: re.Match[str] | None) -> re.Match[str] | None:
    return match and match.re.search(match.string, match.end(), _REACH)


def _matches(syntax: re.Pattern[str], lines: Sequence[str]) -> list[re.Match[str]]:
    return [match for line in lines if (match := syntax.search(line, 0, _REACH))]


def find_stamps(lines: Sequence[str]) -> StampSearch | None:
    """How to find the timestamp of these lines, if they have one."""
    filled = [plain_text(line) for line in lines if line.strip()]
    indices = [i for i, line in enumerate(filled) if _HAS_CLOCK(line, 0, _REACH)][:_LINES]
    timed = [filled[index] for index in indices]
    if not timed:
        return None
    probes = timed[:: len(timed) // 20 + 1]
    ranks = []
    for index, syntax in enumerate(syntaxes(inside=True)):
        if found := list(filter(_is_date, _matches(syntax, probes))):
            # Of two that most lines have, the first in the line; of those, the longer.
            spans = np.median([(match.start(), -match.end()) for match in found], axis=0)
            ranks.append((-min(len(found), 0.7 * len(probes)), *spans, index))
    if not ranks:
        return None
    index = int(min(ranks)[-1])
    found = _matches(syntaxes(inside=True)[index], timed)
    syntax = syntaxes(inside=True, commas=_has_commas(found), zones=_has_zones(found))[index]
    found = _matches(syntax, timed)
    seen = indices[-1] + 1 if len(timed) == _LINES else len(filled)
    if not found or _CONTINUATIONS * len(found) < seen:
        return None
    seconds = [match[0] for match in map(_next_after, found) if match]
    if len(seconds) > 0.9 * len(found) and len(set(seconds)) > 20 * len({m[0] for m in found}):
        return StampSearch(syntax, None, len(found) / seen, second=True)
    starts = [match.start() for match in found]
    usual = max(set(starts), key=starts.count)
    fixed = starts.count(usual) >= (0.6 if usual <= 1 else 0.99) * len(starts)
    return StampSearch(syntax, usual if fixed else None, len(found) / seen)


def _has_commas(found: Sequence[re.Match[str]]) -> bool:
    """Whether digits after the seconds and a comma are their fraction, and not the next field."""
    marked = [match for match in found if match["mark"] == ","]
    digits = [match["fraction"] for match in marked]
    if 2 * len(marked) <= len(found) or is_fraction(digits):
        return True
    followed = all(match.string[match.end() :][:1] not in ("", ",", ".") for match in marked)
    return followed and set(map(len, digits)) <= {3, 6, 9} and len(digits) < SURELY_PADDED


def _has_zones(found: Sequence[re.Match[str]]) -> bool:
    """Whether what looks like a zone after a space is one, and not a word or a number."""
    zones = [match["zone"] for match in found if match["zone"]]
    unsure = {zone for zone in zones if not re.search(r"[-+](0\d|1[0-4]):?(00|30|45)", zone)}
    return len(zones) > 0.9 * len(found) and len(unsure) <= 3


def line_starts(letters: Values) -> Values:
    return np.append(0, np.flatnonzero(letters[:-1] == ord("\n")) + 1)


def stamps_at(letters: Values, starts: Values, example: str, parse: Dates) -> Values | None:
    """The timestamps that start at these bytes, if each is as wide as the example."""
    width = len(example)
    if not match_stamp(example) or not example.isascii() or starts[-1] + width >= len(letters):
        return None
    rows = sliding_window_view(letters, width + 1)[starts]
    if (rows[:, -1] != rows[0, -1]).any():  # as where a fraction goes on
        return None
    try:
        return stamps_of_one_width(rows[:, :-1], parse)
    except ModelError:
        return None  # it comes again, with its line
