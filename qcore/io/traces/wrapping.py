"""Clocks that start again: times of day without a date, and dates without a year."""

from datetime import date

import numpy as np

from qcore._checks import Array
from qcore.errors import ModelError
from qcore.io.traces.columns import Values
from qcore.io.traces.date_order import EPOCH, NO_YEAR
from qcore.io.traces.report import Report
from qcore.io.traces.times import DAY, NANOSECONDS

_DAY = DAY * NANOSECONDS
_YEAR = 366 * _DAY
_LEAP_DAY = (date(NO_YEAR, 2, 29).toordinal() - EPOCH) * _DAY


def _turns(times: Values, period: float) -> Values | None:
    """How often a clock that starts again after this period has done so, if it ever has.

    In a log that is mostly in order, any large step back is a turn. A straggler may belong to the
    turn before.
    """
    steps = np.diff(times, prepend=times[0]) / period
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if 3 * min(rises, falls) > max(rises, falls):
        turns = -np.cumsum(np.rint(steps))
        return turns.astype(np.int64) if turns[-1] > 0 and len(times) < 12 else None
    onward = 1 if rises >= falls else -1
    turns = onward * np.cumsum((onward * steps < -1 / 12) * 1 - (onward * steps > 11 / 12))
    return turns if turns.any() else None


def past_midnight(times: Array) -> Array:
    """Times of day, counted on from the first day. Anything else is left as it is."""
    turns = _turns(times, DAY) if times.max() <= DAY + 1 else None
    return times if turns is None else times + DAY * turns


def across_years(files: list[Values], report: Report) -> Values:
    """Dates without a year, from each file, as one series."""
    series: list[Values] = []
    for times in files:
        if (turns := _turns(times, _YEAR)) is not None:
            if np.ptp(turns) > 100:
                raise ModelError("the dates have no year, and are too far out of order to guess it")
            times = times + _YEAR * turns
        nearest = round(int(series[-1][0] - times[0]) / _YEAR) if series else 0
        series.append(times + _YEAR * nearest)
    times = np.concatenate(series)
    years, within = np.divmod(times - _LEAP_DAY, _YEAR)
    years -= years.min()
    common = np.bincount(years, within < _DAY) == 0
    common[0] = False
    if common.any():
        report.remark("the dates have no year; a February without a 29th was given 28 days")
    return times - _DAY * np.cumsum(common)[years]
