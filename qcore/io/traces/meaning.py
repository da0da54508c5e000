"""Which column is the trace, and whether it holds timestamps or gaps. In doubt, ask."""

import re
from collections.abc import Sequence

import numpy as np

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.io.traces.cells import clean
from qcore.io.traces.columns import Column, Values

_GAP = re.compile(r"\b(gaps?|iats?|inter ?(arrivals?|event)|intervals?|deltas?|dt|diff|since)\b")
_SIZE = re.compile(
    r"\b(sizes?|bytes|len(gth)?|durations?|latency|service|response|delay|wait|tokens|runtime)\b"
)
_STAMP = re.compile(r"\b(time ?stamps?|ts|epoch|date ?(time)?|unix ?(time)?|created|at)\b")
_TIME = re.compile(r"\b(times?|t|arrivals?|arrived|submit(ted)?|start(ed)?|clock|when)\b")
_COUNTER = re.compile(r"(^| )(id|index|idx)$|^(n|no|nr|row|seq|line|unnamed)( no| num(ber)?)?$")
# Seconds since 1970 lie between these from 1995 to 2039.
_EPOCH_RANGE = (8e8, 2.2e9)
_EPOCH_UNITS = {0: "seconds", 3: "milliseconds", 6: "microseconds", 9: "nanoseconds"}
# Fewer rising steps than this can be chance.
_CONVINCING_STEPS = 8
_MUCH_LONGER = 5


def _words(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W\d_]+", spaced.lower()))


def _named_kind(column: Column) -> str | None:
    """What the name suggests: "gaps", "sizes", "timestamps", the vaguer "time", or None."""
    words = _words(column.name)
    if re.search(r"\bsince (the )?(start|epoch|boot|midnight)", words):
        return "time"
    tests = {"gaps": _GAP, "timestamps": _STAMP, "sizes": _SIZE, "time": _TIME}
    return next((kind for kind, pattern in tests.items() if pattern.search(words)), None)


def epoch_unit(values: Values, places: int) -> tuple[int, str] | None:
    """The power of ten in a second and the unit's name, for what looks like times since 1970."""
    if len(values):
        low, high = float(values.min()) / 10**places, float(values.max()) / 10**places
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
    if column.form != "number" or _named_kind(column):
        return False
    if _COUNTER.search(_words(column.name)) or column.name == "#":
        return True
    head = column.head.astype(float)
    if len(head) < 2 or np.abs(head).max() >= _EPOCH_RANGE[0]:
        return False
    steps = np.diff(head) * (1 if head[-1] > head[0] else -1)
    from_start = head.min() in (0, 1) or len(head) > _CONVINCING_STEPS
    return from_start and head[0] % 1 == 0 and np.mean(steps == 1) >= 0.9


def _listing(columns: Sequence[Column]) -> str:
    entries = [
        " ".join(filter(None, (str(c.number), c.name and check.show(c.name))))
        + (f" (such as {c.example[:40]})" if c.example else "")
        for c in columns[:20]
    ]
    return ", ".join(entries) + (", …" if len(columns) > 20 else "")


def find_column(columns: Sequence[Column], wanted: str | int) -> Column:
    """The column with this name, in any spelling, or with this number."""
    found: list[Column] = []
    if isinstance(wanted, str):
        for spelling in (str, str.casefold, lambda name: re.sub(r"[\W_]", "", name.casefold())):
            key = spelling(clean(wanted))
            found = found or [column for column in columns if key and spelling(column.name) == key]
    if not found:
        found = [column for column in columns if str(column.number) == str(wanted).strip()]
    if not found:
        raise ModelError(f"there is no column {check.show(wanted)}; it has {_listing(columns)}")
    if len(found) > 1:
        raise ModelError(f"several columns have that name; give a number: {_listing(found)}")
    if found[0].form == "text":
        holds = f"text, such as {check.show(found[0].example)}" if found[0].example else "no values"
        raise ModelError(f"{found[0].label} holds {holds}; numbers or times are needed")
    return found[0]


def pick_column(columns: Sequence[Column], kind: str | None) -> Column:
    """The one column that can be meant."""
    usable = [column for column in columns if len(column.head) and not column.repeats]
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
    longest = max(column.length for column in candidates)
    candidates = [column for column in candidates if column.length * _MUCH_LONGER >= longest]
    dates = [column for column in candidates if column.form == "date"]
    numbers = [column for column in candidates if column.form != "date"]
    stamps = [column for column in numbers if _looks_like_timestamps(column)]
    gaps = [column for column in numbers if _named_kind(column) == "gaps"]
    if kind == "gaps":
        choices = [gaps, [column for column in numbers if column not in stamps], numbers]
    elif kind == "timestamps":
        choices = [dates + stamps, [column for column in numbers if _rises(column.head)]]
    else:
        choices = [dates + stamps + gaps]
    best = next(filter(None, choices), candidates)
    if len(best) > 1:
        # A date that never changes, or a day beside a timestamp, is a label.
        best = [c for c in best if c.form != "date" or ":" in c.example or c.length] or best
    if len(best) == 1:
        return best[0]
    pairs = len(columns) == 2 and all(c.example.isdigit() and not c.name for c in columns)
    raise ModelError(
        f"several columns could be the trace; choose a column from {_listing(candidates)}"
        + ("; if the commas are decimal commas, put a name on the first line" if pairs else "")
    )


def _looks_like_timestamps(column: Column) -> bool:
    named = _named_kind(column)
    if named in ("gaps", "sizes"):
        return False
    ordered = _rises(column.head) or _rises(column.head[::-1])
    timelike = named or column.form == "clock" or epoch_unit(column.head, column.places)
    return named == "timestamps" or bool(ordered and timelike)


def infer_kind(column: Column, values: Values) -> str:
    named = _named_kind(column)
    if column.form == "date":
        return "timestamps"
    if named in ("gaps", "sizes"):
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
            'give its kind, "timestamps" or "gaps"'
        )
    return "gaps"
