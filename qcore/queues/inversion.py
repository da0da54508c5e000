"""A distribution from its Laplace transform, by a Fourier series (Abate and Whitt 1995).

A smooth window takes the place of their Euler summation, so that one set of transform values
serves a whole range of times.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qcore.errors import ConvergenceError

# Aliasing costs e^-_DAMPING, and rounding is magnified by about e^(_DAMPING / (2 _STRIDE)).
_DAMPING, _STRIDE = 26.0, 3
_FIRST_TERMS, _MOST_TERMS = 56 * _STRIDE, 2**18
# The last terms fade out along this.
_FADE = np.array([math.erfc(x) / 2 for x in np.linspace(-5.2, 5.2, 44 * _STRIDE)])


class Inverse:
    """t ↦ P(X > t) and the density at t > 0, given s ↦ E[e^(−sX); X > 0] and P(X > 0)."""

    def __init__(self, transform: Callable[[Any], Any], mass: float, tol: float) -> None:
        self.transform, self.mass, self.tol = transform, mass, tol
        self.half_period, self.values = 0.0, np.empty(0, dtype=complex)

    def __call__(self, t: float) -> tuple[float, float]:
        if not 0.9 * self.half_period <= _STRIDE * t <= 1.6 * self.half_period:
            self.half_period, self.values = _STRIDE * t / 1.2, self.values[:0]
        count = max(len(self.values), _FIRST_TERMS)
        # Narrow distributions need many terms, so the series is lengthened until it settles.
        while count <= _MOST_TERMS:
            s = (_DAMPING / 2 + 1j * np.pi * np.arange(count)) / self.half_period
            if count > len(self.values):
                self.values = np.append(self.values, self.transform(s[len(self.values) :]))
            terms = (np.array([(self.mass - self.values) / s, self.values]) * np.exp(s * t)).real
            terms[:, 0] /= 2
            whole, shorter = (_faded_sum(terms[:, :n]) for n in (count, count * 4 // 5))
            if abs(whole[0] - shorter[0]) <= self.tol * self.half_period:
                return float(whole[0] / self.half_period), float(whole[1] / self.half_period)
            count *= 2
        raise ConvergenceError(f"the distribution of the time in the queue is too narrow at {t:g}")


def _faded_sum(terms: Any) -> Any:
    return terms[:, : -len(_FADE)].sum(axis=1) + terms[:, -len(_FADE) :] @ _FADE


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
