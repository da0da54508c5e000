"""Timestamps whose parts lie in several fields."""

import copy
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, takewhile

import numpy as np

from qcore.io.traces import cells
from qcore.io.traces.calendar_names import MONTH, ZONE_NAME
from qcore.io.traces.columns import Column, column_of
from qcore.io.traces.digit_dates import (
    are_whole_seconds,
    digits_of,
    from_serial,
    is_packed_date,
    is_packed_stamp,
    is_serial,
    unpacked_clock,
    unpacked_date,
    unpacked_dotted_stamp,
    unpacked_short_stamp,
    unpacked_stamp,
)
from qcore.io.traces.names import named_kind, names_an_end
from qcore.io.traces.times import HALF, REGION, is_time_of_day, match_stamp, without_dummy_date

Test = Callable[[str], object]

_MIDNIGHT = re.compile(r"(?:,? +|T)(?:0?0:00(?::00)?(?:[.,]0+)?|12:00(?::00)? ?AM)(?:Z| ?[-+].*)?$")
_IS_HALF = re.compile(rf"{HALF}\]?", re.I).fullmatch
_IS_ZONE = re.compile(
    rf"(?:{ZONE_NAME}|(?:utc|gmt)?[-+](?:0\d|1[0-4])(?::?(?:00|30|45))?|(?:utc|gmt)[-+]\d)\]?", re.I
).fullmatch
_IS_REGION = re.compile(REGION).fullmatch
_IS_MONTH = re.compile(rf"\[?{MONTH}", re.I).fullmatch
_IS_ZONED_TIME = re.compile(
    rf"\d\d?:\d\d:[\d.,]+ ?(?:{ZONE_NAME}|[-+][\d:]{{2,5}})", re.I
).fullmatch
_IS_MONTH_AND_DAY = re.compile(
    rf"\d\d?[-/]\d\d?|{MONTH}[ -] ?\d\d?|\d\d?[ -]{MONTH}", re.I
).fullmatch
_IS_DOTTED_CLOCK = re.compile(r"\d\d?\.\d\d\.\d\d").fullmatch
_IS_DOTTED_DATE = re.compile(
    r"\d\d?\.(0[1-9]|1[0-2])\.\d\d|(0?[1-9]|1[0-2])\.(0[1-9]|[12]\d|3[01])\.\d\d"
).fullmatch
_ZONE_WORDS = re.compile(r"\b(tz|(time)?zone|offset|utc)\b")
_DATE_WORDS = re.compile(r"\b(date|dt|day|datum|tag|fecha|jour|ymd|yyyymmdd)\b|date$")
_PART_WORDS = re.compile(r"date|day|datum|fecha|time|(uhr)?zeit|heure|hora|of| ")
_CALENDAR = {
    "year": r"year|yr|yyyy|jahr",
    "month": r"month|mon?|monat",
    "day": r"day( ?of ?month)?|dd|dy|date|tag",
    "hour": r"hours?|hr|hh|stunde",
    "minute": r"minutes?|min|mn",
    "second": r"seconds?|sec|sc|ss|sekunde",
}
_FRACTIONS = {
    3: r"m(illi)?s(ec(ond)?s?)?",
    6: r"(u|micro)s(ec(ond)?s?)?",
    9: r"n(ano)?s(ec(ond)?s?)?",
}
# With so many rows, a fraction of a second would have shown a leading zero.
SURELY_PADDED = 60


@dataclass(frozen=True)
class _Part:
    """Some fields, and how their cells make a piece of a timestamp."""

    fields: tuple[int, ...]
    text: Callable[..., str] | None = None
    """None for the cells as they are, between spaces."""


def _filled(column: Column) -> list[str]:
    return [cell[:100] for cell in column.sample[:200] if not cells.is_missing(cell)]


