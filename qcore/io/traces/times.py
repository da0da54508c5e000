"""Dates, times and durations as logs and spreadsheets write them."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import cache

from qcore.errors import ModelError
from qcore.io.traces.calendar_names import AMBIGUOUS_ZONES, MONTH, ZONE_NAME, ZONE_SECONDS
from qcore.io.traces.date_order import DateOrder

NANOSECONDS = 10**9
DAY = 86_400

HALF = r"[ap]\.? ?m\b\.?"
OFFSET = r"(?P<sign>[-+])(?P<hours>[01]\d|\d(?=:|\b))(?::?(?P<minutes>[0-5]\d))?"
REGION = r"(?-i:[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+){1,2})"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?,? +|[^\W\d_]{2,10}\.?, )?"
_BETWEEN = r"(?:[t:_-]|,? +(?:(?:@|at|-|um) )?|, ?|\] ?\[)"
_FULL_DATES = (
    rf"(?P<a>\d{{4}})[-/.年년 ] ?(?P<b>\d\d?|{MONTH})[-/.月월 ] ?(?P<c>\d\d?)[日일.]?",
    r"(?P<a>\d\d?)[-/.] ?(?P<b>\d\d?)[-/.] ?(?P<c>\d{4}|\d\d)",
    rf"(?P<a>\d\d?)(?:st|nd|rd|th)?[-/. ]? ?(?:de )?(?P<b>{MONTH}),?[-/ ]?(?:de )?"
    r"(?P<c>\d{4}|\d\d(?!:))",
    rf"(?P<a>{MONTH})[-/ ] ?(?P<b>\d\d?)(?:st|nd|rd|th)?(?:[-/ ]|[,.] ?)"
    r"(?P<c>\d{4}|\d\d(?![:.]))",
    r"(?P<a>\d\d?) (?P<b>\d\d?) (?P<c>\d{4})",
)
_PACKED_DATE = r"(?P<a>(?:19|20)\d\d)(?P<b>[01]\d)(?P<c>[0-3]\d)"
_PACKED_CLOCK = (
    r"(?P<hour>[0-2]\d)(?P<minute>[0-5]\d)(?P<second>[0-5]\d)"
    r"(?:(?P<mark>[.,]|(?=\d{3}(?!\d)))(?P<fraction>\d+))?(?P<half>)"
)
_YEARLESS_DATES = (
    rf"(?P<a>{MONTH})[ -] ?(?P<b>\d\d?)",
    rf"(?P<a>\d\d?)\.?[ -](?P<b>{MONTH})",
    r"(?P<a>\d\d?)[-/](?P<b>\d\d?)",
    r"(?P<a>\d\d)\.(?P<b>\d\d)\.?(?= \d\d:\d\d:)",
    r"(?-i:[IWEF])(?P<a>[01]\d)(?P<b>[0-3]\d)",  # glog and Kubernetes
)
# What spreadsheets, Access and strptime put before a time that has no date.
_NO_DATE = r"(?:(?:1899-12-3[01]|1900-01-01|12/30/1899|30[./]12[./]1899)[ t])?"
_TIME_OF_DAY = re.compile(
    rf"{_NO_DATE}(?:(?P<days>\d{{1,5}})(?:[-.]| days?,? |d ?))?(?P<hour>\d{{1,6}}):"
    r"(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d|60))?(?:(?P<mark>[.,:])(?P<fraction>\d+))?"
    rf"\s?(?P<half>{HALF})?",
    re.I | re.A,
)
_USUAL_CLOCK = re.compile(r"(\d\d?):([0-5]\d):([0-5]\d)(\.\d{1,9})?", re.A).fullmatch
_FOUR_PARTS = re.compile(r"(\d\d):(\d\d):(\d\d):(\d\d)").fullmatch
_AMOUNT = r"(?:(\d{1,9}(?:\.\d+)?)%s ?)?"
_SPELLED_DURATION = re.compile(
    "(?:pt?)?" + _AMOUNT % "dt?" + _AMOUNT % "h" + _AMOUNT % "m(?:in)?" + _AMOUNT % "s", re.I | re.A
)
_HAS_DATE = re.compile(r"\d[-/. :_年년t]|\d{14}|\d[a-z]{3}\d", re.I).search


def _clock_pattern(*, commas: bool, separators: str) -> str:
    return (
        rf"(?P<hour>\d\d?)(?P<colon>[{separators}])(?P<minute>\d\d|\d(?=:))"
        rf"(?:(?P=colon)(?P<second>\d\d?)(?:(?P<mark>[.:{',' * commas}])(?P<fraction>\d+))?"
        rf"|(?<=:\d\d))(?:\s?(?P<half>{HALF})| uhr)?"
    )


def _zone_pattern(*, apart: bool) -> str:
    space = " ?" * apart
    return (
        rf"(?P<zone>(?:{space}(?P<name>{ZONE_NAME})(?![a-z]))?(?:{space}{OFFSET})?"
        rf"(?(sign)(?: (?:{ZONE_NAME})\b| [-+]\d\d\b| \([\w ]+\)|\[[\w/+-]+\])?(?: m=[-+][\d.]+)?"
        rf"|(?:[ \[](?P<region>{REGION})\]?){'?' if apart else '{0}'}))"
    )


@cache
def syntaxes(
    *, inside: bool = False, commas: bool = True, zones: bool = True
) -> tuple[re.Pattern[str], ...]:
    """The ways to write a timestamp, all with the same groups.

    One that lies ``inside`` a line needs a time of day. What follows it there may only look like
    a part of it, so ``commas`` before a fraction and ``zones`` after a space can be ruled out.
    """
    zone = _zone_pattern(apart=zones)
    clock = _clock_pattern(commas=commas, separators=":") + zone
    loose = _clock_pattern(commas=commas, separators=":.-") + zone
    forms = [f"{day}(?:{_BETWEEN}{loose}){'' if inside else '?'}" for day in _FULL_DATES]
    if not inside:  # in a line, the six digits could be a process's number
        forms.append(rf"{_FULL_DATES[0]}[t_ -]{_PACKED_CLOCK}{zone}")
    forms += [
        rf"{_PACKED_DATE}[t_ -]{'' if inside else '?'}{_PACKED_CLOCK}{zone}",
        rf"(?-i:[IWEF])?{_PACKED_DATE}{_BETWEEN}{clock}",
        rf"(?P<a>\d{{4}}):(?P<b>\d\d):(?P<c>\d\d) {clock}",  # Exif
        rf"{_YEARLESS_DATES[0]} {clock} (?P<c>(?:19|20)\d\d)",
        *(rf"{clock}(?:,? +|\] ?\[){_WEEKDAY}{day}" for day in _FULL_DATES[:4]),
        *(f"{day},? +{clock}(?P<c>)" for day in _YEARLESS_DATES),
    ]
    before, after = (r"(?<![^\W_])", r"(?!\d)") if inside else ("", "")
    return tuple(re.compile(before + _WEEKDAY + form + after, re.I) for form in forms)


def match_stamp(text: str) -> re.Match[str] | None:
    text = text.strip("[]") if text.startswith("[") or "[" not in text else text
    if len(text) < 6 or not _HAS_DATE(text):
        return None
    return next(filter(None, (syntax.fullmatch(text) for syntax in syntaxes())), None)


def _hour(hour: int, half: str | None) -> int:
    return hour % 12 + 12 * (half[0] in "pP") if half and hour <= 12 else hour


def is_clock(text: str) -> bool:
    return _ANY_CLOCK(text) is not None


def is_time_of_day(text: str) -> bool:
    match = _TIME_OF_DAY.fullmatch(text)
    if not match or match["days"] or (match["fraction"] and not match["second"]):
        return False
    return int(match["hour"]) <= 24


def without_dummy_date(text: str) -> str:
    return text[match.start("hour") :] if (match := _TIME_OF_DAY.fullmatch(text)) else text


class Clocks:
    """Turns a column's times of day, such as 14:03:59.25, or its durations into seconds."""

    def __init__(self, sample: Sequence[str] = ()) -> None:
        matches = list(filter(None, map(_TIME_OF_DAY.fullmatch, sample)))
        short = [match for match in matches if not (match["second"] or match["half"])]
        self.minutes_first = any(match["fraction"] for match in short) or (
            len(short) < len(matches) and not any(match["half"] for match in matches)
        )
        fours = [match.groups() for match in map(_FOUR_PARTS, sample) if match]
        hours, seconds = (max((parts[i] for parts in fours), default="") for i in (1, 3))
        # In 29:23:53:25 the day comes first, unless the last part can be hundredths or frames.
        self._days_first = len(set(fours)) >= 20 and hours < "24" and "30" <= seconds < "60"
        self.doubt = short[0][0] if short and not self.minutes_first else None
        """A cell such as 12:30, taken for hours and minutes, which could be minutes and seconds."""

    def __call__(self, text: str) -> float | None:
        if self._days_first:
            text = text.replace(":", "-", 1)
        if usual := _USUAL_CLOCK(text):
            hours, minutes, whole, decimals = usual.groups("")
            return float(f"{int(hours) * 3600 + int(minutes) * 60 + int(whole)}{decimals}")
        match = _TIME_OF_DAY.fullmatch(text)
        if not match:
            spelled = _SPELLED_DURATION.fullmatch(text)
            if not spelled or spelled.groups().count(None) > 2 + (text[:2] in ("PT", "pt")):
                return None
            units = zip(spelled.groups("0"), (DAY, 3600, 60, 1), strict=True)
            return sum(float(amount) * unit for amount, unit in units)
        days, first, minute, second, _, fraction, half = match.groups()
        seconds = _hour(int(first), half) * 60 + int(minute)
        if second or half or days or not (fraction or self.minutes_first):
            seconds = seconds * 60 + int(second or 0) + int(days or 0) * DAY
        return (seconds * NANOSECONDS + int((fraction or "")[:9].ljust(9, "0"))) / NANOSECONDS


