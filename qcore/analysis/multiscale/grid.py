"""The frequencies, or inverse time scales, at which a network's streams are described.

This is (5) of docs/multiscale.md. The constants are explained in pyx/multiscale/constants.h.
"""

import math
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
    UPWARD_GROWTH,
    WINDOW_TOP,
)
from qcore.errors import UnsupportedError
from qcore.processes import BMAP
from qcore.processes.markovian import MatrixProcess

MAX_RATE_RATIO = 1e40
# Below this share of its rate, the kernel's elimination keeps a source's digits only if no rate of
# that is negative.
LOWEST_SIGNED = 1e-8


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
    """Those of the signed law that stands for a constant or nearly constant service.

    A source gets two more: its profile is found only once, and travels far.
    """
    tol: float = 1e-4
    """That of the loops. Searches and truncations make steps that are no larger."""


EFFORTS = [Effort(**settings) for settings in EFFORT_SETTINGS]


def mixing_rate(source: MatrixProcess | BMAP) -> float:
    """The rate at which a process forgets its past."""
    if isinstance(source, BMAP):
        source = source.batches
    if source.is_renewal:
        return source.rate / max(source.scv, 1)
    if source.phases == 2:  # one eigenvalue is 0, so the other is the trace
        return abs(float((source.D0 + source.D1).trace()))
    rates = np.sort(np.abs(np.linalg.eigvals(source.D0 + source.D1).real))
    return float(rates[1]) if len(rates) > 1 else math.inf


def burst_rate(source: MatrixProcess | BMAP) -> float:
    """The rate of arrivals just after one."""
    if isinstance(source, BMAP):
        return math.inf
    if source.is_renewal and source.scv <= 1:
        return source.rate
    return float(source.alpha @ source.D1.sum(axis=1))


def frequencies(
    effort: Effort,
    speeds: Array,
    rooms: Array,
    fastest_burst: float,
    slowest: float,
) -> tuple[Array, Array, tuple[float, float]]:
    """The grid, downwards; where on it each station's window starts; and the bounds of all windows.

    ``slowest`` is the least mixing rate of any process, and ``fastest_burst`` the largest
    ``burst_rate`` of a source.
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
    # Heights count steps above WINDOW_TOP times the mean rate. The bounds, unlike the ends of the
    # grid, are continuous in the rates.
    unit = math.log(WINDOW_TOP) / step + centre
    bursts = math.log(max(FAST_BURSTS * fastest_burst, 1e-300)) / step - unit
    ceiling = min(max(bursts, fastest_station), fastest_station + UPWARD_GROWTH)
    mixed = math.log(max(slowest / SLOW_MARGIN, 1e-300)) / step - unit - 1
    bottom = slowest_station - effort.window
    floor = max(min(mixed, bottom), bottom - MOST_SLOW_POINTS)
    highest = math.ceil(ceiling) - 1
    size = math.ceil(highest - floor + 1e-9) // GROWTH * GROWTH + GROWTH - 1
    grid = math.exp((unit + highest) * step) * effort.ratio ** -np.arange(size)
    return grid, highest - heights, (highest - ceiling, highest - floor)
