"""From files to a trace: read each one's part, join them, and make gaps of what they hold."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import ModelError
from qcore.io.files import path_text
from qcore.io.traces import doubts, meaning, timeline, wrapping
from qcore.io.traces.columns import Column, Values
from qcore.io.traces.date_order import DateOrder
from qcore.io.traces.formats import EmptyFileError, table_of
from qcore.io.traces.intervals import check_no_totals, events_per_interval
from qcore.io.traces.options import COUNTED, Options
from qcore.io.traces.parts import Part, read_part
from qcore.io.traces.paths import files_of
from qcore.io.traces.report import Report
from qcore.io.traces.selection import Table
from qcore.io.traces.source import check_count, opened
from qcore.io.traces.summary import Summary, first_rows, shown
from qcore.processes import Trace
from qcore.processes.counts import Counts
from qcore.processes.resolution import detect_resolution
from qcore.processes.trace import FilePath, sum_and_zeros

Opener = Callable[[], AbstractContextManager[Table]]


class Reading(NamedTuple):
    trace: Trace
    summary: Summary


def read_any(given: Any, options: Options) -> Reading:
    """The trace in whatever ``read_trace`` takes."""
    protocols = ("__array__", "__arrow_c_stream__")
    if any(hasattr(given, protocol) for protocol in protocols) and not isinstance(given, str):
        from qcore.io.traces.formats.frames import table_in

        if isinstance(given, Trace) or options.sheet is not None:
            what = "a trace already" if isinstance(given, Trace) else "no workbook, with sheets"
            raise ModelError(f"this is {what}")
        return _reading({"": lambda: nullcontext(table_in(given))}, options, None)
    if isinstance(given, list | tuple):
        if "-" in [path for path in given if isinstance(path, str)]:
            raise ModelError("standard input cannot be one of several files")
        return read_files([FilePath(path_text(path)) for path in given], options)
    if given != "-":
        return read_files(FilePath(path_text(given)), options)
    with _named("standard input"), opened("-") as source:
        return _reading({"": lambda: nullcontext(table_of(source, options.sheet))}, options, None)


def read_files(path: FilePath | list[FilePath], options: Options) -> Reading:
    """The trace is described so that a model can refer to its files."""
    paths = path if isinstance(path, list) else [path]
    files = files_of(paths)
    openers: dict[str, Opener] = {str(file): partial(_opened, file, options) for file in files}
    with _named(paths[0] if len(paths) == 1 else f"{paths[0]} and the other files"):
        trace, summary = _reading(openers, options, files[0])
    return Reading(trace.described_as({"type": "trace", "path": path, **options.table()}), summary)


@contextmanager
def _opened(file: Path, options: Options) -> Iterator[Table]:
    with opened(str(file)) as source:
        yield table_of(source, options.sheet)


@contextmanager
def _named(name: str | None) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{name}: {error}" if name else str(error)) from None


def _read_parts(
    openers: dict[str, Opener], options: Options, order: DateOrder
) -> tuple[list[Part], Report]:
    parts: list[Part] = []
    report, several, total = Report(), len(openers) > 1, 0
    for name, opener in openers.items():
        with _named(name if several else None):
            try:
                with opener() as table:
                    if several and not any(field.sample for field in table.fields):
                        raise EmptyFileError("it is empty")
                    part = read_part(table, options, order, parts[0] if parts else None)
            except EmptyFileError:
                if not several:
                    raise
                report.remark(f"{name} holds no values")
                continue
        if parts:  # only the first file's columns are looked at again
            part.columns = []
        parts.append(part)
        report.absorb(part.report, Path(name).name if several else None)
        check_count(total := total + len(part.values[0]))
    if not parts:
        raise ModelError("all the files are empty")
    if not total:
        raise _nothing_read(parts[0], report)
    return parts, report


def _nothing_read(part: Part, report: Report) -> ModelError:
    if not report.excluded:
        return ModelError(f"{part.chosen[0].label} holds no values")
    seen = [
        f"{each.column.label} holds {check.show(list(dict.fromkeys(each.column.field.sample)))}"
        for each in part.conditions
    ]
    wanted = " and ".join(map(str, part.conditions))
    return ModelError(
        f"{part.chosen[0].label} has no value in a row where {wanted}; {'; '.join(seen)}"
    )


def _joined(parts: Sequence[Part], index: int) -> Values:
    """One column's values from all files, in the unit and type of the first."""
    filled = [(part.chosen[index], part.values[index]) for part in parts if len(part.values[0])]
    first = parts[0].chosen[index]
    if len(parts) == 1:
        return filled[0][1]
    for key, what in (("zoned", "a zone"), ("yearless", "a year")):
        if {getattr(column.parse, key, None) for column, _ in filled} >= {True, False}:
            raise ModelError(f"the times have {what} in some of the files, and none in others")
    powers = {timeline.power_of(c, v) - c.places for c, v in filled if timeline.is_absolute(c, v)}
    if len(powers) > 1:
        raise ModelError("the files count their timestamps in different units")
    if all((column.dtype, column.places) == (first.dtype, first.places) for column, _ in filled):
        return np.concatenate([values for _, values in filled])
    first.dtype, scaled = np.float64, [v * 10.0 ** (first.places - c.places) for c, v in filled]
    return np.concatenate(scaled)


