"""Waiting and response times in slots.

A waiting job needs r ≥ 1 more departures, and is then served. Those states make a triangular
Toeplitz chain, so its moves over 1, 2, 4, … slots are convolutions.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcore._checks import Array

_LONGEST_DIRECT = 4096
_LEFT_OVER = 1e-100


class Values(NamedTuple):
    """A column of values for each state: ``waiting[r - 1]`` by service phase, then ``served``."""

    waiting: Array
    served: Array


class Span(NamedTuple):
    """Moves over some slots: ``leaving[j]`` has j departures; ``started`` ends in service."""

    leaving: Array
    started: Values

    def before(self, values: Values) -> Values:
        waiting = _convolve(self.leaving, values.waiting) + self.started.waiting @ values.served
        return Values(waiting, self.started.served @ values.served)


def _convolve(left: Array, right: Array) -> Array:
    """Σ_j left[j] @ right[r - j] for each r of two equally long stacks."""
    count = len(right)
    if count > _LONGEST_DIRECT:
        size = 1 << (2 * count).bit_length()
        spectrum = np.fft.rfft(left, size, axis=0) @ np.fft.rfft(right, size, axis=0)
        return np.fft.irfft(spectrum, size, axis=0)[:count]
    result = np.zeros_like(right)
    for i, j, k in np.ndindex(*left.shape[1:], right.shape[2]):
        result[:, i, k] += np.convolve(left[:, i, j], right[:, j, k])[:count]
    return result


@dataclass(frozen=True, eq=False)
class SlotsInQueue:
    """The wait, or with ``with_service`` the response time.

    At the end of its first slot, a job is in ``waiting[r - 1]`` or ``served``, by service phase.
    ``leaving[j]`` is a slot in which j busy servers finish, and ``staying`` one in which a given
    server does not.
    """

    waiting: Array
    served: Array
    leaving: Array
    staying: Array
    with_service: bool

    @cached_property
    def _alive(self) -> Values:
        served = np.full((len(self.served), 1), float(self.with_service))
        return Values(np.ones((*self.waiting.shape, 1)), served)

    def _mean(self, values: Values) -> Array:
        return np.tensordot(self.waiting, values.waiting, 2) + self.served @ values.served

    @cached_property
    def _spans(self) -> list[Span]:
        """For 1, 2, 4, … slots, until every job has gone."""
        count = len(self.waiting)
        leaving = np.pad(self.leaving, [(0, count + 1), (0, 0), (0, 0)])
        at_least = np.cumsum(leaving[::-1], axis=0)[::-1]
        spans = [Span(leaving[:count], Values(at_least[1 : count + 1], self.staying))]
        while abs(self._mean(spans[-1].before(self._alive))[0]) > _LEFT_OVER:
            last = spans[-1]
            spans.append(Span(_convolve(last.leaving, last.leaving), last.before(last.started)))
        return spans

    def moment(self, k: int) -> float:
        if not k:
            return 1.0
        # Column j sums u^j P(time > u) over the slots u so far.
        first = np.eye(1, k)
        sums = Values(self._alive.waiting @ first, self._alive.served @ first)
        powers = np.arange(k)
        binomials = np.array([[math.comb(j, i) for j in range(k + 1)] for i in range(k)], float)
        for doubling, span in enumerate(self._spans):
            shift = binomials[:, :k] * 2.0 ** (doubling * np.maximum(powers - powers[:, None], 0))
            later = span.before(sums)
            sums = Values(sums.waiting + later.waiting @ shift, sums.served + later.served @ shift)
        return float(self._mean(sums) @ binomials[:, k])

    def cdf(self, x: float, /) -> float:
        if x < 0 or x >= 2 ** len(self._spans):
            return float(x >= 0)
        values = self._alive
        for doubling, span in enumerate(self._spans):
            if int(x) >> doubling & 1:
                values = span.before(values)
        return min(max(1 - float(self._mean(values)[0]), 0.0), 1.0)

    def quantile(self, p: float) -> float:
        # A level that the distribution meets exactly must not be missed by rounding.
        tail, values, slots = (1 - p) * (1 + 1e-12), self._alive, 0
        if not self.with_service and self._mean(values)[0] <= tail:
            return 0.0
        for doubling, span in reversed(list(enumerate(self._spans))):
            later = span.before(values)
            if self._mean(later)[0] > tail:
                values, slots = later, slots + 2**doubling
        return float(slots + 1)
