"""One file's part of a trace: the columns that were chosen, and their values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.io.traces import meaning, names
from qcore.io.traces.cells import Numbers
from qcore.io.traces.columns import Column, Field, columns_of
from qcore.io.traces.date_order import DateOrder
from qcore.io.traces.formats.workbooks import Sheet
from qcore.io.traces.options import COUNTED, Options
from qcore.io.traces.report import Report
from qcore.io.traces.selection import Chunk, Condition, Selection, Table, collect
from qcore.io.traces.stamp_parts import with_whole_stamps
from qcore.io.traces.times import Dates


@dataclass(eq=False)
class Part:
    columns: list[Column]
    """All that the file has."""
    chosen: list[Column]
    """The trace's own, and then that of the starts or of the intervals, if there is one."""
    conditions: list[Condition]
    values: Chunk
    report: Report


def _columns(table: Table, fields: Sequence[Field], options: Options) -> list[Column]:
    columns = columns_of(fields, table.delimiter, one_style=table.one_style)
    # In text, plain timestamps keep their own unit, whatever they look like.
    serials = isinstance(table, Sheet) or options.since is not None or options.kind in COUNTED
    return with_whole_stamps(columns, table.delimiter, serials=serials)


def _conditions(columns: Sequence[Column], options: Options) -> list[Condition]:
    return [
        Condition(names.find_column(columns, key), value if isinstance(value, list) else [value])
        for key, value in (options.where or {}).items()
    ]


def _matching_sample(fields: list[Field], conditions: Sequence[Condition]) -> list[Field]:
    """The fields with only those first rows that will be read, which may be unlike the rest."""
    for condition in conditions:
        own = fields[condition.field]
        keep = list(map(condition.holds, own.sample))
        if sum(keep) > 1:
            fields = [
                replace(field, sample=list(compress(field.sample, keep)))
                if field.arrays == own.arrays and len(field.sample) == len(keep)
                else field
                for field in fields
            ]
    return fields


def _choose(columns: Sequence[Column], options: Options) -> list[Column]:
    if not columns:
        raise ModelError("it holds no numbers or timestamps")
    own, other = (
        None if wanted is None else names.find_values(columns, wanted)
        for wanted in (options.column, options.since)
    )
    if options.kind in COUNTED:
        own = own or meaning.pick_amounts([c for c in columns if c is not other], options.kind)
        if own.form != "number":
            raise ModelError(f"{own.label} holds times; give the column of the {options.kind}")
        other = other or meaning.pick_clock(columns, own)
    elif other:
        own = own or meaning.pick_end(columns, other)
    else:
        own = own or meaning.pick_column(columns, options.kind)
        if options.kind == "gaps" and own.alone and own.alone.form in ("clock", "number"):
            own = own.alone  # a duration beside a date
        if options.kind == "gaps" and own.form == "date":
            raise ModelError(f"{own.label} holds dates, which cannot be gaps")
    if other and other.parts == own.parts:
        raise ModelError(f"column and since both mean {own.label}")
    return [own, other] if other else [own]


def _like(columns: Sequence[Column], first: Column) -> Column:
    """The column of a later file that continues this one of the first."""
    named = first.name and any(column.name for column in columns)
    column = names.find_values(columns, first.name if named else first.number)
    if column.form != first.form and column.alone and column.alone.form == first.form:
        column = column.alone
    units = {getattr(each.parse, "unit", None) for each in (column, first)}
    if column.form != first.form or len(units) > 1:
        raise ModelError(
            f"{column.label} holds {check.show(column.example)}, unlike "
            f"{check.show(first.example)} in the first file"
        )
    return column


def _check_shared_rows(chosen: Sequence[Column], conditions: Sequence[Condition]) -> None:
    innermost = max(chosen, key=lambda column: len(column.field.arrays))
    for column in (*chosen, *(condition.column for condition in conditions)):
        deeper = len(column.field.arrays) > len(innermost.field.arrays)
        if deeper or not meaning.share_rows(column, innermost):
            raise ModelError(f"{column.label} lies in another array than {innermost.label}")


def _check_marks(column: Column, report: Report) -> None:
    parse = column.parse
    if isinstance(parse, Numbers) and parse.doubt:
        raise ModelError(
            f"{column.label}: the mark in {parse.doubt!r} could separate decimals or thousands; "
            "write the numbers with a decimal point and without grouping"
        )
    if isinstance(parse, Numbers) and parse.grouped:
        report.remark(f"took the mark in {parse.grouped!r} to separate thousands")


def read_part(table: Table, options: Options, order: DateOrder, first: Part | None) -> Part:
    """``order`` gathers what all files show of their dates; later ones follow the ``first``."""
    columns = _columns(table, table.fields, options)
    if conditions := _conditions(columns, options):
        columns = _columns(table, _matching_sample(table.fields, conditions), options)
    if first is None:
        chosen = _choose(columns, options)
    else:
        chosen = [_like(columns, column) for column in first.chosen]
    _check_shared_rows(chosen, conditions)
    report = Report()
    if table.unread and options.column is None and chosen[0].form != "date":
        names_shown = ", ".join(map(check.show, table.unread[:5]))
        report.remark(f"lists, structs and cells are not read, so {names_shown} went unused")
    for column in chosen:
        _check_marks(column, report)
        if isinstance(column.parse, Dates):
            order.start_from(column.parse.order)
            column.parse.order = order
    values = collect(table, Selection(chosen, conditions, report))
    return Part(columns, chosen, conditions, values, report)
