"""Fields, which are what a format offers, and columns, which know how to read them."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.io.traces import cells
from qcore.io.traces.date_order import DateOrder
from qcore.io.traces.times import Clocks, Dates

MAX_COLUMNS = 1000
SAMPLE_ROWS = 1000

Values = NDArray[Any]
Parser = Callable[[str], float | None]
Join = Callable[[Sequence[str]], str]


@dataclass(eq=False)
class Field:
    """One cell of every row, known by its first cells as clean text."""

    name: str
    sample: list[str]
    stored_as: str = "text"
    """Or, in formats with types: "integer", "real", "date", "clock", "duration" or "other"."""
    length: int = 0
    """The number of values, in the formats whose fields differ in that."""
    arrays: tuple[Any, ...] = ()
    """The nested arrays that it lies in, outermost first. Fields in the same ones share rows."""
    preferred: bool = False
    """Whether the format says that this is the time of the row."""
    repeats: bool = False
    """Whether it is another number for the field before it."""


@dataclass(eq=False)
class Column:
    """Values in one field or several. Whole-number values count units of 10^-``places``."""

    number: int
    field: Field
    sample: list[str]
    form: str = "text"
    """One of "number", "date", "clock" (a time of day or a duration) and "text"."""
    parse: Parser = float
    """Reads a clean cell."""
    places: int = 0
    dtype: Any = np.float64
    example: str = ""
    parts: tuple[int, ...] = ()
    """The indices of its fields."""
    join: Join | None = None
    """Makes one cell of theirs, if spaces between them do not."""
    repeats: bool = False
    """Whether it is another name for some other column."""
    alone: "Column | None" = None
    """Its own field without the others, if there are others."""

    def __post_init__(self) -> None:
        self.parts = self.parts or (self.number - 1,)
        self.repeats |= self.field.repeats
        self.head: Values = np.empty(0)
        """The values of the sample."""

    @property
    def name(self) -> str:
        return self.field.name

    @property
    def label(self) -> str:
        return f"column {check.show(self.name) if self.name else self.number}"

    @property
    def words(self) -> str:
        """The name as lower-case words between spaces."""
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.name)
        return " ".join(re.findall(r"[^\W\d_]+", spaced.lower()))

    def value_of(self, cell: str) -> float | None:
        """For a cell of the sample. An error comes again, with its line, when it is read."""
        try:
            return self.parse(cell)
        except ModelError:
            return None


def column_of(
    number: int,
    field: Field,
    sample: list[str] | None = None,
    *,
    delimiter: str | None = None,
    marks: frozenset[str] = frozenset(),
) -> Column:
    """The column of a field, or of a ``sample`` made from it. ``marks`` are the file's decimals."""
    stored_as = field.stored_as if sample is None else "text"
    column = Column(number, field, field.sample if sample is None else sample)
    filled = [cell for cell in column.sample if not cells.is_missing(cell)]
    probe = filled[: 200 if stored_as == "text" else 20]
    form = "text" if stored_as == "other" else cells.usual_form(probe)
    if stored_as in ("real", "duration") or (stored_as == "integer" and form != "date"):
        form = "number"
    column.form = form
    column.example = next((cell for cell in filled[:200] if cells.form_of(cell) == form), "")
    if form == "text":
        return column
    if form == "date":
        column.parse, column.places, column.dtype = Dates(filled), 9, np.int64
    elif form == "clock":
        column.parse = Clocks(filled)
    else:
        style = cells.Numbers(places=0 if stored_as == "integer" else None)
        if stored_as == "text":
            style = cells.number_style(filled, delimiter, set(marks))
        column.parse, column.places = style, style.places or 0
        column.dtype = np.float64 if style.places is None else np.int64
    head = _quick_head(column, filled) or list(map(column.value_of, filled))
    if isinstance(column.parse, Dates) and column.parse.order:
        column.parse.order = DateOrder(column.parse.order.likeliest()[0][0])
        head = list(map(column.value_of, filled))
    column.head = np.array([value for value in head if value is not None], column.dtype)
    return column


def _quick_head(column: Column, filled: list[str]) -> list[Any] | None:
    """The values of a format with types, whose cells were written here and so are plain."""
    stored_as = column.field.stored_as if column.sample is column.field.sample else "text"
    if stored_as == "real":
        return [value for value in map(float, filled) if math.isfinite(value)]
    if stored_as == "integer" and column.form == "number":
        return [value for value in map(int, filled) if -(2**53) < value < cells.LARGEST_EXACT]
    if stored_as == column.form == "date":
        known = [cell for cell in filled if cell[4] == "-" and "1900" <= cell < "2190"]
        if known and column.value_of(known[0]) is not None:  # the parser notes if it has a zone
            return np.array([cell.rstrip("Z") for cell in known], "M8[ns]").view(np.int64).tolist()
    return None


def columns_of(fields: Sequence[Field], delimiter: str | None, *, one_style: bool) -> list[Column]:
    """A column for each field. In a table, one column's decimal mark speaks for the others."""
    marks: frozenset[str] = frozenset()
    if one_style:
        marks = marks.union(*(cells.decimal_marks(field.sample[:200]) for field in fields))
    return [
        column_of(number, field, delimiter=delimiter, marks=marks)
        for number, field in enumerate(fields, 1)
    ]
