"""Dates and times as logs and spreadsheets write them."""

import re
from datetime import date

from qcore.errors import ModelError

NANOSECONDS = 10**9
_EPOCH = date(1970, 1, 1).toordinal()
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = (
    r"(?P<a>\d{1,4}|[a-z]{3,9})[-/. ] ?(?P<b>\d\d?|[a-z]{3,9})(?:[-/. ]|[,.] )(?P<c>\d{4}|\d\d?)"
)
_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,:](?P<fraction>\d+))?)?"
    r"\s?(?P<half>[ap]m)?"
)
_ZONE = r" ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?(?: utc)?"
_STAMP = re.compile(rf"(?:[a-z]{{3}}, )?{_DATE}(?:(?:[t:_]|,? +){_CLOCK}{_ZONE})?")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)t?(\d\d)(\d\d)(\d\d)")
_TIME_OF_DAY = re.compile(_CLOCK)


def _clock(match: re.Match[str]) -> int | None:
    if match["hour"] is None:
        return 0
    hour, minute, second = int(match["hour"]), int(match["minute"]), int(match["second"] or 0)
    if hour > 24 or minute > 59 or second > 60:
        return None
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "pm")
    fraction = int((match["fraction"] or "")[:9].ljust(9, "0"))
    return (hour * 3600 + minute * 60 + second) * NANOSECONDS + fraction


def time_of_day(text: str) -> float | None:
    """Seconds since midnight, from a time such as 14:03:59.25."""
    match = _TIME_OF_DAY.fullmatch(text.lower())
    ticks = _clock(match) if match and match["second"] else None
    return None if ticks is None else ticks / NANOSECONDS


def match_stamp(text: str) -> re.Match[str] | None:
    text = text.lower().strip("[]")
    if compact := _COMPACT.match(text):
        text = compact.expand(r"\1-\2-\3t\4:\5:\6") + text[compact.end() :]
    return _STAMP.fullmatch(text)


class Dates:
    """Turns one column's dates into nanoseconds since 1970, learning whether days come first."""

    def __init__(self) -> None:
        self.day_first: bool | None = None
        self.zoned: bool | None = None
        self.guessed: set[str] = set()
        """Dates such as 01/02/2024 that were read day first for want of a clue."""
        self._days: dict[tuple[str, ...], int | None] = {}

    def __call__(self, text: str) -> int | None:
        match = match_stamp(text)
        if not match:
            return None
        parts = match.group("a", "b", "c")
        if parts not in self._days:
            self._days[parts] = self._day(*parts, dotted=match.string[match.end("a")] == ".")
        day, clock = self._days[parts], _clock(match)
        if day is None or clock is None:
            return None
        if match["hour"]:
            zoned = bool(match["utc"] or match["sign"])
            if self.zoned not in (None, zoned):
                raise ModelError(f"{text!r}: some times have a zone and others have none")
            self.zoned = zoned
        offset = int(match["hours"] or 0) * 3600 + int(match["minutes"] or 0) * 60
        seconds = day * 86400 + (offset if match["sign"] == "-" else -offset)
        return seconds * NANOSECONDS + clock

    def forget_guesses(self) -> None:
        self.guessed.clear()
        self._days.clear()

    def _day(self, a: str, b: str, c: str, *, dotted: bool) -> int | None:
        if len(a) == 4 and a.isdigit():
            year, month, day = a, b, c
        elif len(c) == 1:
            return None
        elif a.isalpha():
            year, month, day = c, a, b
        elif b.isalpha() or dotted or self._day_comes_first(a, b, c):
            year, month, day = c, b, a
        else:
            year, month, day = c, a, b
        try:
            number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
            found = date(int(year) + 2000 * (len(year) == 2), number, int(day))
        except ValueError:
            return None
        # Nanoseconds in 64 bits span 292 years, and so must the gap between any two dates.
        return found.toordinal() - _EPOCH if 1900 <= found.year < 2190 else None

    def _day_comes_first(self, a: str, b: str, year: str) -> bool:
        if (int(a) > 12) != (int(b) > 12):
            if self.day_first not in (None, int(a) > 12):
                raise ModelError(f"{a}/{b}/{year}: some dates start with the day and others do not")
            self.day_first = int(a) > 12
        if self.day_first is None:
            self.guessed.add(f"{a}/{b}/{year}")
        return self.day_first is not False
