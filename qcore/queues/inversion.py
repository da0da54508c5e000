"""A distribution from its Laplace transform, by the Euler method of Abate and Whitt."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qcore.errors import ConvergenceError

# Aliasing costs e^-_DAMPING, and rounding is magnified by e^(_DAMPING / (2 _STRIDE)).
_DAMPING, _STRIDE = 26.0, 3
_AVERAGED = 12
_WEIGHTS = np.array([math.comb(_AVERAGED, k) for k in range(_AVERAGED + 1)]) / 2**_AVERAGED
_FIRST_TERMS, _MOST_TERMS = 32, 2**16


def tail_and_density(
    transform: Callable[[Any], Any], mass: float, t: float, tol: float
) -> tuple[float, float]:
    """P(X > t) and the density at t > 0, given s ↦ E[e^(−sX); X > 0] and P(X > 0).

    The series is lengthened until it settles, since narrow distributions need many terms.
    """
    terms = np.empty((2, 0))
    count = _FIRST_TERMS
    while count <= _MOST_TERMS:
        k = np.arange(terms.shape[1], _STRIDE * count + 1)
        s = (_DAMPING / 2 + 1j * np.pi * k) / (_STRIDE * t)
        values = transform(s)
        turns = np.exp(1j * np.pi * (k % (2 * _STRIDE)) / _STRIDE) * np.where(k, 1, 0.5)
        terms = np.hstack([terms, (np.array([(mass - values) / s, values]) * turns).real])
        sums = np.cumsum(terms, axis=1)[:, _STRIDE::_STRIDE]
        sums *= math.exp(_DAMPING / (2 * _STRIDE)) / (_STRIDE * t)
        tails, densities = (np.convolve(row, _WEIGHTS, "valid") for row in sums)
        if np.ptp(tails[-count // 4 :]) <= tol:
            return float(tails[-1]), float(densities[-1])
        count *= 2
    raise ConvergenceError(f"the distribution of the time in the queue does not settle at {t:g}")


def solve_tail(at: Callable[[float], tuple[float, float]], wanted: float, guess: float) -> float:
    """The time at which the tail that ``at`` gives, with its density, has fallen to ``wanted``.

    Newton's method on the tail's logarithm, kept inside a bracket.
    """
    low, high, t = 0.0, math.inf, guess
    for _ in range(200):
        tail, density = at(t)
        low, high = (t, high) if tail > wanted else (low, t)
        following = math.nan
        if tail > 0 and density > 0:
            following = t + math.log(tail / wanted) * tail / density
            if abs(following - t) <= 1e-9 * t:
                return following
        if not max(low, t / 64) < following < min(high, 8 * t):
            following = 2 * t if high == math.inf else math.sqrt(low * high) or t / 8
        if high - low <= 1e-10 * low:
            break
        t = following
    return t
