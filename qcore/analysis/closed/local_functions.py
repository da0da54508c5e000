"""A station in Galerkin's method: the weights of its states, and a few functions of them."""

from typing import Any, NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels.closed_galerkin import open_station
from qcore.analysis.closed.phases import Phases
from qcore.qbd.blocks import product


class Function(NamedTuple):
    """A function of the number of jobs, times one of ``Phases.shapes`` (0 for none)."""

    level: str
    shape: int
    rank: float
    """The lower, the more products use it."""


# The workload comes first: it alone drifts at a steady rate while the servers are busy.
_FUNCTIONS = (
    Function("work", 0, 1.0),
    Function("log", 0, 1.19),
    Function("one", 1, 1.22),
    Function("busy", 0, 1.6),
    Function("log", 1, 1.97),
    Function("log2", 0, 2.01),
    Function("one", 2, 2.04),
    Function("jobs", 1, 2.75),
    Function("log3", 0, 2.8),
    Function("one", 3, 2.87),
    Function("log", 2, 3.0),
    Function("short", 1, 3.06),
    Function("short", 0, 3.3),
    Function("log4", 0, 3.6),
)
# The logarithm bends at this share of the mean queue, and "short" fades over this one.
_BEND = 0.2
_SHORT = 0.125
# A tail that starts too thin cannot be put right by polynomials, so it is thinned only so far.
_STEEPEST = 1.5
# An update's root mean square is held to 1, and its value in any state to this.
_LARGEST_CHANGE = 2.0
# Where levels are skipped, the stride sets in over this many strides.
_ONSET = 1.5


def _quadrature(top: int, stride: int) -> tuple[Any, Array]:
    """Levels and weights that sum a function which is smooth, except near level 0."""
    from scipy.special import ndtr

    levels = np.arange(top + 1)
    if stride == 1:
        return levels, np.ones(top + 1)
    onset = levels / (_ONSET * stride) - 6
    weights = ndtr(-onset) + stride * ndtr(onset) * (levels % stride == 0)
    return levels[weights > 1e-9], weights[weights > 1e-9]


