"""From the rows of any format to values: the columns that are wanted, in the rows that match."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal, InvalidOperation
from functools import lru_cache
from operator import itemgetter
from typing import Any, Protocol

import numpy as np

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.io.traces import arrow_values, cells
from qcore.io.traces.columns import Column, Field, Values
from qcore.io.traces.report import MISSING, UNREADABLE, Report
from qcore.io.traces.source import MAX_TRACE_VALUES, check_count

Row = tuple[int, Sequence[str]]
"""The number of a line or record, and its cells in the fields of a selection."""
Chunk = list[Values]
"""Some rows' values, for each column of a selection."""


def _comparable(text: str) -> Any:
    """200 equals 200.0, and true equals TRUE."""
    if re.fullmatch(r"[-+]?[\d.]{1,40}", text):
        try:
            return Decimal(text)
        except InvalidOperation:
            return text
    return text.lower() if text.lower() in ("true", "false") else text


def _fits(text: str, pieces: Sequence[str]) -> bool:
    """Whether the text is these pieces with anything between them."""
    position = len(pieces[0])
    for piece in pieces[1:-1]:
        position = text.find(piece, position)
        if position < 0:
            return False
        position += len(piece)
    return text.startswith(pieces[0]) and text[position:].endswith(pieces[-1])


class Condition:
    """A field must hold one of some values. In a text, * stands for any characters."""

    def __init__(self, column: Column, values: Sequence[Any]) -> None:
        self.column, self.field = column, column.number - 1
        self.texts = [cells.clean(str(value)) for value in values]
        self._values = set(map(_comparable, self.texts))
        self._patterns = [text.split("*") for text in self.texts if "*" in text]
        self.holds = lru_cache(maxsize=4096)(self._holds)
        self.near_miss: str | None = None
        """The first URL that failed only by its query."""

    def _is_wanted(self, text: str) -> bool:
        return _comparable(text) in self._values or (
            bool(text) and any(_fits(text, pieces) for pieces in self._patterns)
        )

    def _holds(self, cell: str) -> bool:
        if self._is_wanted(text := cells.clean(cell)):
            return True
        path, query, _ = text.partition("?")
        if query and self.near_miss is None and "/" in path and self._is_wanted(path):
            self.near_miss = text
        return False

    def mask(self, array: Any) -> Values:
        coded = array.dictionary_encode(null_encoding="encode")
        texts = arrow_values.texts(coded.dictionary)
        passed = np.array([self.holds(text) for text in texts], bool)
        return passed[arrow_values.numbers(coded.indices, np.int32)]

    def __str__(self) -> str:
        return f"{self.column.label} is {' or '.join(map(check.show, self.texts))}"


