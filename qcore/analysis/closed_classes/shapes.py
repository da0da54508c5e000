"""The shape of the distribution of a station's jobs, whose mean is found by other means.

It is that of a birth-and-death chain with the station's rates. With n of the K closed jobs there,
they arrive in proportion to (K - n)^g: g is 1 if the others are at delays, and near 0 if they wait
at a bottleneck. Both are exact for a product form, and g follows from the variance of the rest.
"""

import math
from dataclasses import dataclass

import numpy as np

from qcore._checks import Array
from qcore._kernels.linearizer import tilted
from qcore.analysis.product_form.levels import Levels

# A queue this much longer than the servers or speeds reach has no more to do with them.
_FAR, _FURTHEST = 50, 400


@dataclass(frozen=True)
class Shape:
    """``closed`` jobs can come. ``open_work`` and ``open_jobs`` are the open chain's shares."""

    levels: Levels
    closed: int
    exponent: float
    open_work: float = 0.0
    open_jobs: float = 0.0
    outside: float = 1.0
    """The mean number of the closed jobs that are elsewhere."""

    def logs(self, limit: int, out: int = 0) -> Array:
        """The weights' logarithms up to ``limit`` jobs, but for a tilt, with ``out`` taken out."""
        closed = self.closed - out
        most = limit if self.open_work else max(min(closed, limit), 0)
        left = np.maximum(closed - np.arange(most) * (1 - self.open_jobs), 0.0)
        births = (left / max(self.outside, 0.1)) ** self.exponent * (left > 0)
        births = self.open_work + (1 - self.open_work) * births
        return np.append(0.0, np.log(births / self.levels.rates(most) + 1e-300).cumsum())

    def _table(self, out: int, *, paced: bool) -> Array:
        levels = self.levels
        logs = self.logs(levels.steady + _FURTHEST, out)
        after = np.arange(1.0, len(logs) + 1)
        if paced:
            slow, ahead = 1 / levels.pace(after), np.maximum(after - levels.servers, 0) + 1e-12
            values = [slow, slow * ahead, ahead]
        else:
            values = [np.minimum(after - 1, levels.servers), 1.0 * (after > levels.servers)]
        return tilted(logs, np.array(values), min(len(logs) - 1.01, levels.steady + _FAR))

    def crowding(self, out: int) -> Array:
        """Rows of the busy servers, and twice the chance that all are."""
        table = self._table(out, paced=False)[:, [3, 4, 4]]
        full = [[self.levels.servers, 1, 1]] if table[-1, 1] else np.zeros((0, 3))
        table = np.concatenate([np.zeros((1, 3)), table, full])
        table[:, 0] = np.maximum.accumulate(table[:, 0])
        return table

    def pacing(self, out: int) -> Array:
        """Rows of the jobs found, and the factors by which speeds stretch a service and a wait."""
        table = self._table(out, paced=True)
        table = np.column_stack([table[:, 1], table[:, 3], table[:, 4] / table[:, 5]])
        if not self.open_work and self.closed - out <= self.levels.steady + _FAR:
            return table
        last = 1 / self.levels.speeds[-1]
        far = 2.0 ** np.arange(0.25, 24, 0.25)[:, None]
        fading = (table[-1, 1:] - last) / far ** [1, 2]
        return np.concatenate([table, np.hstack([table[-1, 0] * far, last + fading])])

    def _logs_around(self, mean: float) -> Array:
        return self.logs(int(self.levels.steady + 40 * mean + 50))

    def distribution(self, mean: float) -> Array:
        """The one with this mean, as near as its jobs allow."""
        return _with_mean(self._logs_around(mean), mean)

    def with_busy(self, mean: float, busy: float) -> Array:
        """The same, but with the waiting jobs tilted on their own, so as to keep both means."""
        servers = self.levels.servers
        logs = self._logs_around(mean)
        if len(logs) <= servers + 1 or mean <= busy or busy > servers * (1 - 1e-6):
            return _with_mean(logs, mean)
        chances = _with_mean(logs, busy, servers)
        if (waits := float(chances[servers:].sum())) < 1e-100:
            return chances
        queue = (mean - busy) / waits
        tail = _with_mean(self._logs_around(min(queue, 1e3 * (1 + mean)))[servers:], queue)
        return np.append(chances[:servers], waits * tail)


def _with_mean(logs: Array, mean: float, most: float = math.inf) -> Array:
    """The weights, tilted so that the mean of n, counted up to ``most``, is this one."""
    if len(logs) == 1:
        return np.ones(1)
    counts, low, high = np.arange(len(logs)), -math.inf, math.inf
    counted = np.minimum(counts, most)
    mean = min(max(mean, 1e-250), counted[-1] - 1e-9)
    near = min(int(mean), len(logs) - 2)
    tilt = logs[near] - logs[near + 1] + math.log(mean / (1 + mean))
    for _ in range(100):
        chances = logs + tilt * counts
        chances = np.exp(chances - chances.max())
        chances /= chances.sum()
        found = float(chances @ counted)
        if abs(found - mean) <= 1e-9 * mean:
            break
        low, high = (tilt, high) if found < mean else (low, tilt)
        step = (mean - found) / (abs(float(chances @ ((counted - found) * counts))) + 1e-300)
        tilt += min(max(step, -2.0), 2.0)
        if not low < tilt < high:
            tilt = (low + high) / 2
    return np.asarray(chances)


def open_variance(levels: Levels, mean: float) -> float:
    """That of the jobs at such a station, under Poisson arrivals that give it this mean."""
    if levels.is_delay or not mean:
        return mean
    if levels.steady == 1:
        return mean * (1 + mean)
    known = min(mean, levels.steady + _FAR)
    chances = Shape(levels, 0, 0.0, 1.0).distribution(known)
    deviation = math.sqrt(chances @ (np.arange(len(chances)) - known) ** 2)
    return float((deviation + mean - known) ** 2)
