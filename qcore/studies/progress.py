"""Telling a function, or a bar on the terminal, how far a study has got."""

import itertools
import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError


def _bar(progress: Any, total: int | None, unit: str, stack: ExitStack) -> Any:
    if not isinstance(progress, bool | None):
        raise ModelError(f"progress must be a function or a bool, not {check.show(progress)}")
    if progress is False or (progress is None and not (sys.stderr and sys.stderr.isatty())):
        return None
    from tqdm import tqdm

    # The monitor is a thread, and a process with threads is not safe to fork.
    quiet: Any = type("Bar", (tqdm,), {"monitor_interval": 0})
    return stack.enter_context(quiet(total=total, unit=unit, leave=False, delay=1))


def counting(progress: Any, total: int, stack: ExitStack) -> Callable[[int], object] | None:
    """A function to tell how many more points are done."""
    if callable(progress):
        done = itertools.count(1)
        return lambda more: progress(max(itertools.islice(done, more)) / total)
    bar = _bar(progress, total, "point", stack)
    return None if bar is None else bar.update


def open_ended(
    progress: Any, usual: int, stack: ExitStack
) -> tuple[Callable[[int], object], Callable[[], object]]:
    """Functions to tell the solves so far, and the end. After the ``usual`` number it says half."""
    if callable(progress):
        return lambda done: progress(done / (done + usual)), lambda: progress(1.0)
    bar = _bar(progress, None, " solves", stack)
    return lambda done: bar is None or bar.update(done - bar.n), lambda: None