class Selection:
    def __init__(
        self, columns: Sequence[Column], conditions: Sequence[Condition], report: Report
    ) -> None:
        self.columns, self.conditions, self.report = columns, conditions, report
        wanted = [index for column in columns for index in column.parts]
        self.fields = list(dict.fromkeys(wanted + [each.field for each in conditions]))

    @property
    def is_quick(self) -> bool:
        return all(map(arrow_values.is_quick, self.columns))

    def arrow_types(self) -> dict[int, Any]:
        """The type to parse each field's text as."""
        import pyarrow as pa

        types = dict.fromkeys(self.fields, pa.string())
        shared = [index for column in self.columns for index in column.parts]
        shared += [condition.field for condition in self.conditions]
        for column in self.columns:
            if len(column.parts) == 1 == shared.count(column.parts[0]):
                types[column.parts[0]] = arrow_values.arrow_type(column)
        return types

    def from_rows(self, rows: Iterable[Row], unit: str = "line") -> Chunk:
        rows = self._matching(rows) if self.conditions else rows
        if len(self.columns) == 1:
            (column,) = self.columns
            values = [value for value in self._parsed(column, rows, unit) if value is not None]
            return [np.array(values, column.dtype)]
        rows, found = list(rows), list[list[Any]]()
        for column in self.columns:  # a row that lacks one value is left out of all columns
            parsed = list(self._parsed(column, rows, unit))
            kept = [i for i, value in enumerate(parsed) if value is not None]
            rows = [rows[i] for i in kept]
            found = [[values[i] for i in kept] for values in (*found, parsed)]
        return [np.array(v, c.dtype) for v, c in zip(found, self.columns, strict=True)]

    def _matching(self, rows: Iterable[Row]) -> Iterator[Row]:
        tests = [(self.fields.index(each.field), each.holds) for each in self.conditions]
        for row in rows:
            if all(holds(row[1][place]) for place, holds in tests):
                yield row
            else:
                self.report.excluded += 1

    def _parsed(self, column: Column, rows: Iterable[Row], unit: str) -> Iterator[Any]:
        places = [self.fields.index(index) for index in column.parts]
        single = len(places) == 1 and not column.join
        pick, report, first = itemgetter(*places), self.report, column is self.columns[0]
        join = column.join or " ".join
        previous, text, value = None, "", None
        for number, row in rows:
            cell = pick(row)
            if cell != previous:  # logs repeat one timestamp many times
                previous = cell
                if single:
                    text = cells.clean(cell)
                else:
                    text = join([cells.clean(row[place]) for place in places]).strip()
                try:
                    value = column.parse(text)
                except ModelError as error:
                    raise ModelError(f"{unit} {number}: {error}") from None
            if value is None:
                if all(map(cells.is_missing, text.split())):
                    report.skip(MISSING, f"{unit} {number}")
                else:
                    report.skip(UNREADABLE, f"{unit} {number}: {check.show(text)}")
            elif value < 0 and first and report.negative is None:
                report.negative = f"{unit} {number}: {text}"
            yield value

    def from_arrow(
        self, batches: Iterable[Mapping[int, Any]], first: int | None = None
    ) -> list[Chunk] | None:
        """None if the rows must be read one by one, as they must to name a line.

        ``first`` is the number of the first row, where rows can be told by their position.
        """
        import pyarrow as pa

        chunks, report = [], Report()
        try:
            for batch in batches:
                chunk = self._from_batch(batch, first, report)
                if chunk is None:
                    return None
                chunks.append(chunk)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, UnicodeError):
            return None
        self.report.absorb(report, None)
        return chunks

    def _from_batch(
        self, batch: Mapping[int, Any], first: int | None, report: Report
    ) -> Chunk | None:
        chunk, keep = [], None
        for condition in self.conditions:
            mask = condition.mask(batch[condition.field])
            keep = mask if keep is None else keep & mask
        if keep is not None:
            report.excluded += len(keep) - int(np.count_nonzero(keep))
        for column in self.columns:
            found = arrow_values.values_of(column, [batch[index] for index in column.parts])
            if found is None:
                return None
            values, present = found
            chunk.append(values)
            if (
                present is not None
                and (absent := ~present if keep is None else keep & ~present).any()
            ):
                if first is None and MISSING not in self.report.first:
                    return None
                place = None if first is None else f"row {first + absent.argmax()}"
                report.skip(MISSING, place, int(np.count_nonzero(absent)))
                keep = present if keep is None else keep & present
        if keep is not None:
            chunk = [values[keep] for values in chunk]
        for column, values in zip(self.columns, chunk, strict=True):
            # The first negative value is reported with its line.
            signed = column is not self.columns[0] or self.report.negative is not None
            if (
                column.form != "date"
                and len(values)
                and not arrow_values.is_plain(values, signed=signed)
            ):
                return None
        return chunk


class Table(Protocol):
    """What every format offers."""

    fields: list[Field]
    delimiter: str | None
    """What lies between fields, which is then no mark inside a number."""
    one_style: bool
    """Whether all its numbers are written with one decimal mark."""
    rows: int
    """About how many it has, so that their memory is taken in one piece; 0 if that is unknown."""
    unread: Sequence[str]
    """The names of its lists and other containers, whose values no field offers."""

    def read(self, selection: Selection) -> Iterator[Chunk]: ...


def collect(table: Table, selection: Selection) -> Chunk:
    """All the values of each column, in arrays that the caller may overwrite."""
    total, report = 0, selection.report
    arrays = [np.empty(min(table.rows, MAX_TRACE_VALUES), c.dtype) for c in selection.columns]
    for chunk in table.read(selection):
        start, total = total, total + len(chunk[0])
        check_count(total)
        for array, values in zip(arrays, chunk, strict=True):
            if total > len(array):  # in place, where joining arrays would need a second copy
                array.resize(total + total // 16, refcheck=False)
            array[start:total] = values
        if total + report.skipped[UNREADABLE] > 100_000:
            report.check_readable(total)
    report.check_readable(total)
    for array in arrays:
        array.resize(total, refcheck=False)
    return arrays
