"""What a cell of text holds, and how a column writes its numbers."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

from qcore.errors import ModelError
from qcore.io.traces.times import is_clock, match_stamp

MISSING = (
    *("", "NA", "N/A", "n/a", "#N/A", "#NV", "NaN", "nan", "NaT", "<NA>", "NULL", "null", "None"),
    *("nil", "undefined", "Unknown", "-", "--", "\\N"),
)
UNIT = r"[nuμm]?s|(?:m|u|milli|micro|nano)?sec(?:ond)?s?|min|h|[kmg]?i?b|bytes?|bits?"
UNIT += r"|(?:[kmg] )?(?:[a-z]{1,8}/s|[rq]ps)"

# Differences of such values still fit in 64 bits.
LARGEST_EXACT = 9.2e18

_MISSING = {word.lower() for word in MISSING}
_BRACKETED = re.compile(r"\s*\[ *(\d[\d:.,]*)\]\s*").fullmatch
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_NUMBER = re.compile(
    rf"([-+]?(?:\d[\d.,' ]*?(?<!,)|[.,]\d+)(?:e[-+]?\d+)?) ?({UNIT})?", re.I | re.A
)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}' ]\d{{3}})+(?:[{other}]\d*)?")
    for mark, other in (",.", ".,")
}
_DIGITS_OF_A_DATE = re.compile(r"(19|20)\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d(\.\d+)?")
_VERSION = re.compile(r"\d\.\d\d?\.\d\d")
_LONGEST_VALUE = 400


def plain_text(text: str) -> str:
    """Without colour codes, and with typographic and full-width characters made plain."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\ufeff", "")
    return _COLOUR.sub("", text) if "\x1b" in text else text


def clean(cell: str) -> str:
    """A plain cell without padding."""
    if not cell.isascii() or "\x1b" in cell:
        cell = plain_text(cell)
    if "]" in cell and (inner := _BRACKETED(cell)):
        return inner[1]
    return cell.strip(" \t\r\n\0\x1a\"'")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def form_of(cell: str) -> str:
    """One of "missing", "number", "clock", "date" and "text", for a clean cell."""
    if is_missing(cell):
        return "missing"
    if len(cell) > _LONGEST_VALUE:
        return "text"
    if _DIGITS_OF_A_DATE.fullmatch(cell):
        return "date"
    match = _NUMBER.fullmatch(cell)
    if match and any(_plain(match[1], mark) for mark in ".,"):
        return "number"
    if is_clock(cell):
        return "clock"
    stamp = match_stamp(cell)
    # 1.2.34 alone is more often a version.
    return "date" if stamp and (stamp["hour"] or not _VERSION.fullmatch(cell)) else "text"


def usual_form(cells: Sequence[str]) -> str:
    """The form of value that at least a third of the filled cells have, else "text"."""
    counts: Counter[str] = Counter()
    for cell, count in Counter(cells).items():
        counts[form_of(cell)] += count
    filled = len(cells) - counts["missing"]
    best = max(("number", "date", "clock"), key=counts.__getitem__)
    return best if counts[best] and 3 * counts[best] >= filled else "text"


def _plain(digits: str, decimal: str) -> str | None:
    """A number as Python writes it, or None if it is not one with this decimal mark."""
    if digits.replace(decimal, "", 1).isdigit():
        return digits.replace(decimal, ".")
    grouping = "," if decimal == "." else "."
    if _GROUPED[grouping].fullmatch(digits):
        digits = re.sub(f"[{grouping}' ]", "", digits)
    if digits.count(decimal) > 1 or any(mark in digits for mark in (grouping, "'", " ")):
        return None
    return digits.replace(decimal, ".")


def decimal_marks(cells: Sequence[str]) -> set[str]:
    """The decimal marks that these cells prove to be in use; 1,234 proves neither."""
    votes: Counter[str] = Counter()
    for match in filter(None, map(_NUMBER.fullmatch, cells)):
        possible = [mark for mark in ".," if _plain(match[1], mark)]
        if len(possible) == 1:
            votes[possible[0]] += 1
    return {mark for mark, _ in votes.most_common(1)}


@dataclass(frozen=True)
class Numbers:
    """Reads one column's numbers. With ``places``, exactly: as whole multiples of 10^-places."""

    decimal: str = "."
    unit: str | None = None
    places: int | None = None
    doubt: str | None = None
    """A cell such as 1,234, if nothing tells what its mark means."""
    grouped: str | None = None
    """Such a cell, if its mark most likely separates thousands."""

    def __call__(self, cell: str) -> float | None:
        match = _NUMBER.fullmatch(cell) if len(cell) <= _LONGEST_VALUE else None
        if not match:
            return None
        if match[2] not in (None, self.unit):
            raise ModelError(f"{cell!r} is not in the unit of the other values; convert them all")
        digits = _plain(match[1], self.decimal)
        if digits is None:
            if _plain(match[1], "," if self.decimal == "." else "."):
                raise ModelError(f"{cell!r} has another decimal mark than the other values")
            return None
        value = float(digits)
        if self.places is None:
            return value if math.isfinite(value) else None
        if not -(2**53) < value * 10**self.places < LARGEST_EXACT:
            return None
        return int(Decimal(digits).scaleb(self.places)) if value else 0


def number_style(cells: Sequence[str], delimiter: str | None, elsewhere: set[str]) -> Numbers:
    """How a column writes numbers, from its first cells and the marks in the other columns."""
    matches = [match for match in map(_NUMBER.fullmatch, cells) if match]
    units = Counter(match[2] for match in matches if match[2])
    unit = next((u for u, count in units.items() if 2 * count > len(matches)), None)
    digits = [match[1] for match in matches]
    marked = [text for text in digits if "," in text or "." in text]
    proven = decimal_marks(cells)
    if not proven and marked:
        mark, other = ",." if "," in marked[0] else ".,"
        # Three digits after every mark, beside numbers that have none, look like thousands.
        like_thousands = len(marked) < len(digits)
        if mark == "." and delimiter != ";" and elsewhere != {","}:
            proven = {"."}
        elif len(elsewhere) == 1:
            proven = elsewhere
        elif delimiter == "," or (like_thousands and len(marked) >= 10):
            return Numbers(other, unit, grouped=marked[0])
        elif delimiter == ";" and (mark == "," or not like_thousands):
            proven = {mark}
        else:
            return Numbers(mark, unit, doubt=marked[0])
    decimal = next(iter(proven or (elsewhere if len(elsewhere) == 1 else ".")))
    return Numbers(decimal, unit, _exact_places(digits, decimal))


def _exact_places(digits: Sequence[str], decimal: str) -> int | None:
    """The places to keep in an integer, if most of the values have more digits than a float."""
    parts = [text.partition(decimal) for text in digits]
    for width, places, held in ((10, 9, 7), (13, 6, 4), (16, 3, 1)):  # epochs with a fraction
        fractions = [
            len(fraction)
            for whole, _, fraction in parts
            if len(whole) == width and whole[0] in "123" and (whole + fraction).isdigit()
        ]
        if 2 * len(fractions) > len(parts) and max(fractions) > held:
            return places
    plain = (_plain(text, decimal) for text in digits if len(text) > 15)
    long = sum(2**53 <= float(text) < LARGEST_EXACT for text in plain if text)
    return 0 if 2 * long > len(digits) else None
