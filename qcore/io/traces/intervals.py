"""From counts or rates, as monitoring keeps them, to the events in intervals of one length."""

import re
from collections.abc import Sequence

import numpy as np

from qcore._checks import Array
from qcore.errors import ModelError
from qcore.io.traces.columns import Column
from qcore.io.traces.meaning import names_a_rate
from qcore.io.traces.report import Report
from qcore.io.traces.source import check_count

_PER = {
    60: re.compile(r"(/ ?|per[ _]?)min(ute)?\b|(\b|_)[rqte]pm\b", re.I),
    3600: re.compile(r"(/ ?|per[ _]?)h(r|our)?\b", re.I),
    86_400: re.compile(r"(/ ?|per[ _]?)day\b", re.I),
}
_TOTALS = ("aggregated", "total", "_total", "all", "overall")
_RUNNING = re.compile(r"\b(total|cumulative|cum|counter)\b")
# Steps within this share of the usual one are the jitter of a regular clock.
_JITTER = 0.2
_CONVINCING_RISES = 12


def check_no_totals(columns: Sequence[Column], filtered: set[int]) -> None:
    """Rows that share a time are added up, which would count a total twice."""
    for column in (c for c in columns if c.form == "text" and c.number - 1 not in filtered):
        labels = set(filter(None, column.sample))
        totals = sorted(label for label in labels if label.lower() in _TOTALS)
        if totals and len(labels) > 1:
            raise ModelError(
                f"{column.label} holds {totals[0]!r} beside its parts; choose the rows with where"
            )


def _is_running_total(amounts: Array, column: Column) -> bool:
    """Whether the values only rise, but for restarts from near 0."""
    steps = np.diff(amounts)
    rises, falls = np.count_nonzero(steps > 0), steps < 0
    restarts = (amounts[1:][falls] < amounts[:-1][falls] / 2).all()
    if names_a_rate(column) or not restarts or 20 * np.count_nonzero(falls) > rises:
        return False
    return int(rises) >= (2 if _RUNNING.search(column.words) else _CONVINCING_RISES)


def _one_row_a_time(times: Array, amounts: Array, report: Report) -> tuple[Array, Array]:
    distinct, which = np.unique(times, return_inverse=True)
    if len(distinct) < 2:
        raise ModelError("all rows have the same time, so the length of an interval is unknown")
    if len(distinct) < len(times):
        report.remark(
            f"added up the rows that share a time, {len(times) / len(distinct):.3g} on average; "
            "if they are of several kinds, or one is a total, choose with where"
        )
    return distinct, np.bincount(which, amounts).astype(float)


def _resampled(edges: Array, counts: Array, interval: float) -> Array:
    """The counts between uneven edges, shared out over even intervals."""
    size = max(round((edges[-1] - edges[0]) / interval), 1)
    check_count(size)
    totals = np.append(0, np.cumsum(counts))
    return np.diff(np.interp(np.linspace(edges[0], edges[-1], size + 1), edges, totals))


def _with_holes(counts: Array, slots: Array, report: Report) -> Array:
    """Some programs write no row for an empty interval; others were just not running."""
    if not (missing := int(slots.sum()) - len(slots)):
        return counts
    holes = f"{missing:,} of {missing + len(counts):,} intervals have no row"
    if not 0 < counts.min() <= 2:
        report.remark(f"{holes}, and were left out; if they were empty, write rows with 0")
        return counts
    report.remark(f"{holes}, and were taken as empty, since no row holds 0")
    check_count(missing + len(counts))
    filled = np.zeros(missing + len(counts))
    filled[np.append(0, np.cumsum(slots)).astype(np.int64)] = counts
    return filled


def events_per_interval(
    amounts: Array, times: Array | None, column: Column, kind: str, report: Report
) -> tuple[Array, float]:
    """The counts, and the length of their intervals."""
    if times is None:
        report.remark("no column holds times, so each row was taken to last 1 unit of time")
        times = np.arange(max(len(amounts), 2), dtype=float)
    else:
        times, amounts = _one_row_a_time(times, amounts, report)
    steps = np.diff(times)
    usual = float(np.quantile(steps, 0.25, method="lower"))
    slots = np.rint(steps / usual)
    regular = slots.min() >= 1 and np.mean(np.abs(steps / usual - slots) < _JITTER) >= 0.95
    interval = float(steps[slots == 1].mean() if regular else np.median(steps))
    if kind == "counts" and _is_running_total(amounts, column):
        report.remark(f"{column.label} only rises, so it was taken as a running total")
        rises = np.diff(amounts)
        counts = _resampled(times, np.where(rises < 0, amounts[1:], rises), interval)
        return counts, float(times[-1] - times[0]) / len(counts)
    unit = next((unit for unit, named in _PER.items() if named.search(column.name)), 1)
    if kind == "rates" and unit > 1:
        report.remark(f"took {column.label} as events in {unit:,} seconds, by its name")
    if kind == "counts" and names_a_rate(column) and abs(interval / unit - 1) > _JITTER:
        report.remark(f"{column.label} is named like a rate; if it is one, give the kind 'rates'")
    if regular:
        counts = amounts * (interval / unit) if kind == "rates" else amounts
        return (_with_holes(counts, slots, report) if len(counts) > 1 else counts), interval
    report.remark("the rows are unevenly spaced; each was taken to cover the time since the last")
    counts = _resampled(times, amounts[1:] * (steps / unit if kind == "rates" else 1), interval)
    return counts, float(times[-1] - times[0]) / len(counts)