class LocalStates:
    """The states (jobs, phase) up to ``top`` jobs, with ``weights`` that add up to 1.

    The servers work at ``speed``, and the share ``back`` of their jobs returns at once.
    """

    def __init__(
        self, phases: Phases, servers: int, top: int, speed: float, back: float, stride: int
    ) -> None:
        self.servers, self.top, self.jobs = servers, top, np.arange(top + 2.0)
        silent, down, up = self._blocks = phases.blocks * [[[[speed]]], [[[speed]]], [[[1]]]]
        if back:
            silent[1:] += back * down[1:] @ up[:-1]
            down *= 1 - back
        kinds = np.minimum(np.arange(top + 2), len(silent) - 1)
        self.weights, self._work, self._shapes = (table[kinds] for table in phases[1:])
        self.weights = self.weights[:-1]
        self.levels, self._spans = _quadrature(top, stride)
        self._moves = self._blocks[:, kinds[self.levels]]
        self.is_delay = servers > top
        self.functions = [
            f
            for f in _FUNCTIONS
            if f.shape <= self._shapes.shape[2] and not (self.is_delay and f.level == "busy")
        ]

    def begin(self, arrivals: float, scv: float, added: float) -> None:
        """Take the weights of an open queue whose arrivals have an SCV of 1 + ``added``."""
        log, phases = np.empty(self.top + 1), self.weights.copy()
        open_station(self._blocks, arrivals, log, phases)
        if phases.min() >= 0:
            self.weights = phases
        if not self.is_delay:
            # In heavy traffic the tail's decay is inverse to the variability; its mass stays.
            decay = min((1 + scv) / max(1 + scv + added, 1e-3), _STEEPEST)
            tail = log[self.servers :]
            mass = np.logaddexp.reduce(tail)
            tail *= decay
            tail += mass - np.logaddexp.reduce(tail)
        self.reweigh(np.exp(log - log.max())[:, None])

    def reweigh(self, factors: Array) -> None:
        self.weights = self.weights * factors
        self.weights /= self.weights.sum()
        self.chances = self.weights.sum(axis=1)

    def _values(self, count: int) -> Array:
        """The constant and the first functions, orthonormal, by level, phase and function."""
        n, c, chances = self.jobs, self.servers, self.chances
        mean = chances @ n[:-1]
        if self.is_delay:
            deviation = np.sqrt(chances @ (n[:-1] - mean) ** 2)
            log, short = np.arcsinh((n - mean) / (3 * deviation + 0.3)), np.exp(-n / (mean + 0.1))
        else:
            queue = np.maximum(n - c + 1, 0) + 0.3 * np.minimum(n, c - 1)
            length = chances @ queue[:-1]
            log = np.log1p(queue / (_BEND * (length + 1)))
            short = np.exp(-queue / (1 + _SHORT * length))
        log -= chances @ log[:-1]
        square = log * log
        levels = {"one": 0 * n + 1, "work": n, "jobs": n - mean, "busy": np.minimum(n, c)}
        levels |= {"log": log, "log2": square, "log3": square * log, "log4": square**2}
        values = np.ones((count, *self._work.shape))
        for row, (level, shape, _) in zip(values[1:], self.functions, strict=False):
            factor = levels.get(level, short)[:, None]
            row[:] = factor * self._shapes[:, :, shape - 1] if shape else factor
        values[1] += self._work
        flat, weights = values.reshape(count, -1), self.weights.ravel()
        inside = flat[:, : len(weights)]
        flat[1:] -= (inside[1:] @ weights)[:, None]
        gram = (inside * weights) @ inside.T
        # A station with few likely states cannot tell so many functions apart.
        gram.flat[count + 1 :: count + 1] *= 1 + 1e-7
        gram.flat[count + 1 :: count + 1] += 1e-12
        flat = flat.T @ np.linalg.inv(np.linalg.cholesky(gram)).T
        return flat.reshape(*self._work.shape, count)

    def transform(self, powers: Any) -> Any:
        """The weights' generating function, from a table of z^n with a row for each n."""
        self._powers = powers[self.levels] * self._spans[:, None]
        total = self.chances[self.levels] @ self._powers
        self._powers /= total
        return total

    def tables(self, count: int) -> Array:
        """The tables of galerkin.h for the first ``count`` functions, over the transform."""
        self._all = values = self._values(count)
        (silent, down, up), n = self._moves, self.levels
        plain, sent = values[n], down @ values[n - 1]
        tests = np.concatenate([plain, silent @ plain + sent, sent, up @ values[n + 1] - plain], 2)
        self._trials = plain * self.weights[n, :, None]
        sums = (tests.transpose(0, 2, 1) @ self._trials).reshape(len(n), -1)
        runs = product(sums.T, np.hstack([self._powers.real, self._powers.imag]))
        return runs.reshape(4, count, count, -1)

    def expectations(self, cofactors: Any) -> tuple[float, float, Array]:
        """The means of the jobs, the busy servers and the functions, given their cofactors."""
        count = self._trials.shape[2]
        chances = (self._trials @ (self._powers @ cofactors[:count].T).real[:, :, None])[:, :, 0]
        means = chances.ravel() @ self._all[self.levels].reshape(-1, count)
        levels = chances.sum(axis=1)
        return levels @ self.levels, levels @ np.minimum(self.levels, self.servers), means

    def move(self, coefficients: Array, share: float) -> None:
        """Multiply the weights by about 1 + these multiples of the functions, but stay positive."""
        change = self._all[:-1] @ coefficients
        change /= np.sqrt(1 + np.vdot(self.weights, (3 * np.tanh(change / 3)) ** 2))
        change = share * _LARGEST_CHANGE * np.tanh(change / _LARGEST_CHANGE)
        self.reweigh(change + np.sqrt(1 + change * change))