def _times(parts: Sequence[Part], index: int, report: Report) -> Values:
    """The same for timestamps, which may lack their year or their date."""
    column, times = parts[0].chosen[index], _joined(parts, index)
    if timeline.is_yearless(column):
        return wrapping.across_years([p.values[index] for p in parts if len(p.values[0])], report)
    if column.form != "clock":
        return times
    if len(parts) > 1:
        raise ModelError("the times have no date, so those of several files cannot be put in order")
    if (counted_on := wrapping.past_midnight(times)) is not times:
        report.remark("the times have no date; each large step back began a new day")
    return counted_on


def _plain(column: Column, values: Values, report: Report) -> Array:
    if report.negative:
        raise ModelError(f"{report.negative} is negative, which no gap, size or count can be")
    return values / 10**column.places if column.places or values.dtype.kind == "i" else values


def _reading(openers: dict[str, Opener], options: Options, path: Path | None) -> Reading:
    order = DateOrder()
    parts, report = _read_parts(openers, options, order)
    with _named(parts[0].chosen[0].label):
        changed, guess = order.settle()
    if changed:
        del parts
        parts, report = _read_parts(openers, options, order)
    if guess:
        report.remark(guess)
    part = parts[0]
    if len(openers) > 1:
        report.remark(f"joined {len(parts):,} files")
    if options.kind in COUNTED:
        counts, summary = _counts(parts, options.kind, report)
    elif len(part.chosen) == 2:
        values, summary = _durations(parts, report)
    else:
        values, summary = _gaps(parts, options, report)
    as_times = summary.kind == "timestamps"
    if (options.kind is None and as_times) or (options.column is None and len(part.columns) > 1):
        report.remarks.insert(0, f"read {part.chosen[0].label} as {summary.kind}")
    report.remarks += _doubts(part, options, as_times)
    if options.kind in COUNTED:
        return Reading(Trace.of_counts(counts, report.notes(), path), summary)
    batches = options.ties == "batches"
    total, zeros = sum_and_zeros(values)
    resolution = None if batches else detect_resolution(values, zeros)
    notes = report.notes() + doubts.clock_notes(len(values), zeros, resolution, batches=batches)
    if not as_times:
        notes += doubts.odd_values(values, total)
    trace = Trace.owning(values, resolution, notes, path, total)
    if summary.first is None:
        summary = replace(summary, span=trace.mean * len(trace))
    return Reading(trace.as_batches() if batches else trace, summary)


