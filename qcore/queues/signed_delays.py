"""True laws of times, from a chain in which a signed law stands for a smooth one.

Such a chain has the right moments, but its tail ripples near a kink, and can swing below zero.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from qcore._checks import Array
from qcore.fit.smooth_laws import typical_times
from qcore.processes import Gamma, HypoExponential, Process
from qcore.queues.delays import MatrixExponentialTime

_POINTS, _MOST_DOUBLINGS = 200, 100
_MOST_PHASES = 50
_FAINTEST = 1e-300


@dataclass(frozen=True)
class TabulatedTime:
    """The ``signed`` time, with its tail read at fixed times and never allowed to rise.

    It ends at the ``longest`` time that is possible.
    """

    signed: Any
    longest: float = math.inf

    @property
    def positive(self) -> float:
        return self.signed.positive

    def moment(self, k: int) -> float:
        return self.signed.moment(k)

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """Times, and minus the logarithm of the tail there."""
        if self.positive < 1e-17 or not self.moment(1):
            return np.zeros(1), np.full(1, -math.log(_FAINTEST))
        times, tails = [0.0], [self.positive]
        stepped = isinstance(self.signed, MatrixExponentialTime)
        for time, tail in self._stepped() if stepped else self._inverted():
            times.append(min(time, self.longest))
            tails.append(min(max(tail, _FAINTEST), tails[-1]))
            if tail <= self.signed.resolution or time >= self.longest:
                break
        return np.array(times), -np.log(tails)

    def _stepped(self) -> Iterator[tuple[float, float]]:
        """Times and tails, in steps that double now and then."""
        law = self.signed
        row, time = law.start, 0.0
        step = min(self.moment(1) / self.positive, 1 / np.abs(np.diag(law.generator)).max()) / 16
        stride = scipy.linalg.expm(law.generator * step)
        for _ in range(_MOST_DOUBLINGS):
            for _ in range(_POINTS // 4):
                row, time = row @ stride, time + step
                yield time, float(row @ law.closing)
            stride, step = stride @ stride, 2 * step

    def _inverted(self) -> Iterator[tuple[float, float]]:
        """Times and tails: near 0, round the mean, and out to the end."""
        tail, mean = self.signed.tail(), self.moment(1) / self.positive
        spread = math.sqrt(max(self.moment(2) / self.positive - mean**2, 1e-12 * mean**2))
        end = mean + 8 * spread
        while end < self.longest and tail(end)[0] > self.signed.resolution and end < 1e12 * mean:
            end *= 2
        parts = [
            np.geomspace(1e-2 * mean, end, _POINTS),
            np.linspace(max(mean - 6 * spread, 0), mean + 6 * spread, _POINTS)[1:],
            np.linspace(0, end, _POINTS)[1:],
        ]
        for time in np.unique(np.minimum(np.concatenate(parts), self.longest)).tolist():
            yield time, tail(time)[0]

    def beyond(self, x: Any) -> Any:
        """P(X > x), which counts only the times above 0 if x is negative."""
        return np.exp(-np.interp(x, *self._table, right=math.inf))

    def cdf(self, x: float, /) -> float:
        return 1 - float(self.beyond(x)) if x >= 0 else 0.0

    def quantile(self, p: float) -> float:
        times, depths = self._table
        return float(np.interp(-math.log1p(-p), depths, times)) if 1 - p < self.positive else 0.0


@dataclass(frozen=True)
class WaitThenService:
    """The response time, with the true law of the ``service``, which is independent of the wait."""

    wait: TabulatedTime
    service: Process

    def moment(self, k: int) -> float:
        return sum(
            math.comb(k, j) * waited * self.service.moment(k - j)
            for j in range(k + 1)
            if (waited := self.wait.moment(j))
        )

    @cached_property
    def _services(self) -> tuple[Array, Array]:
        times, chances = typical_times(self._shape, points=401)
        return times * self.service.mean, chances

    @cached_property
    def _shape(self) -> Process:
        """The service, or a law much like it if its distribution function is dear."""
        law = self.service
        dear = isinstance(law, HypoExponential) and law.phases > _MOST_PHASES
        return Gamma(mean=law.mean, scv=law.scv) if dear else law

    def _beyond(self, x: float) -> float:
        times, chances = self._services
        unhindered = (1 - self.wait.positive) * (1 - self._shape.cdf(x))
        return unhindered + float(chances @ self.wait.beyond(x - times))

    def cdf(self, x: float, /) -> float:
        return max(1 - self._beyond(x), 0.0)

    def quantile(self, p: float) -> float:
        low = float(self._shape.quantile(p))
        if not p or self._beyond(low) <= 1 - p:
            return low
        high = 2 * max(low, self.moment(1))
        while self._beyond(high) > 1 - p:
            high *= 2
        while high - low > 1e-12 * high:
            middle = (low + high) / 2
            low, high = (middle, high) if self._beyond(middle) > 1 - p else (low, middle)
        return high
