"""Which column is the trace, and whether it holds timestamps or gaps. In doubt, ask."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from qcore.errors import ModelError
from qcore.io.traces.columns import Column, Values
from qcore.io.traces.names import listing, named_kind, names_an_end
from qcore.io.traces.times import DAY, NANOSECONDS
from qcore.io.traces.wrapping import past_midnight

_COUNTER = re.compile(r"(^| )(id|index|idx)$|^(n|no|nr|row|seq|line|unnamed)( no| num(ber)?)?$")
_PANDAS_INDEX = "__index_level_0__"
# Seconds since 1970 lie between these from 1995 to 2039.
_EPOCH_RANGE = (8e8, 2.2e9)
_EPOCH_UNITS = {0: "seconds", 3: "milliseconds", 6: "microseconds", 9: "nanoseconds"}
# Fewer rising steps than this can be chance.
_CONVINCING_STEPS = 8
_MUCH_LONGER = 5
# What journald, Elasticsearch and tshark call the time of a record, beside other times.
_STANDARD_TIMES = ("__REALTIME_TIMESTAMP", "@timestamp", "frame.time_epoch", "startTimeUnixNano")
_RATE = re.compile(r"/ ?(s|sec|min|h|hour)\b|per[ _]?(s|sec|second|min|minute|hour)\b", re.I)
_RATE_WORDS = re.compile(r"\b(rates?|[rqte]p[sm]|throughput)\b")
_COUNT_WORDS = re.compile(r"\b(counts?|sum|total|n|num(ber)?|requests|hits|calls|events|anzahl)\b")


def thinned(values: Values) -> Values:
    """Enough of the values to judge them by."""
    return values[:: max(len(values) // 2000, 1)]


def epoch_unit(values: Values, places: int) -> tuple[int, str] | None:
    """The power of ten in a second and the unit's name, for what looks like times since 1970."""
    ordered = np.sort(thinned(values))
    known = ordered[ordered > 0]  # 0 and -1 stand for an unknown time
    if 2 * len(known) > len(ordered) + 1 or len(known) == len(ordered) > 0:
        strays = len(known) // 20
        low, high = (float(known[i]) / 10**places for i in (strays, -1 - strays))
        for power, unit in _EPOCH_UNITS.items():
            if _EPOCH_RANGE[0] <= low / 10**power <= high / 10**power < _EPOCH_RANGE[1]:
                return power, unit
    return None


def _steps(values: Values) -> tuple[int, int]:
    later, earlier = values[1:], values[:-1]
    return int(np.count_nonzero(later > earlier)), int(np.count_nonzero(later < earlier))


