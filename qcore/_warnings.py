"""Grouping warnings, and collecting them without touching the filters, which all threads share."""

import contextlib
import functools
import re
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar

from qcore.errors import QcoreWarning

_MOST_ALIKE = 3
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_STATION = re.compile(rf"station ({_QUOTED})")
_NUMBER = re.compile(r"\d[\d.,]*(?:e[-+]?\d+)?")
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def warn(message: str) -> None:
    if (notes := _collected.get()) is None:
        warnings.warn(message, QcoreWarning, stacklevel=3)
    else:
        notes.append(message)


@contextlib.contextmanager
def collected() -> Iterator[list[str]]:
    """The messages that this thread gives to ``warn`` meanwhile, in place of warnings."""
    notes: list[str] = []
    token = _collected.set(notes)
    try:
        yield notes
    finally:
        _collected.reset(token)


def summarised(warnings: Iterable[str]) -> list[str]:
    """Each warning once; of many that differ only in their station and figures, just the first."""
    distinct = list(dict.fromkeys(warnings))
    if len(distinct) <= _MOST_ALIKE:
        return distinct
    groups: dict[str, list[str]] = {}
    without_figures = functools.cache(lambda text: _NUMBER.sub("", text))
    for warning in distinct:
        groups.setdefault(without_figures(_STATION.sub("", warning)), []).append(warning)
    lines = []
    for first, *others in groups.values():
        if len(others) < _MOST_ALIKE:
            lines += [first, *others]
            continue
        found = (_STATION.search(warning) for warning in (first, *others))
        names = list(dict.fromkeys(match[1] for match in found if match))[1:]
        listed = ", ".join(names[:_MOST_ALIKE]) + (", …" if len(names) > _MOST_ALIKE else "")
        more = f"{len(names):,} more stations: {listed}" if names else f"{len(others):,} more"
        lines.append(f"{first} (likewise {more})")
    return lines
