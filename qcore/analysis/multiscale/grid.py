"""The frequencies, or inverse time scales, at which a network's streams are described.

This is (5) of docs/multiscale.md. The constants are explained in pyx/multiscale/constants.h.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from qcore._checks import Array
from qcore._kernels.multiscale import EFFORT_SETTINGS, lay_grid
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


@lru_cache(maxsize=16)
def effort_at(level: int, tol: float) -> Effort:
    return replace(EFFORTS[level - 1], tol=tol)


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
    laid = lay_grid(
        speeds, rooms, effort.ratio, effort.window, fastest_burst, slowest, MAX_RATE_RATIO
    )
    if laid is None:
        raise UnsupportedError(
            f"the service rates run from {speeds.min():g} to {speeds.max():g}; multiscale takes "
            f"ratios up to {MAX_RATE_RATIO:g}"
        )
    return laid