def _rises(values: Values) -> bool:
    """Whether the values grow from start to end, if not at every step: logs are seldom in order."""
    sample = values[:: max(len(values) // 40, 1)]
    pairs = np.triu_indices(len(sample), 1)
    earlier, later = sample[pairs[0]], sample[pairs[1]]
    up, down = np.count_nonzero(later > earlier), np.count_nonzero(later < earlier)
    return bool(up > len(later) / 3 and down <= up / 9)


def is_counter(column: Column) -> bool:
    if column.form != "number" or named_kind(column):
        return False
    if _COUNTER.search(column.words) or column.name in ("#", _PANDAS_INDEX):
        return True
    head = column.head.astype(float)
    if len(head) < 2 or np.abs(head).max() >= _EPOCH_RANGE[0]:
        return False
    steps = np.diff(head) * (1 if head[-1] > head[0] else -1)
    from_start = head.min() in (0, 1) or len(head) > _CONVINCING_STEPS
    return from_start and head[0] % 1 == 0 and np.mean(steps == 1) >= 0.9


def _ask(candidates: Sequence[Column], what: str, key: str = "a column") -> ModelError:
    return ModelError(f"several columns could be {what}; choose {key} from {listing(candidates)}")


def _narrowed(columns: list[Column], *tests: Callable[[Column], object]) -> list[Column]:
    """Those that pass each test in turn, unless none does."""
    for test in tests:
        columns = list(filter(test, columns)) or columns
    return columns


def _comparable(columns: list[Column]) -> list[Column]:
    """Without the far shorter arrays, and in nested data, without those further in."""
    longest = max((column.field.length for column in columns), default=0)
    columns = _narrowed(columns, lambda c: c.field.length != 1 or longest == 1)
    depth = min((len(column.field.arrays) for column in columns), default=0)
    columns = [column for column in columns if len(column.field.arrays) == depth]
    longest = max((column.field.length for column in columns), default=0)
    return [column for column in columns if column.field.length * _MUCH_LONGER >= longest]


def _usable(columns: Sequence[Column]) -> list[Column]:
    return [column for column in columns if len(column.head) and not column.repeats]


def time_columns(columns: Sequence[Column]) -> list[Column]:
    return [c for c in _usable(columns) if c.form == "date" or _looks_like_timestamps(c)]


def _likeliest_times(times: list[Column]) -> list[Column]:
    return _narrowed(
        times,
        lambda c: c.field.preferred,
        lambda c: c.name.endswith(_STANDARD_TIMES),
        lambda c: not _is_label(c),
        lambda c: not any(_is_coarser_copy(c, other) for other in times),
        lambda c: not names_an_end(c),
        lambda c: c.form == "date" or named_kind(c) == "timestamps" or _is_ordered(c),
    )


def _is_label(column: Column) -> bool:
    """A day beside a timestamp."""
    return column.form == "date" and not (column.head % (DAY * NANOSECONDS)).any()


def _whole_seconds(column: Column) -> Values | None:
    epoch = (0,) if column.form == "date" else epoch_unit(column.head, column.places)
    return column.head // 10 ** (column.places + epoch[0]) if epoch else None


def _is_coarser_copy(column: Column, other: Column) -> bool:
    """Whether both give the same seconds, and the other has more digits or comes first."""
    own, others = _whole_seconds(column), _whole_seconds(other)
    if own is None or others is None or len(own) != len(others) or len(own) <= _CONVINCING_STEPS:
        return False
    if np.ptp(own - others) or (own[0] - others[0]) % 900:  # zones differ by quarters of an hour
        return False
    steps = [len(np.unique(np.diff(each.head))) for each in (column, other)]
    return (steps[0], other.number) < (steps[1], column.number)


def pick_column(columns: Sequence[Column], kind: str | None) -> Column:
    """The one column that can be meant."""
    usable = _usable(columns)
    if not usable:
        raise ModelError("it holds no numbers or timestamps")
    if len(columns) == 1 and kind:
        return usable[0]
    candidates = [column for column in usable if not is_counter(column)]
    if not candidates:
        raise ModelError(
            f"{usable[0].label} looks like a row counter, and nothing else holds numbers; "
            "if it is the data, give its column and kind"
        )
    if not any(column.field.arrays for column in candidates):
        candidates = _comparable(candidates)
    elif any(column.field.length > 1 for column in candidates):
        candidates = [column for column in candidates if column.field.length != 1]
    times = time_columns(candidates)
    numbers = [column for column in candidates if column.form != "date"]
    gaps = [column for column in numbers if named_kind(column) == "gaps"]
    own = [column for column in numbers if column.field.preferred]  # the values of a series
    if kind == "gaps":
        choices = [own, gaps, [column for column in numbers if column not in times], numbers]
    elif kind == "timestamps":
        choices = [times, [column for column in numbers if _rises(column.head)]]
    else:
        choices = [own, times + gaps]
    best = _comparable(next(filter(None, choices), candidates))
    if len(best) > 1 and kind != "gaps":
        labels = list(filter(_is_label, best))
        rivals = [column for column in best if column not in times]
        if not rivals or any(column.field.preferred for column in best):
            best = _likeliest_times(best)
        else:
            best = [column for column in best if column not in labels]
    if len(best) == 1:
        return best[0]
    error = _ask(candidates, "the trace")
    if len(columns) == 2 and all(c.example.isdigit() and not c.name for c in columns):
        raise ModelError(f"{error}; if the commas are decimal commas, put a name on the first line")
    raise error


def share_rows(one: Column, other: Column) -> bool:
    """In nested data, whether one's values lie beside the other's, or further in."""
    pairs = zip(one.field.arrays, other.field.arrays, strict=False)
    return all(own == others for own, others in pairs)


def pick_end(columns: Sequence[Column], start: Column) -> Column:
    """The column whose times end what ``start`` begins."""
    times = [c for c in time_columns(columns) if c.parts != start.parts and share_rows(c, start)]
    best = _narrowed(times, names_an_end, lambda column: column.form == start.form)
    if not best:
        raise ModelError(f"no column but {start.label} holds times; give the column of the ends")
    if len(best) > 1:
        raise _ask(best, "the ends")
    return best[0]


def names_a_rate(column: Column) -> bool:
    return bool(_RATE.search(column.name) or _RATE_WORDS.search(column.words))


def pick_amounts(columns: Sequence[Column], kind: str) -> Column:
    """The column of counts or of rates."""
    numbers = [column for column in _usable(columns) if column.form == "number"]
    if len(columns) > 1:
        # Running totals rise as timestamps do, but have no name like theirs.
        numbers = [column for column in numbers if not _is_a_clock(column)]
    if not numbers:
        raise ModelError(f"no column holds {kind}; it has {listing(columns)}")
    depth = max(len(column.field.arrays) for column in numbers)
    best = _narrowed(
        numbers,
        lambda c: c.field.preferred,
        lambda c: len(c.field.arrays) == depth,
        lambda c: not is_counter(c),
        lambda c: names_a_rate(c) == (kind == "rates"),
        lambda c: kind == "counts" and _COUNT_WORDS.search(c.words),
    )
    if len(best) > 1:
        raise _ask(numbers, f"the {kind}")
    return best[0]


def pick_clock(columns: Sequence[Column], amounts: Column) -> Column | None:
    """The column that says when each count or rate was taken, if there is one."""
    beside = [c for c in columns if c is not amounts and c.field.arrays == amounts.field.arrays]
    best = _narrowed(
        _likeliest_times(list(filter(_is_a_clock, _usable(beside)))), lambda c: c.form == "date"
    )
    if len(best) > 1:
        raise _ask(best, "the times of the intervals", "since")
    return best[0] if best else None


def _is_ordered(column: Column) -> bool:
    head = past_midnight(column.head) if column.form == "clock" else column.head
    return _rises(head) or _rises(head[::-1])


def _is_a_clock(column: Column) -> bool:
    """Beside counts, where the times start again with each series."""
    if column.form != "number":
        return column.form == "date" or _looks_like_timestamps(column)
    since_1970 = epoch_unit(column.head, column.places) and not _COUNT_WORDS.search(column.words)
    return bool(since_1970) or _looks_like_timestamps(column)


def _looks_like_timestamps(column: Column) -> bool:
    named = named_kind(column)
    if named in ("gaps", "sizes") or column.field.stored_as == "duration":
        return False
    ordered = _is_ordered(column)
    epoch = column.form == "number" and epoch_unit(column.head, column.places)
    timelike = named or column.form == "clock" or epoch
    return named == "timestamps" or bool(ordered and timelike) or bool(named and epoch)


def infer_kind(column: Column, values: Values) -> str:
    named = named_kind(column)
    if column.form == "date":
        return "timestamps"
    if named in ("gaps", "sizes") or (column.field.stored_as == "duration" and not named):
        return "gaps"
    up, down = _steps(values[:100_000])
    rises, falls = _rises(values), _rises(values[::-1])
    epoch = epoch_unit(values, column.places) is not None
    if (epoch and named) or ((rises or falls) and (named or epoch or column.form == "clock")):
        if named != "time" or epoch or up + down >= 3:
            return "timestamps"
    elif rises and up >= _CONVINCING_STEPS and not is_counter(column):
        return "timestamps"
    in_runs = up + down >= 3 * _CONVINCING_STEPS and min(up, down) <= (up + down) // 10
    if named == "timestamps" and (in_runs or "stamp" in column.name.lower()):
        return "timestamps"
    if rises or (falls and down >= _CONVINCING_STEPS) or in_runs or epoch or named == "timestamps":
        raise ModelError(
            f"{column.label} could hold timestamps, or gaps or sizes; "
            'give its kind: "timestamps", "gaps" or, for running totals, "counts"'
        )
    return "gaps"