_ANY_CLOCK = Clocks()


class Dates:
    """Turns one column's dates into nanoseconds since 1970."""

    def __init__(self, sample: Sequence[str] = ()) -> None:
        self.order = DateOrder()
        self.zoned: bool | None = None
        self.yearless: bool | None = None
        self._zones: set[str] = set()
        self._syntax = syntaxes()[0]
        matches = list(filter(None, map(match_stamp, sample[:200])))
        widths = {len(match["fraction"]) for match in matches if match["mark"] == ":"}
        # In 10:00:00:7 beside 10:00:00:120, the last part counts milliseconds.
        self._counts_milliseconds = len(widths) > 1 and max(widths) == 3

    def __call__(self, text: str) -> int | None:
        match = self._syntax.fullmatch(text) or match_stamp(text)
        if not match:
            return None
        self._syntax = match.re
        a, b, c, hour, minute, second, fraction, half, zone = match.group(
            "a", "b", "c", "hour", "minute", "second", "fraction", "half", "zone"
        )
        day = self.order.day((a, b, c), dotted=match.string.startswith(".", match.end("a")))
        if day is None:
            return None
        if self.yearless is not (not c):
            if self.yearless is not None:
                raise ModelError(f"{text!r}: some dates have a year and others have none")
            self.yearless = not c
        if hour is None:
            return day * DAY * NANOSECONDS
        hour, minute, second = _hour(int(hour), half), int(minute), int(second or 0)
        if hour > 24 or minute > 59 or second > 60:
            return None
        if self.zoned is not bool(zone):
            if self.zoned is not None:
                raise ModelError(f"{text!r}: some times have a zone and others have none")
            self.zoned = bool(zone)
        seconds = day * DAY + hour * 3600 + minute * 60 + second
        if zone:
            seconds -= self._offset(match, seconds)
        if not fraction:
            return seconds * NANOSECONDS
        if self._counts_milliseconds:
            fraction = fraction.zfill(3)
        return seconds * NANOSECONDS + int(fraction[:9].ljust(9, "0"))

    def _offset(self, match: re.Match[str], local: int) -> int:
        name, sign, hours, minutes, region = match.group(
            "name", "sign", "hours", "minutes", "region"
        )
        if sign:
            return (int(hours) * 3600 + int(minutes or 0) * 60) * (-1 if sign == "-" else 1)
        if not name:
            return _offset_in(region, local)
        if (name := name.lower()) not in self._zones:
            self._zones.add(name)
            if len(self._zones) > 1 and (unclear := self._zones.intersection(AMBIGUOUS_ZONES)):
                raise ModelError(
                    f"{match.string!r}: several zones are called {min(unclear).upper()}; "
                    "write the offsets, such as +05:30"
                )
        return ZONE_SECONDS.get(name, 0)


def _offset_in(region: str, local: int) -> int:
    from zoneinfo import ZoneInfo

    try:
        offset = ZoneInfo(region).utcoffset(datetime(1970, 1, 1) + timedelta(seconds=local))
    except (LookupError, ValueError, OSError):
        raise ModelError(f"the time zone {region!r} is unknown") from None
    return int(offset.total_seconds()) if offset else 0
