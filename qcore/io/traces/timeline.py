"""From timestamps to gaps and durations."""

import numpy as np

from qcore._checks import Array
from qcore._kernels import ticks
from qcore.errors import ModelError
from qcore.io.traces import meaning
from qcore.io.traces.columns import SAMPLE_ROWS, Column, Values
from qcore.io.traces.report import Report
from qcore.io.traces.times import DAY, NANOSECONDS

_DAY = DAY * NANOSECONDS
# Among dates after 1980, those up to 1970-01-01 are what programs write for "unknown".
_MODERN = 3653 * _DAY
# So many values stay in the processor's cache between the steps of a subtraction.
_BLOCK = 2**15
_UNKNOWN = "with a placeholder for the time"


def is_yearless(column: Column) -> bool:
    return bool(getattr(column.parse, "yearless", False))


def power_of(column: Column, times: Values) -> int:
    """The power of ten that turns the column's differences into seconds, or its own unit."""
    epoch = meaning.epoch_unit(times, column.places) if column.form == "number" else None
    return column.places + (epoch[0] if epoch else 0)


def is_absolute(column: Column, times: Values) -> bool:
    """Whether the times count from 1970."""
    if column.form == "number":
        return meaning.epoch_unit(times, column.places) is not None
    return column.form == "date"


def _known_range(column: Column, times: Values) -> tuple[float, float]:
    """Outside it, a value such as 0 or 1970-01-01 stands for a time that nobody knew."""
    usual = float(np.quantile(meaning.thinned(times), 0.5, method="higher"))
    if column.form == "date":
        return (2 * _DAY if usual > _MODERN else -np.inf), np.inf
    if column.form == "number" and (is_absolute(column, times) or usual > 1e15):
        return usual / 100, usual * 100
    return -np.inf, np.inf


def known_times(column: Column, times: Values, report: Report) -> Values:
    """Which times are no placeholders."""
    low, high = _known_range(column, times)
    known = (times > low) & (times < high)
    if not known.all():
        example = "1970-01-01" if column.form == "date" else f"{times[known.argmin()]:g}"
        report.skip(f"{_UNKNOWN}, such as {example}", count=int(np.count_nonzero(~known)))
    return known


def _late(times: Values) -> int:
    return int(np.count_nonzero(times[1:] < times[:-1]))


def _check_one_unit(times: Values, places: int) -> None:
    """A few strays are dropped as placeholders; more mean that the writer changed its unit."""
    ordered = np.sort(meaning.thinned(times))
    few = max(len(ordered) // 10, 3)
    low, high = (meaning.epoch_unit(end, places) for end in (ordered[:few], ordered[-few:]))
    if low and high and low != high:
        raise ModelError(
            f"some timestamps count {low[1]} since 1970, and others {high[1]}; convert them all"
        )


def in_order(times: Values, column: Column, report: Report) -> Values:
    """The timestamps sorted, and without placeholders."""
    if column.form == "number":
        _check_one_unit(times, column.places)
    late = _late(times)
    low, high = _known_range(column, times)
    if late or not low < times[0] <= times[-1] < high:
        times = times[known_times(column, times, report)]
        late = _late(times)
    if len(times) < 2:
        raise ModelError("it has a single timestamp; a gap needs two")
    if late:
        if getattr(column.parse, "zoned", True) is False and 20 * late < len(times):
            back = -np.diff(times) / (3600 * NANOSECONDS)
            if ((back > 0.8) & (back <= 1)).any():
                report.remark(
                    "the clock steps back by an hour; if summer time ended there, two hours of "
                    "events now overlap: give times with a zone"
                )
        times.sort(kind="stable")  # quick on runs that are in order
        report.remark(f"sorted the timestamps: {late:,} came before the one above")
    if not -1e300 < times[0] <= times[-1] < 1e300:
        raise ModelError("the timestamps are too large to subtract")
    return times


def differences(times: Values, power: int) -> Array:
    """The gaps between sorted times, over 10^power, in the memory that the times took."""
    gaps = times.view(np.float64)[:-1]
    if times.dtype.kind == "i":
        ticks.to_gaps(times, 10.0**power)
        return gaps
    noise = 1.01 * float(np.spacing(np.abs(times[[0, -1]]).max()))
    places = _decimal_places(np.diff(times[:SAMPLE_ROWS]), noise)
    for start in range(0, len(gaps), _BLOCK):
        block = times[start : start + _BLOCK + 1]
        steps = block[1:] - block[:-1]
        if places is not None:
            steps = _without_noise(steps, places, noise)
        np.divide(steps, 10.0**power, out=gaps[start : start + _BLOCK])
    return gaps


def _decimal_places(gaps: Array, noise: float) -> int | None:
    """How many decimals the timestamps had, before binary floats added their rounding."""
    for places in range(10):
        if 10.0**-places < 4 * noise:
            break
        if np.abs(gaps.round(places) - gaps).max(initial=0) <= noise:
            return places
    return None


def _without_noise(gaps: Array, places: int, noise: float) -> Array:
    rounded = gaps.round(places)
    error = rounded - gaps
    return rounded if max(error.max(), -error.min()) <= noise else gaps


def _subtracted(later: Values, earlier: Values, power: int) -> Array:
    spans = later - earlier
    if spans.dtype.kind == "f":
        noise = 1.01 * float(np.spacing(np.abs(later).max()))
        if (places := _decimal_places(spans[:SAMPLE_ROWS], noise)) is not None:
            spans = _without_noise(spans, places, noise)
    return spans / 10.0**power


def durations(ends: Values, starts: Values, end: Column, start: Column, report: Report) -> Array:
    """The time from each start to its end."""
    known = known_times(end, ends, report)
    ends, starts = ends[known], starts[known]
    known = known_times(start, starts, report)
    ends, starts = ends[known], starts[known]
    if not len(ends) or not max(np.abs(ends).max(), np.abs(starts).max()) < 1e300:
        raise ModelError("no row has a start and an end that can be subtracted")
    zones = {getattr(column.parse, "zoned", None) for column in (end, start)}
    if is_absolute(end, ends) != is_absolute(start, starts) or zones == {True, False}:
        what = "has a zone" if zones == {True, False} else "holds dates"
        raise ModelError(f"only one of {start.label} and {end.label} {what}; write both alike")
    if is_yearless(end) != is_yearless(start):
        raise ModelError(f"only one of {start.label} and {end.label} has a year; write both alike")
    power, other = power_of(end, ends), power_of(start, starts)
    if power != other:
        ends, starts, power = ends / 10.0**power, starts / 10.0**other, 0
    spans = _subtracted(ends, starts, power)
    one_day = end.form == "clock" or (len(end.parts) > 1 and end.parts[0] == start.parts[0])
    period = DAY if one_day else 366 * DAY if is_yearless(end) else 0
    if period and (wrapped := spans < -period / 2).any():
        spans[wrapped] += period
        turn = "midnight" if one_day else "the new year"
        report.remark(f"took {np.count_nonzero(wrapped):,} of the rows to last past {turn}")
    if backward := int(np.count_nonzero(spans < 0)):
        if 10 * backward > len(spans):
            raise ModelError(
                f"{end.label} is before {start.label} in {backward:,} of {len(spans):,} rows; "
                "column is the end, and since the start"
            )
        report.skip("with the end before the start", count=backward)
        spans = spans[spans >= 0]
    return spans
