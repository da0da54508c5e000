"""The frequencies, or inverse time scales, at which a network's streams are described."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qcore._checks import Array
from qcore._kernels.multiscale import GROWTH
from qcore.errors import UnsupportedError
from qcore.processes import PhaseType
from qcore.processes.markovian import MatrixProcess

MAX_RATE_RATIO = 1e40
# A station's window starts below this multiple of its servers' rate.
_TOP = 10.0
_MOST_SLOW_POINTS = 16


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


EFFORTS = [Effort(4.5, 7, 3, 3, 1e5), Effort(3.0, 11, 7, 6, 3e6), Effort(3.0, 15, 8, 20, 3e8)]


def forgetting_rate(source: MatrixProcess) -> float:
    """The rate at which a process forgets its past."""
    if isinstance(source, PhaseType):
        return source.rate / max(source.scv, 1)
    rates = np.sort(np.abs(np.linalg.eigvals(source.D0 + source.D1).real))
    return float(rates[1]) if len(rates) > 1 else math.inf


def _burst_rate(source: MatrixProcess) -> float:
    """The rate of arrivals just after one."""
    if isinstance(source, PhaseType) and source.scv <= 1:
        return source.rate
    return float(source.alpha @ source.D1.sum(axis=1))


def frequencies(
    effort: Effort, speeds: Array, rooms: Array, sources: Iterable[MatrixProcess], slowest: float
) -> tuple[Array, Array]:
    """The grid, downwards, and where on it each station's window starts.

    ``slowest`` is the least forgetting rate of any process.
    """
    step = math.log(effort.ratio)
    # Tied to the stations' rates, the grid follows any change of the unit of time.
    heights = np.log(speeds) / step
    centre = float(heights.mean())
    heights -= centre
    if np.ptp(heights) * step > math.log(MAX_RATE_RATIO):
        raise UnsupportedError(
            f"the service rates run from {speeds.min():g} to {speeds.max():g}; multiscale takes "
            f"ratios up to {MAX_RATE_RATIO:g}"
        )
    # A queue of n places can take about n² services to relax.
    slowest = min(slowest, float((10 * speeds / np.minimum(rooms, 1000) ** 2).min()))
    fastest = max(map(_burst_rate, sources))
    highest = math.floor(heights.max()) + 1
    if fastest > _TOP / 3 * speeds.min():
        highest += GROWTH
    tops = highest - heights
    top = _TOP * math.exp((centre + highest) * step)
    size = int(tops.max()) + 1 + effort.window
    needed = math.log(top / max(slowest / 100, 1e-300)) / step + 1
    size += min(GROWTH * math.ceil(max(needed - size, 0) / GROWTH), _MOST_SLOW_POINTS)
    return top * effort.ratio ** -np.arange(size), tops
