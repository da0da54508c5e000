"""The distribution of a tagged job's time, which runs at the pace of a clock in each state."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore.analysis.ctmc.jobs.passage import DONE, Passage
from qcore.errors import UnsupportedError
from qcore.queues.inversion import Inverse, solve_tail

# Uniformization may take so many multiplications, with each step counted as at least the second.
_MOST_WORK, _LEAST_STEP = 2e10, 40_000
# Elimination fills in. So many states may be eliminated once, or for every value of a transform.
_MOST_UNTIMED, _MOST_INVERTED = 200_000, 5_000
# A chain is stiff if the mean time has so many ticks.
_STIFF = 10_000
_ADVICE = "; its means are exact, and simulate gives quantiles"


class Distribution(ABC):
    """That of the jobs that are done. ``at_once`` is the share of them that take no time."""

    at_once: float

    @abstractmethod
    def transform(self, s: Any) -> Any: ...

    @abstractmethod
    def _at(self, time: float) -> tuple[float, float]:
        """The tail and the density."""

    def cdf(self, time: float) -> float:
        return min(max(1 - self._at(time)[0], self.at_once), 1.0) if time > 1e-290 else self.at_once

    def quantile(self, p: float, mean: float) -> float:
        if p <= self.at_once or self.at_once > 1 - 1e-14:
            return 0.0
        return solve_tail(self._at, max(1 - p, 1e-12), mean / (1 - self.at_once))


def distribution(passage: Passage, clock: Array) -> Distribution:
    ticking = _Uniformized(passage, clock)
    ticks = ticking.pace * float(passage.stays @ clock) / max(passage.inflow.sum(), 1e-300)
    if ticks > _STIFF and passage.size <= _MOST_INVERTED:
        return _Inverted(passage, clock, ticking.at_once)
    ticking.check_work(ticks)
    return ticking


class _Inverted(Distribution):
    """From its Laplace transform, each value of which is a sparse solve."""

    def __init__(self, passage: Passage, clock: Array, at_once: float) -> None:
        from scipy import sparse

        moves, leaving = passage.matrix()
        self._system = (sparse.diags_array(leaving) - moves).tocsc()[1:, 1:]
        self._clock = sparse.diags_array(clock[1:], format="csc")
        self._inflow, self._done, self.at_once = passage.inflow[1:], passage.finishing(), at_once
        self._inverse = Inverse(lambda s: self.transform(s) - at_once, 1 - at_once, 1e-9)

    def transform(self, s: Any) -> Any:
        from scipy.sparse.linalg import spsolve

        ahead = (spsolve(self._system + x * self._clock, self._done[1:]) for x in s)
        return np.array([self._done[0] + self._inflow @ x for x in ahead])

    def _at(self, time: float) -> tuple[float, float]:
        return self._inverse(time)


class _Uniformized(Distribution):
    """From the chances of ending at each tick of a Poisson clock, found as needed."""

    def __init__(self, passage: Passage, clock: Array) -> None:
        from scipy import sparse

        (moves, leaving), done, runs = passage.matrix(), passage.finishing(), clock > 0
        self.pace = float((leaving[runs] / clock[runs]).max(initial=0.0)) or 1.0
        # A step is a tick in a state with a clock, and a jump in the others.
        scale = 1 / np.where(runs, self.pace * clock, leaving)
        steps = (sparse.diags_array(scale) @ moves).tocsc()
        self._timed, self._untimed = np.flatnonzero(runs), np.flatnonzero(~runs)[1:]
        self._done = done * scale
        stay = np.maximum(1 - leaving * scale, 0) * runs
        into = (steps.T + sparse.diags_array(stay)).tocsr()
        self._ticks, self._onward = into[:, self._timed], into[self._timed][:, self._untimed]
        self._jumps = self._eliminated(into[self._untimed][:, self._untimed])
        self._work = max(moves.nnz + (self._jumps.nnz if self._jumps else 0), _LEAST_STEP)
        self._unit = 1 / passage.flows(DONE).sum()
        self._chances = [float(done[0]) + self._settle(passage.inflow)]
        self.at_once = min(self._chances[0], 1.0)

    def _eliminated(self, jumps: Any) -> Any:
        from scipy.sparse import eye_array, linalg

        if (size := jumps.shape[0]) > _MOST_UNTIMED:
            raise UnsupportedError(f"this distribution needs too large a chain{_ADVICE}")
        system = (eye_array(size) - jumps).tocsc()
        return linalg.splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0) if size else None

    def _settle(self, mass: Array) -> float:
        """Let jobs run through the states without a clock. Returns the share that ends there."""
        self._mass = mass[self._timed]
        if self._jumps is None:
            return 0.0
        passes = self._jumps.solve(mass[self._untimed])
        self._mass += self._onward @ passes
        return float(passes @ self._done[self._untimed])

    def check_work(self, ticks: float) -> None:
        if ticks * self._work > _MOST_WORK:
            raise UnsupportedError(f"this distribution takes too many steps{_ADVICE}")

    def chances(self, ticks: float, negligible: float = 1e-15) -> Array:
        done = self._done[self._timed]
        while len(self._chances) <= ticks and self._unit * self._mass.sum() > negligible:
            self.check_work(len(self._chances))
            self._chances.append(float(self._mass @ done) + self._settle(self._ticks @ self._mass))
        return np.array(self._chances)

    def _at(self, time: float) -> tuple[float, float]:
        from scipy.special import gammainc, gammaln

        mean = min(max(self.pace * time, 1e-300), 1e300)
        chances = self.chances(mean + 9 * math.sqrt(mean) + 25)[1:]
        n = np.arange(len(chances))
        density = chances @ np.exp(n * math.log(mean) - mean - gammaln(n + 1)) * self.pace
        return max(1 - self.at_once - float(chances @ gammainc(n + 1, mean)), 0.0), float(density)

    def transform(self, s: Any) -> Any:
        chances = self.chances(math.inf, 1e-10)
        return np.polynomial.polynomial.polyval(self.pace / (self.pace + s), chances)
