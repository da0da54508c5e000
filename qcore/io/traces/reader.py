"""From a file to a trace: recognise the format, choose the column, turn timestamps into gaps."""

import re
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import ModelError
from qcore.io.traces import arrays, json_records, logs, meaning
from qcore.io.traces.cells import Numbers
from qcore.io.traces.columns import MAX_COLUMNS, Column, Report, Table, Values
from qcore.io.traces.delimited import Delimited
from qcore.io.traces.lines import SAMPLE_LINES, split_lines
from qcore.io.traces.matlab import read_matlab
from qcore.io.traces.source import MAX_LINE_BYTES, Source, opened
from qcore.io.traces.times import Dates
from qcore.processes import Trace
from qcore.processes.resolution import detect_resolution
from qcore.processes.trace import FilePath

_DAY = 86_400
_SPREADSHEET_DAYS = (30_000, 60_000)
_SAMPLE_BYTES = 2**18
_FOREIGN = {
    b"PAR1": "Parquet",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x89HDF": "HDF5",
}


def checked_options(column: Any, kind: Any) -> str | int | None:
    """The column as a name or a plain number, once both options have passed."""
    if kind is not None:
        check.choice(kind, "kind", ("timestamps", "gaps"))
    if column is None or isinstance(column, str):
        return column
    return check.count(column, "column (they are numbered from 1)", most=MAX_COLUMNS)


def read_at(path: FilePath | None, column: str | int | None, kind: str | None) -> Trace:
    """The trace in a file, or on standard input, described so that a model can refer to it."""
    try:
        with opened("-" if path is None else str(path.location)) as source:
            values, notes = _read(_table(source), column, kind)
        resolution = detect_resolution(values)
        notes += _clock_notes(values, resolution)
        location = None if path is None else path.location
        trace = Trace.owning(values, resolution, notes, location)
    except ModelError as error:
        raise ModelError(f"{'standard input' if path is None else path}: {error}") from None
    if path is None:
        return trace
    table = {"type": "trace", "path": path, "column": column, "kind": kind}
    return trace.described_as({key: value for key, value in table.items() if value is not None})


