"""The correlation of times that follow a Markov chain, in continuous or slotted time."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore.processes import matrices
from qcore.processes.base import Process


class CorrelatedProcess(Process):
    """A process whose state, seen at events, is a Markov chain."""

    is_renewal = False

    @property
    def _gap_chain(self) -> tuple[Array, Array, Array, Array]:
        """``(start, steps, left, right)``: that chain, with E[X_0 X_k] = left steps^k right."""
        raise NotImplementedError

    @cached_property
    def _covariance_terms(self) -> tuple[Array, Array, Array]:
        start, steps, left, right = self._gap_chain
        return left - self.mean * start, steps, right - self.mean

    def _autocovariance(self, lags: Any) -> Array:
        return matrices.power_series(*self._covariance_terms, lags)

    def _power_spectrum(self, frequency: Array) -> Array:
        left, steps, right = self._covariance_terms
        start, generator = self._gap_chain[0], matrices.rebalanced(steps)
        # Centred vectors ignore the eigenvalue 1, so it is moved away.
        shifted = (np.abs(generator).max() or 1) * start - generator
        left = left @ steps
        result = np.empty(len(frequency))
        for index, omega in enumerate(frequency):
            # Σ z^k steps^(k-1) = (1/z - steps)⁻¹
            offset = np.expm1(-1j * omega)
            if not offset:
                result[index] = left @ matrices.deviation(generator, start, right)
                continue
            try:
                result[index] = (
                    left @ np.linalg.solve(offset * np.eye(len(steps)) + shifted, right)
                ).real
            except np.linalg.LinAlgError:
                result[index] = math.inf
        return self.variance + 2 * result


class CountedProcess(CorrelatedProcess):
    """A process in continuous time whose counts follow from its chain of phases."""

    poisson_part = 1.0
    """The index of dispersion in a very short window."""

    @property
    def _count_chain(self) -> tuple[Array, Array, Array]:
        """The phases' stationary vector and generator, and the rates at which moves bring jobs."""
        raise NotImplementedError

    @cached_property
    def count_terms(self) -> tuple[Array, Array, Array]:
        """``(left, generator, right)``: counts have covariance density left e^(generator t) right.

        The generator's zero eigenvalue is moved away, which the two centred vectors ignore.
        """
        pi, generator, jobs = self._count_chain
        shift = np.abs(generator).max() or self.rate
        return pi @ jobs - self.rate * pi, generator - shift * pi, jobs.sum(axis=1) - self.rate

    def _limiting_dispersion(self) -> float:
        (pi, generator, _), (left, _, right) = self._count_chain, self.count_terms
        total = left @ matrices.deviation(generator, pi, right)
        return float(self.poisson_part + 2 * total / self.rate)

    def _dispersion(self, time: Array) -> Array:
        (pi, generator, _), (left, _, right) = self._count_chain, self.count_terms
        totals = [left @ _twice_integrated(generator, pi, right, t) for t in time.tolist()]
        return self.poisson_part + 2 * np.array(totals) / self.rate


def _twice_integrated(generator: Array, pi: Array, centred: Array, time: float) -> Array:
    """∫ (1 - u / time) e^(generator u) centred du from 0 to ``time``, by doubling a short time."""
    speed = np.abs(generator).sum(axis=1).max()
    if not speed:
        return np.zeros_like(centred)
    doublings = max(math.ceil(math.log2(time) + math.log2(speed / matrices.SHORT_STEP)), 0)
    short = math.ldexp(time, -doublings)
    term, once, twice = short * centred, 0 * centred, 0 * centred
    for k in range(1, matrices.TERMS):
        once, twice = once + term, twice + term / (k + 1)
        term = generator @ term * (short / (k + 1))
    steps = matrices.briefly(np.eye(len(pi)), generator, short)
    for _ in range(doublings):
        once, twice = once + steps @ once, (twice + once + steps @ twice) / 2
        once, steps = once - pi @ once, matrices.squared(steps)
    return twice - pi @ twice
