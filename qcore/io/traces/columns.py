"""What every format offers: columns to choose from, and the values of the chosen one."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.io.traces import cells
from qcore.io.traces.times import Dates, time_of_day

MAX_COLUMNS = 1000

Values = NDArray[Any]
# Why rows are skipped, as the notes say it.
BLANK, COMMENTED = "left blank", "of comment"
MISSING, UNREADABLE = "with a missing value", "with an unreadable value"


@dataclass(eq=False)
class Column:
    """A column, known by its first values. Whole-number values count units of 10^-``places``."""

    number: int
    name: str
    form: str
    """One of "number", "date", "clock" (a time of day) and "text"."""
    head: Values
    places: int = 0
    example: str = ""
    length: int = 0
    """The number of values, in the formats whose columns differ in that."""
    parse: Callable[[str], float | None] = time_of_day
    """Reads a clean cell, in the formats that are text."""
    repeats: bool = False
    """Whether it is another name for the column before it."""

    @property
    def label(self) -> str:
        return f"column {check.show(self.name) if self.name else self.number}"


def text_column(
    number: int, name: str, sample: Sequence[str], delimiter: str | None, marks: set[str]
) -> Column:
    """A column from its first clean cells. ``marks`` are the file's decimal marks."""
    form = cells.usual_form(sample[:200])
    example = next((cell for cell in sample if cells.form_of(cell) == form), "")
    column = Column(number, name, form, np.empty(0), example=example)
    if form == "text":
        return column
    if form == "date":
        column.parse, column.places = Dates(), 9
    elif form == "number":
        column.parse = style = cells.number_style(sample, delimiter, marks)
        column.places = style.places or 0
    head = []
    for cell in sample:
        try:
            head.append(column.parse(cell))
        except ModelError:
            continue  # it is raised again, with its line, if this column is chosen
    exact = form == "date" or getattr(column.parse, "places", None) is not None
    column.head = np.array([v for v in head if v is not None], np.int64 if exact else np.float64)
    return column


@dataclass(eq=False)
class Report:
    """What happened while a column was read."""

    skipped: Counter[str] = field(default_factory=Counter)
    first: dict[str, str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    negative: str | None = None
    """The place and value of the first negative number."""

    def skip(self, reason: str, place: str | None = None, count: int = 1) -> None:
        if count:
            self.skipped[reason] += count
            if place:
                self.first.setdefault(reason, place)

    def remark(self, text: str) -> None:
        if text not in self.remarks:
            self.remarks.append(text)

    def check_readable(self, read: int) -> None:
        """A few bad rows are dirt; many mean that the file was misunderstood."""
        bad = self.skipped[UNREADABLE]
        if bad > max(read // 10, 3) or bad > read:
            raise ModelError(
                f"{bad:,} of {bad + read:,} values are unreadable, "
                f"the first at {self.first[UNREADABLE]}"
            )

    def notes(self) -> list[str]:
        notes = []
        for reason, count in self.skipped.items():
            rows = "1 row" if count == 1 else f"{count:,} rows"
            lead = "at" if count == 1 else "the first at"
            place = f" ({lead} {self.first[reason]})" if reason in self.first else ""
            notes.append(f"skipped {rows} {reason}{place}")
        return notes + self.remarks


class Table(Protocol):
    columns: list[Column]

    def read(self, column: Column, report: Report) -> Values: ...