def _doubts(part: Part, options: Options, as_times: bool) -> Iterator[str]:
    column = part.chosen[0]
    yield from doubts.left_out_queries(part.conditions)
    yield from doubts.several_kinds(part.columns, column, {c.field for c in part.conditions})
    if options.kind not in COUNTED:
        yield from doubts.disguised_dates(column, as_times=as_times or len(part.chosen) > 1)
    if len(part.chosen) == 1:
        picked = options.column is None
        yield from doubts.unused_times(part.columns, column, as_times=as_times, picked=picked)
        if picked:
            yield from doubts.blank_rival(part.columns, column)
    elif options.kind in COUNTED:
        yield from doubts.disguised_dates(part.chosen[1], as_times=True)
    if short := getattr(column.parse, "doubt", None):
        yield f"took {short!r} as hours and minutes, not as minutes and seconds"


def _in_seconds(column: Column, times: Values) -> bool:
    return column.form != "number" or timeline.is_absolute(column, times)


def _gaps(parts: Sequence[Part], options: Options, report: Report) -> tuple[Array, Summary]:
    column, values = parts[0].chosen[0], _joined(parts, 0)
    looks = wrapping.past_midnight(values) if column.form == "clock" else values
    if len(parts) > 1 and column.form != "date" and len(parts[0].values[0]) > 10:
        looks = looks[: len(parts[0].values[0])]  # each file may start again
    if (options.kind or meaning.infer_kind(column, looks)) == "gaps":
        values = _plain(column, values, report)
        seconds = column.form == "clock" or column.field.stored_as == "duration"
        return values, Summary("gaps", first_rows(parts[0], [False]), seconds)
    if column.form == "clock" or timeline.is_yearless(column):
        values = _times(parts, 0, report)
    if len(parts) == 1:
        report.remarks += doubts.starts_again(values)
    times = timeline.in_order(values, column, report)
    power = timeline.power_of(column, times)
    if power > column.places and (epoch := meaning.epoch_unit(times, column.places)):
        report.remark(f"the timestamps are {epoch[1]} since 1970; the gaps are in seconds")
    summary = _span(parts[0], "timestamps", [True], column, times)
    report.remarks += doubts.one_long_gap(times)
    gaps = timeline.differences(times, power)
    report.remarks += doubts.constant_clock(gaps)
    return gaps, summary


def _span(part: Part, kind: str, timed: list[bool], column: Column, times: Values) -> Summary:
    first, last = times[0], times[-1]
    span = float(last - first) / 10.0 ** timeline.power_of(column, times)
    ends = (shown(column, time, times) for time in (first, last))
    return Summary(kind, first_rows(part, timed), _in_seconds(column, times), span, *ends)


def _durations(parts: Sequence[Part], report: Report) -> tuple[Array, Summary]:
    end, start = parts[0].chosen
    ends = _joined(parts, 0)
    spans = timeline.durations(ends, _joined(parts, 1), end, start, report)
    rows = first_rows(parts[0], [True, True])
    return spans, Summary("durations", rows, _in_seconds(end, ends))


def _counts(parts: Sequence[Part], kind: str, report: Report) -> tuple[Counts, Summary]:
    part, column = parts[0], parts[0].chosen[0]
    amounts = _plain(column, _joined(parts, 0), report)
    if re.match(r"[KMG] ", unit := getattr(column.parse, "unit", None) or ""):
        raise ModelError(f"{column.label} is in {unit}; export it without formatting")
    check_no_totals(part.columns, {condition.field for condition in part.conditions})
    if amounts.max() > 1e100:
        raise ModelError(f"{column.label} reaches {amounts.max():g}, too much for {kind}")
    if len(part.chosen) == 1:
        counts = Counts(*events_per_interval(amounts, None, column, kind, report))
        return counts, Summary(kind, first_rows(part, [False]), False, len(counts.events))
    clock, times = part.chosen[1], _times(parts, 1, report)
    known = timeline.known_times(clock, times, report)
    amounts, times = amounts[known], times[known]
    if not np.abs(times).max() < 1e100:
        raise ModelError("the timestamps are too large to subtract")
    elapsed = (times - times.min()) / 10.0 ** timeline.power_of(clock, times)
    counts = Counts(*events_per_interval(amounts, elapsed, column, kind, report))
    return counts, _span(part, kind, [False, True], clock, np.sort(times))
