"""The time and memory of a call, beside what pytest-benchmark measures."""

import time
import tracemalloc
from collections.abc import Callable


def best_time(function: Callable[[], object], *, budget: float = 0.5, least: int = 1) -> float:
    """The shortest wall time in seconds, over ``least`` calls or as many as fit the budget."""
    times: list[float] = []
    while len(times) < least or sum(times) < budget:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def in_turns(*functions: Callable[[], object], rounds: int = 7) -> list[float]:
    """The shortest time of each. They alternate, since a shared machine changes its speed."""
    turns = [[best_time(each, budget=0.2) for each in functions] for _ in range(rounds)]
    return list(map(min, zip(*turns, strict=True)))


def peak_memory(function: Callable[[], object]) -> int:
    """The most bytes that Python and NumPy held at once during the call."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


def versus(ours: float, baseline: float) -> str:
    return f"{duration(ours)} against {duration(baseline)}"
