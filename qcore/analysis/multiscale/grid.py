"""The frequencies, or inverse time scales, at which a network's streams are described.

This is (5) of docs/multiscale.md. The constants are explained in pyx/multiscale/constants.h.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qcore._checks import Array
from qcore._kernels.multiscale import (
    EFFORT_SETTINGS,
    FAST_BURSTS,
    GROWTH,
    MOST_PLACES,
    MOST_SLOW_POINTS,
    QUEUE_MIXING,
    SLOW_MARGIN,
    WINDOW_TOP,
)
from qcore.errors import UnsupportedError
from qcore.processes.markovian import MatrixProcess

MAX_RATE_RATIO = 1e40


@dataclass(frozen=True)
class Effort:
    ratio: float
    """Between neighbouring frequencies."""
    window: int
    """How many of them a station is solved at, at least."""
    modes: int
    """The most that a fitted arrival process has."""
    server_states: int
    """The most for several servers together, in a short chain."""
    server_work: float
    """The same for a long chain, as ``many_servers`` counts it."""
    law_states: int
    """Those of the signed law that stands for a constant or nearly constant time."""


EFFORTS = [Effort(**settings) for settings in EFFORT_SETTINGS]


def mixing_rate(source: MatrixProcess) -> float:
    """The rate at which a process forgets its past."""
    if source.is_renewal:
        return source.rate / max(source.scv, 1)
    if source.phases == 2:  # one eigenvalue is 0, so the other is the trace
        return abs(float((source.D0 + source.D1).trace()))
    rates = np.sort(np.abs(np.linalg.eigvals(source.D0 + source.D1).real))
    return float(rates[1]) if len(rates) > 1 else math.inf


def _burst_rate(source: MatrixProcess) -> float:
    """The rate of arrivals just after one."""
    if source.is_renewal and source.scv <= 1:
        return source.rate
    return float(source.alpha @ source.D1.sum(axis=1))


def frequencies(
    effort: Effort, speeds: Array, rooms: Array, sources: Iterable[MatrixProcess], slowest: float
) -> tuple[Array, Array]:
    """The grid, downwards, and where on it each station's window starts.

    ``slowest`` is the least mixing rate of any process.
    """
    step = math.log(effort.ratio)
    # Tied to the stations' rates, the grid follows any change of the unit of time.
    heights = np.log(speeds) / step
    centre = float(heights.sum()) / len(heights)
    heights -= centre
    fastest_station, slowest_station = float(heights.max()), float(heights.min())
    if (fastest_station - slowest_station) * step > math.log(MAX_RATE_RATIO):
        raise UnsupportedError(
            f"the service rates run from {speeds.min():g} to {speeds.max():g}; multiscale takes "
            f"ratios up to {MAX_RATE_RATIO:g}"
        )
    # A queue of n places can take about n² services to relax.
    slowest = min(
        slowest, float((QUEUE_MIXING * speeds / np.minimum(rooms, MOST_PLACES) ** 2).min())
    )
    fastest = max(map(_burst_rate, sources))
    highest = math.floor(fastest_station) + 1
    if fastest > FAST_BURSTS * speeds.min():
        highest += GROWTH
    tops = highest - heights
    top = WINDOW_TOP * math.exp((centre + highest) * step)
    size = int(highest - slowest_station) + 1 + effort.window
    needed = math.log(top / max(slowest / SLOW_MARGIN, 1e-300)) / step + 1
    size += min(GROWTH * math.ceil(max(needed - size, 0) / GROWTH), MOST_SLOW_POINTS)
    return top * effort.ratio ** -np.arange(size), tops