def _table(source: Source) -> Table:
    if source.arrays is not None:
        return arrays.Arrays(arrays.read_npz(source))
    magic = source.start(512)
    if magic.startswith(arrays.NPY_MAGIC):
        return arrays.Arrays({"": arrays.read_npy(source.file, source)})
    if magic[126:128] in (b"IM", b"MI") and b"\0" in magic[124:126]:
        return arrays.Arrays(read_matlab(source))
    if magic[:4] in _FOREIGN or magic[257:262] == b"ustar":
        what = _FOREIGN.get(magic[:4], "a tar archive")
        raise ModelError(f"this is {what}; give the trace as CSV or .npy")
    text = next(source.utf8(), b"")
    if not text.strip():
        raise ModelError("it is empty")
    if len(re.findall(rb"[\0-\x08\x0e-\x19]", text[:4096])) > max(len(text[:4096]) // 20, 8):
        raise ModelError("this is neither text nor a NumPy or MATLAB (version 5 to 7) file")
    end = text.find(b"\n", _SAMPLE_BYTES, _SAMPLE_BYTES + MAX_LINE_BYTES) + 1
    lines = split_lines(text[: end or _SAMPLE_BYTES + MAX_LINE_BYTES])
    if json_records.is_json(lines):
        if json_records.has_json_lines(lines):
            return json_records.JsonLines(source, lines[:SAMPLE_LINES])
        return json_records.JsonDocument(source)
    if max(map(len, lines)) > MAX_LINE_BYTES:
        raise ModelError(f"a line is longer than the limit of {MAX_LINE_BYTES:,} bytes")
    if logs.is_access_log(lines):
        return logs.AccessLog(source, lines[:SAMPLE_LINES])
    return Delimited(source, lines)


def _read(table: Table, wanted: str | int | None, kind: str | None) -> tuple[Array, list[str]]:
    if wanted is None or not table.columns:
        column = meaning.pick_column(table.columns, kind)
    else:
        column = meaning.find_column(table.columns, wanted)
    if kind == "gaps" and column.form == "date":
        raise ModelError(f"{column.label} holds dates, which cannot be gaps")
    values, report = _values(table, column)
    if not len(values):
        raise ModelError(f"{column.label} holds no values")
    times = _past_midnight(values) if column.form == "clock" else values
    taken_as = kind or meaning.infer_kind(column, times)
    if (kind is None and taken_as == "timestamps") or (wanted is None and len(table.columns) > 1):
        report.remarks.insert(0, f"read {column.label} as {taken_as}")
    if taken_as == "timestamps":
        if times is not values:
            report.remark("the times have no date; a step back of over 12 hours began a new day")
        return _gaps(times, column, report), report.notes()
    if report.negative:
        raise ModelError(f"{report.negative} is negative, which no gap or size can be")
    return (values / 10**column.places if values.dtype.kind == "i" else values), report.notes()


def _values(table: Table, column: Column) -> tuple[Values, Report]:
    parse, report = column.parse, Report()
    if isinstance(parse, Numbers) and parse.doubt:
        raise ModelError(
            f"{column.label}: the mark in {parse.doubt!r} could separate decimals or thousands; "
            "write the numbers with a decimal point and without grouping"
        )
    if isinstance(parse, Numbers) and parse.grouped:
        report.remark(f"took the mark in {parse.grouped!r} to separate thousands")
    values = table.read(column, report)
    if isinstance(parse, Dates) and parse.guessed:
        if parse.day_first is None and len(parse.guessed) > 1:
            raise ModelError(
                f"{column.label}: the date {min(parse.guessed)} could start with the day or the "
                "month; write the dates as YYYY-MM-DD"
            )
        if parse.day_first is False:
            parse.forget_guesses()
            return _values(table, column)
    return values, report


def _past_midnight(times: Array) -> Array:
    """Times of day, counted on from the first day. A straggler may belong to the day before."""
    days = -np.cumsum(np.rint(np.diff(times, prepend=times[0]) / _DAY))
    return times + _DAY * days if days[-1] > 0 else times


def _gaps(times: Values, column: Column, report: Report) -> Array:
    if len(times) < 2:
        raise ModelError("it has a single timestamp; a gap needs two")
    if times.dtype.kind == "f" and not max(-times.min(), times.max()) < 1e300:
        raise ModelError("the timestamps are too large to subtract")
    if late := np.count_nonzero(times[1:] < times[:-1]):
        times = np.sort(times, kind="stable")  # quick on runs that are in order
        report.remark(f"sorted the timestamps: {late:,} came before the one above")
    ends = times[[0, -1]]
    gaps = np.diff(times)
    if gaps.dtype.kind == "f":
        gaps = _without_noise(gaps, float(np.abs(ends).max()))
    power = column.places
    if column.form == "number":
        epoch = meaning.epoch_unit(ends, column.places)
        if epoch and epoch[0]:
            power += epoch[0]
            report.remark(f"the timestamps are {epoch[1]} since 1970; the gaps are in seconds")
        elif _SPREADSHEET_DAYS[0] < ends[0] < ends[1] < _SPREADSHEET_DAYS[1]:
            report.remark("if these timestamps are a spreadsheet's dates, the gaps are in days")
    return gaps / 10**power if power or gaps.dtype.kind == "i" else gaps


def _without_noise(gaps: Array, latest: float) -> Array:
    """Differences of decimal timestamps, without the rounding that binary floats add to them."""
    noise = 1.01 * np.spacing(latest)
    head = gaps[:SAMPLE_LINES]
    for places in range(10):
        if 10.0**-places < 4 * noise:
            break
        if np.abs(head.round(places) - head).max() <= noise:
            rounded = gaps.round(places)
            error = rounded - gaps
            if max(error.max(), -error.min()) <= noise:
                return rounded
    return gaps


def _clock_notes(values: Array, resolution: float | None) -> list[str]:
    zeros = np.count_nonzero(values == 0)
    ties = f"{zeros:,} of the {len(values):,} values ({zeros / len(values):.0%}) are zero"
    if resolution is None:
        return [f"{ties}: simultaneous events, on a clock with no coarse tick"] if zeros else []
    clock = f"the clock's resolution is {resolution:g}"
    return [f"{clock}, so {ties} (ties)" if zeros else clock]
