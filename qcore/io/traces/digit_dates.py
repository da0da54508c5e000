"""Dates and times that are written as numbers: 20240305, 100003, or a spreadsheet's 45356.4."""

import re
from datetime import datetime, timedelta

import numpy as np

from qcore.io.traces.columns import Values
from qcore.io.traces.date_order import day_number
from qcore.io.traces.times import DAY, is_time_of_day

SPREADSHEET_DAYS = (30_000, 60_000)


def digits_of(cell: str) -> str:
    """The digits of a whole number that a spreadsheet or a data frame has reformatted."""
    if cell.isdigit():
        return cell
    if re.fullmatch(r"\d{1,3}([,.' ]\d{3})+", cell):
        return re.sub(r"\D", "", cell)
    if re.fullmatch(r"\d(\.\d+)?[eE]\+?0?\d", cell):
        return f"{float(cell):.0f}"
    return cell.removesuffix(".0")


def _day_count(cell: str) -> float:
    """A spreadsheet's date, in days since 1899-12-30, or its time, in parts of a day; else -1."""
    number = re.fullmatch(r"\d{1,5}([.,]\d+)?([eE]-\d\d?)?", cell)
    return float(cell.replace(",", ".")) if number else -1.0


def is_serial(cell: str) -> bool:
    return SPREADSHEET_DAYS[0] < _day_count(cell) < SPREADSHEET_DAYS[1]


def from_serial(cell: str) -> str:
    if not 0 <= (days := _day_count(cell)) < SPREADSHEET_DAYS[1]:
        return cell
    moment = datetime(1899, 12, 30) + timedelta(milliseconds=round(days * DAY * 1000))
    return str(moment.time() if days < 1 else moment.date() if days.is_integer() else moment)


def are_whole_seconds(days: Values) -> bool:
    long = np.unique(days[days.round(4) != days]) * DAY
    return len(long) > 3 and bool(np.abs(long - long.round()).max() < 0.02)


def unpacked_date(cell: str) -> str:
    text = digits_of(cell)
    if len(text) in (5, 6):
        text = text.zfill(6)
        return f"{text[:2]}-{text[2:4]}-{text[4:]}"
    if len(text) == 8 and text[:2] in ("19", "20") and text[4:6] <= "12":
        return f"{text[:4]}-{text[4:6]}-{text[6:]}"
    return f"{text[:-6]}/{text[-6:-4]}/{text[-4:]}"


def is_packed_date(cell: str) -> bool:
    if not (digits_of(cell).isdigit() and 5 <= len(digits_of(cell)) <= 8):
        return False
    a, b, c = re.split("[-/]", unpacked_date(cell))
    return any(day_number((a, b, c), order) is not None for order in ("ymd", "dmy", "mdy"))


def unpacked_clock(cell: str, width: int) -> str:
    whole, _, fraction = digits_of(cell).partition(".")
    text = whole.zfill(width)
    fraction = text[6:] or fraction
    return f"{text[:2]}:{text[2:4]}:{text[4:6] or '00'}" + (f".{fraction}" if fraction else "")


def unpacked_stamp(cell: str) -> str:
    return f"{unpacked_date(cell[:8])} {unpacked_clock(cell[8:], 4)}"


def is_packed_stamp(cell: str) -> bool:
    shaped = re.fullmatch(r"(19|20)\d{10}(\d\d(\d{3})?)?", cell)
    return bool(shaped and is_packed_date(cell[:8]) and is_time_of_day(unpacked_clock(cell[8:], 4)))


def _stamp_if_valid(date: str, clock: str) -> str:
    text = unpacked_clock(clock, 6)
    return f"{unpacked_date(date)} {text}" if is_packed_date(date) and is_time_of_day(text) else ""


def unpacked_short_stamp(cell: str) -> str:
    """From 240305100003; empty if it is not written so."""
    return _stamp_if_valid(cell[:6], cell[6:]) if re.fullmatch(r"\d{12}", cell) else ""


def unpacked_dotted_stamp(cell: str) -> str:
    """From 20240305.100003, whose last zeros may be lost; empty if it is not written so."""
    match = re.fullmatch(r"((?:19|20)\d{6})(?:\.(\d{1,6}))?", cell)
    return _stamp_if_valid(match[1], (match[2] or "").ljust(6, "0")) if match else ""