def _mostly(test: Test, column: Column, share: float = 0.7) -> bool:
    filled = _filled(column)
    if not any(map(test, filled[:: len(filled) // 3 + 1])):  # most columns fail at once
        return False
    return sum(bool(test(cell)) for cell in filled) > share * len(filled)


def _own(column: Column, text: Callable[..., str] | None = None) -> _Part:
    return _Part((column.number - 1,), text)


def _holds_serials(column: Column) -> bool:
    """By its name, or because its long fractions are all whole seconds."""
    if column.form != "number" or not _mostly(is_serial, column, 0.95):
        return False
    if named_kind(column) in ("gaps", "sizes"):
        return False
    return are_whole_seconds(column.head) or bool(_DATE_WORDS.search(column.words))


def _is_day(cell: str) -> bool:
    match = match_stamp(_MIDNIGHT.sub("", cell))
    return bool(match and not match["hour"])


def _named(columns: Sequence[Column], pattern: str) -> Column | None:
    found = (c for c in columns if c.form == "number" and re.fullmatch(pattern, c.words))
    return next(found, None)


def _calendar_day(columns: Sequence[Column]) -> _Part | None:
    """A year, a month and a day in a field each."""
    year, month, day = (_named(columns, _CALENDAR[key]) for key in ("year", "month", "day"))
    for before, after in pairwise(columns):
        if _mostly(_IS_MONTH, before) and _mostly(re.compile(r"[0-3]?\d,?").fullmatch, after):
            month, day = before, after
            rest = columns[after.number : after.number + 3]
            is_year = re.compile(r"(19|20)\d\d\]?").fullmatch
            unnamed = (c for c in rest if not c.name and _mostly(is_year, c, 0.99))
            year = year or next(unnamed, None)
            break
    if not (month and day):
        return None
    fields = tuple(column.number - 1 for column in (year, month, day) if column)

    def text(*parts: str) -> str:
        *first, last = (digits_of(part).strip("[],") for part in parts)
        if year and len(first[0]) == 2:
            return "-".join(part.zfill(2) for part in (*first, last))
        return "-".join([*first, last])

    return _Part(fields, text)


def _calendar_clock(columns: Sequence[Column]) -> _Part | None:
    hour, minute, second = (_named(columns, _CALENDAR[key]) for key in ("hour", "minute", "second"))
    if not hour or not 0 <= hour.head.min(initial=0) <= hour.head.max(initial=0) <= 24:
        return None

    def text(hours: str, minutes: str = "0", seconds: str = "0") -> str:
        whole, point, fraction = seconds.replace(",", ".").partition(".")
        return f"{digits_of(hours)}:{digits_of(minutes).zfill(2)}:{whole.zfill(2)}{point}{fraction}"

    return _Part(tuple(c.number - 1 for c in (hour, minute, minute and second) if c), text)


def _days(columns: Sequence[Column]) -> list[_Part]:
    """The dates without a time of day."""
    days = []
    for column in columns:
        if _mostly(_IS_DOTTED_CLOCK, column, 0.95) and not _mostly(_IS_DOTTED_DATE, column):
            continue
        if column.form != "number" and _mostly(_is_day, column, 0.95):
            timed = any(map(_MIDNIGHT.search, _filled(column)))
            days.append(_own(column, (lambda cell: _MIDNIGHT.sub("", cell)) if timed else None))
        elif column.form == "text" and _mostly(_IS_MONTH_AND_DAY, column, 0.95):
            days.append(_own(column))
        elif _holds_serials(column) and not (column.head % 1).any():
            days.append(_own(column, from_serial))
        elif column.form == "number" and _mostly(is_packed_date, column, 0.95):
            filled = _filled(column)
            steady = len(set(map(len, filled))) == 1 and 2 * len(set(filled)) <= len(filled)
            full = all(re.match(r"(19|20)\d{6}", digits_of(cell)) for cell in filled)
            unnamed = (steady and not column.name) or (full and _in_order(column))
            if _DATE_WORDS.search(column.words) or unnamed:
                days.append(_own(column, unpacked_date))
    calendar = _calendar_day(columns)
    return days or ([calendar] if calendar else [])


def _fill_a_clock_face(filled: Sequence[str]) -> bool:
    """Whether the minutes and seconds vary so much that other numbers would have passed 59."""
    clocks = [digits_of(cell).partition(".")[0] for cell in filled]
    return len({text[-2:] for text in clocks}) >= 10 and len({text[-4:-2] for text in clocks}) >= 3


def _are_round(filled: Sequence[str]) -> bool:
    return all(digits_of(cell).endswith("000") for cell in filled)


def _clock(column: Column, days: Sequence[_Part]) -> _Part | None:
    """The column as a time of day, if it can be one."""
    if named_kind(column) in ("gaps", "sizes") or any(column.parts[0] in d.fields for d in days):
        return None
    if _mostly(lambda cell: is_time_of_day(cell.rstrip("]")) or _IS_ZONED_TIME(cell), column):
        plain = all(without_dummy_date(cell) == cell for cell in _filled(column))
        return _own(column, None if plain else without_dummy_date)
    filled = _filled(column)
    if column.form != "number" and not _mostly(_IS_DOTTED_CLOCK, column):
        return None
    if column.form != "number":
        return _own(column)
    if named_kind(column) and 0 <= column.head.min(initial=0) <= column.head.max(initial=0) < 1:
        return _own(column, from_serial) if are_whole_seconds(column.head) else None
    widths = {len(digits_of(cell).partition(".")[0]) for cell in filled}
    packed_before = any(d.text is unpacked_date and d.fields[0] == column.number - 2 for d in days)
    named = re.fullmatch(r"(\w+ )?(time|(uhr)?zeit|heure|hora|tm|hhmm(ss)?)", column.words)
    beside = any(abs(d.fields[0] - column.parts[0]) == 1 for d in days)
    evident = beside and max(widths, default=0) == 6 and _fill_a_clock_face(filled)
    # Round amounts, such as 150000, pass for times of day too.
    padded = packed_before and widths == {6} and not (column.name and _are_round(filled))
    if not (named or evident or padded) or not 3 <= max(widths, default=0) <= 9:
        return None
    width = 4 if max(widths) <= 4 else 6 if max(widths) <= 6 else 9
    if width == 4 and any("." in digits_of(cell) for cell in filled):
        return None
    # Small numbers pass for times of day by chance, unless they are many or padded.
    telling = len(set(filled)) >= 12 or any(re.match(r"0\d", cell) for cell in filled)
    valid = all(is_time_of_day(unpacked_clock(cell, width)) for cell in filled)
    if not (valid and (telling or packed_before)):
        return None
    return _own(column, lambda cell: unpacked_clock(cell, width))


def _day_for(clock: Column, days: Sequence[_Part], columns: Sequence[Column]) -> _Part:
    """The date named like this time (Start Date, Start Time), else the nearest, before if any."""

    def remoteness(day: _Part) -> tuple[bool, bool, int]:
        stems = (_PART_WORDS.sub("", c.words) for c in (clock, columns[day.fields[0]]))
        distance = clock.number - 1 - day.fields[-1]
        return len(set(stems)) > 1, distance < 0, abs(distance)

    return min(days, key=remoteness)


def is_fraction(digits: Sequence[str]) -> bool:
    """Whether what follows the seconds and a comma is surely their fraction."""
    widths = set(map(len, digits))
    fixed = len(widths) == 1 and widths <= {3, 6, 7, 9} and all(map(str.isdigit, digits))
    return fixed and any(text.startswith("0") for text in digits)


def _rejoined(delimiter: str, *cells: str) -> str:
    return delimiter.join(cells)


def _as_fraction(places: int, cell: str) -> str:
    return "." + cell.zfill(places)


def _fraction(clock: Column, columns: Sequence[Column], delimiter: str | None) -> _Part | None:
    """The field after whole seconds, if it holds their fraction."""
    if clock.number == len(columns) or re.search(r":\d\d:\d\d[.,:]\d", clock.example):
        return None
    after = columns[clock.number]
    filled = _filled(after)
    if not (filled and len(after.head)) or not all(map(str.isdigit, filled)):
        return None
    if delimiter == "," and not after.name and is_fraction(filled):
        return _own(after, partial(_as_fraction, 0))
    stem = clock.words.rpartition(" ")[0]
    for places, pattern in _FRACTIONS.items():
        named = re.fullmatch(f"({stem} )?({pattern})", after.words)
        # A latency in ms has such a name too, but it crowds at the low end.
        even = abs(np.mean(after.head < 10**places / 2) - 0.5) < 0.02 + 1.5 / len(filled) ** 0.5
        if named and even and max(map(len, filled)) <= places:
            return _own(after, partial(_as_fraction, places))
    return None


def _endings(
    clock: Column, columns: Sequence[Column], anywhere: Sequence[Column], delimiter: str | None
) -> list[_Part]:
    """The fraction, the AM or PM, and the zone of a time, where they have fields of their own.

    They follow the time, or are among those that may lie ``anywhere``.
    """
    fraction = _fraction(clock, columns, delimiter)
    parts = [fraction] if fraction else []
    position = clock.number + len(parts)
    stamp = match_stamp(clock.example) or match_stamp(f"2000-01-01 {clock.example}")
    twelve_hours = not any(re.search(r"(^|[ T])(1[3-9]|2\d|00):", cell) for cell in _filled(clock))
    for key, test in (("half", _IS_HALF), ("zone", _IS_ZONE)):
        if stamp and stamp["hour"] and (stamp[key] or stamp["zone"]):
            continue
        for column in (*columns[position : position + 1], *anywhere):
            zone = key == "zone" and _holds_zones(column)
            if column.number - 1 != position and not (zone or (key == "half" and twelve_hours)):
                continue
            short = len(column.example) == 3 and column.form == "number"  # +02, or a temperature
            if short and not zone and (column.name or len(set(_filled(column))) > 2):
                continue
            if _mostly(test, column, 0.95) or (zone and _mostly(_IS_REGION, column)):
                parts.append(_own(column))
                position += column.number - 1 == position
                break
    return parts


def _joined(owner: Column, parts: Sequence[_Part], columns: Sequence[Column]) -> Column:
    fields = tuple(index for part in parts for index in part.fields)

    def join(row: Sequence[str]) -> str:
        if cells.is_missing(row[0]):
            return ""
        text, start = "", 0
        for part in parts:
            own = row[start : start + len(part.fields)]
            piece = part.text(*own) if part.text and all(own) else " ".join(own)
            text += piece if piece.startswith(".") or not text else f" {piece}"
            start += len(own)
        return text

    rows = zip(*(columns[index].field.sample for index in fields), strict=False)
    column = column_of(owner.number, owner.field, list(map(join, rows)))
    column.parts, column.alone, column.repeats = fields, owner, False
    if any(part.text for part in parts):
        column.join = join
    return column


def _in_order(column: Column) -> bool:
    steps = np.sign(np.diff(column.head))
    return abs(steps.sum()) >= 0.7 * np.count_nonzero(steps)


def _unpacker(column: Column) -> Callable[[str], str] | None:
    """For 240305100003 and 20240305.100003, which only many valid values tell from numbers."""
    for unpack in (unpacked_short_stamp, unpacked_dotted_stamp):
        if _mostly(unpack, column, 0.99):
            clocks = [unpack(cell)[-8:].replace(":", "") for cell in _filled(column)]
            return unpack if _fill_a_clock_face(clocks) else None
    return None


def _unpacked_or_itself(unpack: Callable[[str], str], cell: str) -> str:
    return unpack(cell) or cell


def _holds_zones(column: Column) -> bool:
    """By its name, or because it changes between two, such as CET and CEST."""
    if _ZONE_WORDS.search(column.words):
        return True
    return column.form == "text" and _mostly(_IS_ZONE, column) and len(set(_filled(column))) == 2


def _whole_stamps(columns: Sequence[Column], delimiter: str | None, serials: bool) -> list[Column]:
    """Every timestamp that takes more than reading one field as it is."""
    days, found = _days(columns), []
    anywhere = [c for c in columns if _holds_zones(c) or _mostly(_IS_HALF, c)]
    for column in columns:
        timely = column.form in ("date", "clock") or named_kind(column) or "sec" in column.words
        endings = _endings(column, columns, anywhere, delimiter) if timely else []
        rest = list(takewhile(lambda other: other.field.repeats, columns[column.number :]))
        if delimiter and rest and not column.field.repeats:  # the header gives them one name
            fields = tuple(each.number - 1 for each in (column, *rest))
            part = _Part(fields, None if delimiter == " " else partial(_rejoined, delimiter))
            found.append(_joined(column, [part], columns))
        elif column.field.repeats:
            continue
        elif days and (clock := _clock(column, days)):
            day = _day_for(column, days, columns)
            joined = _joined(column, [day, clock, *endings], columns)
            follows = day.fields[-1] == column.number - 2
            if follows or named_kind(column) or names_an_end(column) or _in_order(joined):
                found.append(joined)
        elif column.form == "number" and _mostly(is_packed_stamp, column, 0.95):
            if named_kind(column) not in ("gaps", "sizes"):
                found.append(_joined(column, [_own(column, unpacked_stamp)], columns))
        elif column.form == "number" and (unpack := _unpacker(column)):
            part = _own(column, partial(_unpacked_or_itself, unpack))
            found.append(_joined(column, [part], columns))
        elif serials and _holds_serials(column) and (column.head % 1).any():
            found.append(_joined(column, [_own(column, from_serial)], columns))
        elif column.form == "number":
            seconds = column.example.isdigit() and re.search(r"\bsec(ond)?s?$", column.words)
            if seconds and endings and endings[0].text:
                found.append(_joined(column, [_own(column), endings[0]], columns))
        elif endings and ":" in column.example and not _mostly(_is_day, column, 0.95):
            found.append(_joined(column, [_own(column), *endings], columns))
    unused = days and not any(days[0].fields[0] in column.parts for column in found)
    if unused and (clock := _calendar_clock(columns)):
        found.append(_joined(columns[days[0].fields[0]], [days[0], clock], columns))
    for day in days:
        owner = columns[day.fields[0]]
        named = owner.form == "text" or _DATE_WORDS.search(owner.words)
        sure = len(day.fields) > 1 or (owner.name and named and len(digits_of(owner.example)) == 8)
        if owner.form != "date" and sure and not any(day.fields[0] in c.parts for c in found):
            found.append(_joined(owner, [day], columns))
    return [column for column in found if column.form != "text" and len(column.head)]


def is_named_fraction(column: Column) -> bool:
    """Such a column keeps its own meaning too, since its name could be that of a duration."""
    last = column.words.rpartition(" ")[2]
    return any(re.fullmatch(pattern, last) for pattern in _FRACTIONS.values())


def with_whole_stamps(
    columns: Sequence[Column], delimiter: str | None, *, serials: bool
) -> list[Column]:
    """The same columns, but each part of a timestamp stands for the whole of it.

    With ``serials``, a spreadsheet's numbers of days become dates even without a time beside them.
    """
    result = list(columns)
    for arrays in dict.fromkeys(column.field.arrays for column in columns):
        # Columns with other rows take no part, but keep their places.
        peers = [c if c.field.arrays == arrays else Column(c.number, c.field, []) for c in columns]
        for stamp in _whole_stamps(peers, delimiter, serials):
            result[stamp.number - 1] = stamp
            for index in stamp.parts:
                own = columns[index]
                if result[index] is own:
                    result[index] = alias = copy.copy(own if is_named_fraction(own) else stamp)
                    alias.number, alias.field = own.number, own.field
                    alias.repeats, alias.alone = True, own
    return result
