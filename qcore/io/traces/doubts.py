"""Signs that a trace may not be what it was read as. Each gives a remark, and changes nothing."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.io.traces import cells, meaning
from qcore.io.traces.columns import SAMPLE_ROWS, Column, Values
from qcore.io.traces.digit_dates import SPREADSHEET_DAYS, is_packed_date
from qcore.io.traces.names import named_kind
from qcore.io.traces.selection import Condition
from qcore.io.traces.stamp_parts import is_named_fraction
from qcore.io.traces.times import DAY, NANOSECONDS

_KIND_WORDS = re.compile(
    r"\b(metric( name)?|measure(ment)?|series|type|kind|event( name)?|op|operation( ?name)?|action"
    r"|phase|ph|direction|label|stage|field)$|^(\w+ )?name$|\bspans name$"
)
_CLOCK_WORDS = re.compile(r"\b(h(ou)?rs?|min(ute)?s?|sec(ond)?s?)\b")
_MOST_KINDS = 50
_TRACE_KINDS = ("timestamps", "time", "gaps")
_MATLAB_DAYS = (726_834, 744_731)  # the years 1990 to 2038
_TICK_CLOCKS = {"Windows file times": (1.2e17, 1.4e17), ".NET ticks": (6.2e17, 6.5e17)}
_LOOKS_TIMELY = re.compile(
    r"(?<![\w:.])\d\d?[:h]\d\d\b|\b\d{1,4}([-/])\w{1,9}\1\d{1,4}(\b|T)|\(1\d{9}\."
).search
_IS_JOB_STEP = re.compile(r"\d[\d_+]*\.(batch|extern|bat\+|ext\+|ba\+|ex\+)").fullmatch


def _filled(column: Column) -> list[str]:
    return [cell for cell in column.sample if not cells.is_missing(cell)]


def _repeats_each_time(labels: Sequence[str], times: Sequence[str]) -> bool:
    """Whether the same few labels come at every time, as in a table of measurements."""
    kinds, moments = len(set(labels)), len(set(times))
    once = len(set(zip(labels, times, strict=True))) == len(labels)
    return once and moments >= 3 and len(labels) >= 0.9 * kinds * moments


def left_out_queries(conditions: Sequence[Condition]) -> Iterator[str]:
    for each in conditions:
        if each.near_miss is not None:
            path = each.near_miss.partition("?")[0]
            yield (
                f"where left out rows in which {each.column.label} has a query, such as "
                f"{check.show(each.near_miss)}; to keep them, add {check.show(path + '?*')}"
            )


def several_kinds(columns: Sequence[Column], chosen: Column, filtered: set[int]) -> Iterator[str]:
    for column in columns:
        if column.number - 1 in filtered or not meaning.share_rows(column, chosen):
            continue
        labels, times = column.sample, []
        if len(column.field.arrays) > len(chosen.field.arrays):
            continue
        if column.field.arrays == chosen.field.arrays:
            pairs = zip(column.sample, chosen.sample, strict=False)
            rows = [pair for pair in pairs if not cells.is_missing(pair[1])]
            labels, times = [label for label, _ in rows], [time for _, time in rows]
        if step := next(filter(_IS_JOB_STEP, labels), None):
            yield (
                f"the rows are of several kinds: jobs, and their steps such as {step!r}; "
                "export the jobs alone, with sacct -X"
            )
            return
        kinds = Counter(label for label in labels if label)
        if column.form != "text" or not 1 < len(kinds) <= min(_MOST_KINDS, len(labels) / 2):
            continue
        if _KIND_WORDS.search(column.words) or _repeats_each_time(labels[: len(times)], times):
            shown = ", ".join(check.show(label) for label, _ in kinds.most_common(5))
            yield (
                f"the rows are of several kinds: {column.label} holds {shown}"
                f"{', …' * (len(kinds) > 5)}; all were read; to keep one kind, give where"
            )
            return


def _counts_up(filled: Sequence[str]) -> bool:
    """Whether text in no known form begins with a year or an epoch, and keeps an order."""
    digits = [re.sub(r"\D", "", cell[:40]) for cell in filled[:50]]
    dated = all(re.match(r"(19|20)\d{9}|1\d{9}", text) for text in digits)
    return dated and len(set(digits)) > 2 and sorted(digits) in (digits, digits[::-1])


def unused_times(
    columns: Sequence[Column], chosen: Column, *, as_times: bool, picked: bool
) -> Iterator[str]:
    """``picked`` says that the reader chose the column."""
    for column in (columns[index] for index in chosen.parts[1:]):
        if is_named_fraction(column):
            yield f"took {column.label} as the fraction of the second"
    whole_days = chosen.form == "date" and not (chosen.head % (DAY * NANOSECONDS)).any()
    incomplete = as_times and (whole_days or chosen.form == "clock")
    if as_times and whole_days and 2 * len(np.unique(chosen.head)) < len(chosen.head):
        yield f"{chosen.label} has no time of day, so nothing is known of the gaps within a day"
    if not (picked or incomplete):
        return
    times = meaning.time_columns(columns)
    for column in columns:
        if column.number - 1 in chosen.parts or column.repeats or not (filled := _filled(column)):
            continue
        named = named_kind(column)
        timely = 2 * sum(bool(_LOOKS_TIMELY(cell[:40])) for cell in filled[:50]) > len(filled[:50])
        unread = column.form == "text" and (timely or named == "timestamps" or _counts_up(filled))
        if incomplete:
            doubtful = column in times or unread or named == "time" or column.form == "clock"
            doubtful |= bool(_CLOCK_WORDS.search(column.words))
            doubtful &= named not in ("gaps", "sizes")
            doubtful &= not chosen.form == column.form == "clock"
        else:
            doubtful = column in times or (unread and not as_times)
        if doubtful:
            yield (
                f"{column.label} seems to hold times too, such as {check.show(filled[0])}, "
                "and was left unused"
            )
            return


def blank_rival(columns: Sequence[Column], chosen: Column) -> Iterator[str]:
    """A column named like a trace, which lost to one that is not because it starts empty."""
    if chosen.form == "date" or named_kind(chosen) in _TRACE_KINDS:
        return
    for column in columns:
        if named_kind(column) in _TRACE_KINDS and not (column.repeats or _filled(column)):
            yield f"{column.label} has no values in the first rows, and was left unused"
            return


def _has_sexagesimal_digits(numbers: Values) -> bool:
    """Whether the numbers avoid 60 to 99 in their last two digits, as 235959 and 0930 do."""
    if not 100 <= numbers.max() <= 240_000 or numbers.min() < 0 or (numbers % 1).any():
        return False
    return len(np.unique(numbers % 100)) >= 15 and (numbers % 100).max() < 60


def disguised_dates(column: Column, *, as_times: bool) -> Iterator[str]:
    if column.form != "number" or not len(column.head):
        return
    filled, low, high = _filled(column), column.head.min(), column.head.max()
    advice = "but was read as plain numbers; if that is wrong, write the times in ISO 8601"
    widths = {len(cell) for cell in filled}
    digits = all(map(str.isdigit, filled)) and len(widths) == 1
    if digits and widths <= {8, 10} and all(cell[:2] in ("19", "20") for cell in filled):
        dated = all(is_packed_date(cell[:8]) and cell[4:6] <= "12" for cell in filled)
        dated &= all(cell[8:] < "24" for cell in filled)
    else:
        dated = digits and widths == {6} and all("01" <= cell[2:4] <= "12" for cell in filled)
        dated = dated and all(map(is_packed_date, filled)) and (as_times or len(set(filled)) > 8)
    if dated or (as_times and _has_sexagesimal_digits(column.head)):
        what = "a date" if dated else "a time of day"
        yield f"{column.label} looks like {what} in digits, such as {filled[0]}, {advice}"
    elif as_times and SPREADSHEET_DAYS[0] < low < high < SPREADSHEET_DAYS[1]:
        yield "if these timestamps are a spreadsheet's dates, the gaps are in days"
    elif as_times and _MATLAB_DAYS[0] < low < high < _MATLAB_DAYS[1]:
        yield "if these timestamps are MATLAB's date numbers, the gaps are in days"
    for name, (first, last) in _TICK_CLOCKS.items():
        if as_times and first < np.sort(column.head)[len(column.head) // 2] < last:
            yield f"the timestamps look like {name}; the gaps are in their ticks, of 100 ns"


def constant_clock(gaps: Array) -> Iterator[str]:
    """Rows that come like clockwork, one at a time or always as many, are samples."""
    head = gaps[: 10 * SAMPLE_ROWS]
    ticks = np.flatnonzero(head)
    if len(ticks) < 3:
        return
    step, rows = float(np.median(head[ticks])), np.diff(ticks)
    if (
        min(np.mean(np.abs(head[ticks] - step) < 0.02 * step), np.mean(rows == np.median(rows)))
        >= 0.9
    ):
        yield (
            f"the clock is constant, with a step of {step:.4g}, so the rows look like samples, "
            "not events; if a column counts events, give it with the kind 'counts' or 'rates'"
        )


def one_long_gap(times: Values) -> Iterator[str]:
    """In sorted times, a few that lie far from all the others, or two groups far apart."""
    if len(times) < 20:
        return
    few = max(len(times) // 1000, 1)
    first, early, late, last = (float(times[i]) for i in (0, few, -1 - few, -1))
    if last - first > 10 * (late - early) > 0:
        side = "before" if early - first > last - late else "after"
        yield (
            f"a few timestamps lie far {side} the others, and make up "
            f"{1 - (late - early) / (last - first):.0%} of the span; check that they belong"
        )
    elif last > first and (share := np.diff(meaning.thinned(times)).max() / (last - first)) > 0.99:
        yield (
            f"the timestamps lie in two groups, with {min(share, 0.999):.1%} of the span between "
            "them; check that the clock did not wrap round or jump"
        )


def starts_again(times: Values) -> Iterator[str]:
    """In times as they were written, a run that goes over much of the span once more."""
    sample = meaning.thinned(times) / 4  # so that no difference overflows
    if len(sample) < 20:
        return
    # Medians of five, so that a stray time is no run.
    runs = np.median(sample[: len(sample) // 5 * 5].reshape(-1, 5), axis=1)
    steps = np.diff(runs)
    if (steps < -np.ptp(runs) / 2).any() and 5 * np.count_nonzero(steps < 0) < len(steps):
        yield (
            "the clock starts again part-way, and the parts were laid over each other; "
            "if they are separate runs or copies, read one at a time"
        )


def _upper_quartile(values: Array) -> float:
    return float(np.quantile(meaning.thinned(values), 0.75, method="lower"))


def odd_values(values: Array, total: float) -> Iterator[str]:
    """In gaps or sizes: a lone value, or a huge one such as 4294967295 that may mean "none"."""
    if len(values) == 1:
        yield "it holds a single value"
    elif len(values) >= 20 and total / len(values) / 100 > _upper_quartile(values):
        largest = float(values.max())
        count = int(np.count_nonzero(values == largest))
        if count * largest > 0.99 * total and np.count_nonzero(values) > 2 * count:
            yield (
                f"the value {largest:.15g}, in {count:,} of the rows, makes up nearly all of the "
                "sum; check that it does not stand for a missing one"
            )


def clock_notes(count: int, zeros: int, resolution: float | None, *, batches: bool) -> list[str]:
    ties = f"{zeros:,} of the {count:,} values ({zeros / count:.0%}) are zero"
    if batches:
        return [f"{ties}: events that share a time are a batch"] if zeros else []
    if resolution is None:
        return [f"{ties}: simultaneous events, on a clock with no coarse tick"] if zeros else []
    clock = f"the clock's resolution is {resolution:g}"
    return [f"{clock}, so {ties} (ties)" if zeros else clock]
