"""The distributions at a station of a smooth line, from the weights of its waits."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from qcore import _checks as check
from qcore._checks import Array
from qcore.analysis.multiscale.gap_chain import points_of
from qcore.analysis.multiscale.gap_queue import Passage
from qcore.processes import Process
from qcore.queues.transforms import Transform

_SCORES = np.linspace(-4, 6, 401)
_CHANCES = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
# The weights tell nothing of the tail beyond this chance.
_FAINTEST = 1e-4


@dataclass(eq=False)
class LineDetail:
    """The passage's waits are scaled to the ``mean_wait``."""

    passage: Passage
    service: Process
    capacity: int | None
    busy: float
    mean_wait: float
    profiled: Any
    """The detail that the profiles gave."""

    def _unscaled(self, tails: Array) -> Array:
        """The waits that are exceeded with these chances."""
        nodes, weights = self.passage.waits, self.passage.weights
        beyond = np.clip(1 - weights.cumsum()[:-1], 1e-3 * _FAINTEST, 1)
        depths = np.append(0, -np.log(np.minimum.accumulate(beyond)))
        edges = np.append(0, (nodes[1:] + nodes[:-1]) / 2)
        edges[:2] = nodes[0]  # the first node holds the jobs that do not wait
        wanted, deepest = -np.log(tails), -math.log(_FAINTEST)
        near, far = np.interp([deepest - 1, deepest], depths, edges)
        waits = np.interp(np.minimum(wanted, deepest), depths, edges)
        return np.minimum(waits + (far - near) * np.maximum(wanted - deepest, 0), self._longest)

    @property
    def _longest(self) -> float:
        return self.passage.waits[-1] if self.capacity else math.inf

    @cached_property
    def _waits(self) -> tuple[Array, float]:
        waits = self._unscaled(ndtr(-_SCORES))
        scale = self.mean_wait / (_CHANCES @ waits or 1)
        return scale * waits, scale

    @property
    def _queued(self) -> tuple[Array, Array]:
        """A wait of n + x services stands for n or n + 1 jobs behind the one in service."""
        most = (self.capacity or math.inf) - 1
        part, whole = np.modf(np.minimum(self._waits[0] / self.service.mean, most))
        jobs = np.concatenate([[0], whole + 1, np.minimum(whole + 1, most) + 1])
        busy = self.busy * _CHANCES
        return jobs, np.concatenate([[1 - self.busy], busy * (1 - part), busy * part])

    @property
    def var_jobs(self) -> float:
        jobs, mass = self._queued
        return float(mass @ (jobs - mass @ jobs) ** 2)

    @cached_property
    def jobs_distribution(self) -> Array:
        jobs, mass = self._queued
        # Far out the points are more than a job apart, so the distribution function joins them.
        counts, place = np.unique(jobs, return_inverse=True)
        below = np.interp(np.arange(counts[-1] + 1), counts, np.bincount(place, mass).cumsum())
        mass = np.maximum(np.diff(below, prepend=0), 0)
        return check.frozen(np.pad(mass, (0, max((self.capacity or 0) + 1 - len(mass), 0))))

    @property
    def departure_scv(self) -> float:
        mean, variance, _ = self.passage.departures.moments()
        return max(variance, 0.0) / mean**2

    def wait_quantile(self, p: float) -> float:
        return float(self._waits[1] * self._unscaled(np.array([max(1 - p, 1e-300)]))[0])

    def response_quantile(self, p: float) -> float:
        times, chances = points_of(self.service)
        sums = np.add.outer(self._waits[0], times).ravel()
        order = sums.argsort()
        mass = np.outer(_CHANCES, chances).ravel()[order]
        return float(np.interp(p, mass.cumsum() - mass / 2, sums[order]))

    def response_transform(self) -> tuple[Transform, float]:
        return self.profiled.response_transform()
