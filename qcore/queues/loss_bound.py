"""Chernoff's estimate of a loss, for independent gaps and services. It errs upwards.

Let A and S be the Laplace transforms of a gap and a service. With c servers and K places, a refused
job finds the K before it still there. That has about the chance A(s)^K S(-s / c)^c at most, for
every s > 0 with A(s) S(-s / c) ≤ 1.
"""

import math
from collections.abc import Callable

import numpy as np

from qcore.fit.smooth_laws import typical_times
from qcore.fit.stand_in import is_smooth
from qcore.processes import HypoExponential, Process
from qcore.processes.laws import GammaFormulas

_LEAST_LOSS, _RARE_OVERLAP = 1e-300, 0.1
# The values of s that are tried, in service rates; the best is narrowed down so many times.
_TILTS, _ROUNDS = np.geomspace(1e-9, 1e12, 64), 4


def log_transform(law: Process) -> Callable[[np.ndarray], np.ndarray]:
    """s ↦ log E[exp(-s X)] for real s."""
    if isinstance(law, GammaFormulas):
        return lambda s: -np.log1p(np.maximum(s * law.scale, -1 + 1e-16)) * law.shape
    times, chances = typical_times(law)

    def at(s: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(np.log(chances) - np.outer(s * law.mean, times), axis=1)

    return at


def loss_bound(arrivals: Process, service: Process, capacity: int, servers: float) -> float:
    if arrivals.has_batches or not all(
        law.is_renewal or is_smooth(law, 1) for law in (arrivals, service)
    ):
        return 1.0
    gap, time, tilts = log_transform(arrivals), log_transform(service), _TILTS * service.rate
    longest = 1 / service.scale if isinstance(service, GammaFormulas) else math.inf
    for _ in range(_ROUNDS):
        gaps, times = gap(tilts), time(-tilts / servers)
        allowed = (gaps + times <= 0) & (tilts < servers * longest)
        logs = np.where(allowed, capacity * gaps + servers * times, 0.0)
        best = int(logs.argmin())
        tilts = np.geomspace(tilts[max(best - 1, 0)], tilts[min(best + 1, len(tilts) - 1)], 64)
    bound = math.exp(min(logs[best], 0.0))
    if capacity == 1 and (early := _chance_of_overlap(arrivals, service)) < _RARE_OVERLAP:
        # That chance is the loss while it is small, and gradually stops bounding it.
        bound = min(bound, early / (1 - early / _RARE_OVERLAP) or bound)
    return max(bound, _LEAST_LOSS)


def _chance_of_overlap(arrivals: Process, service: Process) -> float:
    """P(gap < service), summed over the narrower law; 1 where the other's values are dear."""
    narrow, wide = sorted((arrivals, service), key=lambda law: law.variance)
    if isinstance(wide, HypoExponential):
        return 1.0
    times, chances = typical_times(narrow)
    below = wide.cdf(times * narrow.mean)
    return float(chances @ (below if wide is arrivals else 1 - below))
