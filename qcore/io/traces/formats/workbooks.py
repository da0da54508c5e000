"""A sheet of an Excel workbook, written out as text so that it is read like any other table."""

import csv
import io
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from functools import partial
from itertools import islice
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.io.traces.columns import MAX_COLUMNS, SAMPLE_ROWS
from qcore.io.traces.formats.delimited import Delimited
from qcore.io.traces.formats.layout import Layout
from qcore.io.traces.formats.lines import first_lines
from qcore.io.traces.source import Source

MAX_WORKBOOK_BYTES = 2**30
MAX_SHEET_ROWS = 1_048_576
MAX_SHEETS = 200
_MUCH_LONGER = 5
# In an .xls file, a smaller number with a date format is a time or a duration.
_LONGEST_DURATION_DAYS = 366

Sheets = dict[str, Callable[[], Iterable[Iterable[Any]]]]
"""The rows of each sheet."""


def _check_size(source: Source, size: int) -> None:
    if size > MAX_WORKBOOK_BYTES:
        raise ModelError(
            f"the workbook unpacks to more than the limit of {MAX_WORKBOOK_BYTES >> 30} GiB; "
            "save the data as CSV"
        )
    source.check_size(size)


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except (ModelError, MemoryError):
        raise
    except Exception as error:  # the libraries pass on whatever a bad part trips over
        reason = str(error).partition("\n")[0][:200] or type(error).__name__
        raise ModelError(f"the workbook is damaged, or needs a password: {reason}") from None


def _xlsx_sheets(source: Source) -> Sheets:
    assert source.workbook is not None
    _check_size(source, sum(member.file_size for member in source.workbook.infolist()))
    openpyxl = check.extra("openpyxl", "excel")

    def rows(sheet: Any) -> Iterable[Iterable[Any]]:
        sheet.reset_dimensions()  # some programs declare a single cell
        return sheet.iter_rows(values_only=True)

    with _refusing_damage():
        book = openpyxl.load_workbook(source.file, read_only=True, data_only=True, keep_links=False)
        source.stack.callback(book.close)
        return {sheet.title: partial(rows, sheet) for sheet in book.worksheets}


def _xls_sheets(source: Source) -> Sheets:
    data = source.file.read(min(MAX_WORKBOOK_BYTES, source.limit) + 1)
    _check_size(source, len(data))
    xlrd = check.extra("xlrd", "excel")

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            if cell.value < _LONGEST_DURATION_DAYS:
                return timedelta(milliseconds=round(cell.value * 86_400_000))
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(name: str) -> Iterable[Iterable[Any]]:
        return (map(value, row) for row in book.sheet_by_name(name).get_rows())

    with _refusing_damage():
        book = xlrd.open_workbook(
            file_contents=data, logfile=io.StringIO(), on_demand=True, ragged_rows=True
        )
        return {name: partial(rows, name) for name in book.sheet_names()}


def _text(value: Any) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # A fourth decimal proves that the point in 1.234 does not separate thousands.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, datetime | date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        seconds, fraction = divmod(abs(value) // timedelta(microseconds=1), 10**6)
        sign = "-" * (value.days < 0)
        return f"{sign}{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}.{fraction:06}"
    return "" if value is None else " ".join(str(value).split())


class Sheet(Delimited):
    unit = "row"

    def __init__(self, source: Source, rows: Iterable[Iterable[Any]], most: int) -> None:
        """The first ``most`` rows."""
        copy = source.stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        text = io.TextIOWrapper(copy, "utf-8", "replace", newline="")
        writer, width = csv.writer(text, delimiter="\t", lineterminator="\n"), 0
        with _refusing_damage():
            for number, row in enumerate(islice(rows, most), 1):
                check.count(number, "the number of rows", most=MAX_SHEET_ROWS)
                line = list(map(_text, islice(row, MAX_COLUMNS)))
                while len(line) > width and not line[-1]:
                    line.pop()
                width = max(width, len(line))
                writer.writerow(line + [""] * (width - len(line)))
                if number % SAMPLE_ROWS == 0:  # one long text can be shared by every cell
                    _check_size(source, copy.tell())
        text.detach()
        written = Source(copy, source.stack, packed=False)
        lines = first_lines(written)
        super().__init__(written, lines, Layout(lines, "\t"))


def _chosen(sheets: Sheets, wanted: str | int) -> str:
    names = list(sheets)
    found = [name for name in names if name == str(wanted) and isinstance(wanted, str)]
    found = found or [n for n in names if n.strip().casefold() == str(wanted).strip().casefold()]
    numbered = [name for number, name in enumerate(names, 1) if str(number) == str(wanted)]
    found = numbered + found if isinstance(wanted, int) else found + numbered
    if not found:
        raise ModelError(f"there is no sheet {check.show(wanted)}; it has {_listed(names)}")
    return found[0]


def _listed(names: list[str]) -> str:
    return ", ".join(map(check.show, names[:20])) + ", …" * (len(names) > 20)


def read_sheet(source: Source, wanted: str | int | None) -> Sheet:
    """The sheet with this name or number, or else the one that holds the data."""
    sheets = _xls_sheets(source) if source.workbook is None else _xlsx_sheets(source)
    remarks = []
    if wanted is not None:
        name = _chosen(sheets, wanted)
    elif len(sheets) == 1:
        (name,) = sheets
    else:
        check.count(len(sheets), "the number of sheets", most=MAX_SHEETS)
        with _refusing_damage():
            heads = {name: Sheet(source, rows(), SAMPLE_ROWS) for name, rows in sheets.items()}
        sizes = {name: len(head.layout.rows) for name, head in heads.items()}
        longest = max(sizes.values())
        rivals = [name for name, size in sizes.items() if _MUCH_LONGER * size >= longest]
        if len(rivals) > 1 and longest:
            raise ModelError(f"several sheets hold data; choose a sheet from {_listed(rivals)}")
        name = rivals[0]
        if sum(map(bool, sizes.values())) > 1:
            remarks.append(f"read the sheet {check.show(name)}, by far the longest")
    with _refusing_damage():
        sheet = Sheet(source, sheets[name](), MAX_SHEET_ROWS + 1)
    sheet.remarks += remarks
    return sheet
