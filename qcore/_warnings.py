"""Warnings that a caller can collect without touching the filters, which all threads share."""

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

from qcore.errors import QcoreWarning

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
