"""How a trace was read, for a person to check at a glance."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from qcore.io.traces import timeline
from qcore.io.traces.columns import Column, Values
from qcore.io.traces.parts import Part

_SHOWN_ROWS = 3
_UNITS = (("days", 86_400, 2), ("hours", 3600, 2), ("minutes", 60, 2))


def shown(column: Column, value: Any, times: Values | None) -> str:
    """A value as it was understood. ``times`` are some of the column's, if it holds times."""
    if times is None or not timeline.is_absolute(column, times):
        if column.dtype == np.int64 and not column.places:
            return str(value)
        return f"{value / 10**column.places:.15g}" + " s" * (column.form == "clock")
    power = timeline.power_of(column, times)
    if isinstance(value, int | np.integer):
        ticks = int(value) * 10**9 // 10**power
    else:
        ticks = round(value / 10**power * 1e6) * 1000
    if abs(ticks) >= 2**63:
        return str(value)
    text = str(np.datetime64(ticks, "ns")).replace("T", " ").rstrip("0").rstrip(".")
    zoned = column.form == "number" or getattr(column.parse, "zoned", False)
    return ("????" + text[4:] if timeline.is_yearless(column) else text) + " UTC" * bool(zoned)


def first_rows(part: Part, timed: Sequence[bool]) -> list[dict[str, str]]:
    """The first cells of the chosen columns, as written and as understood."""
    rows = []
    for column, is_time in zip(part.chosen, timed, strict=True):
        samples = (part.columns[index].field.sample for index in column.parts)
        cells = zip(zip(*samples, strict=False), map(column.value_of, column.sample), strict=False)
        rows += [
            {
                "column": column.name or str(column.number),
                "written": " ".join(written),
                "read": shown(column, value, column.head if is_time else None),
            }
            for written, value in islice((c for c in cells if c[1] is not None), _SHOWN_ROWS)
        ]
    return rows


@dataclass(frozen=True)
class Summary:
    kind: str
    first_rows: list[dict[str, str]]
    in_seconds: bool
    span: float = 0.0
    """From the first time to the last; for gaps and durations, their sum."""
    first: str | None = None
    last: str | None = None

    @property
    def span_text(self) -> str:
        text = f"{self.span:.6g}" + " s" * self.in_seconds
        for name, seconds, least in _UNITS if self.in_seconds else ():
            if self.span >= least * seconds:
                text += f" ({self.span / seconds:.3g} {name})"
                break
        return f"{text}, from {self.first} to {self.last}" if self.first else f"{text} in all"
