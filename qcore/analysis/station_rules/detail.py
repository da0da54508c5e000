"""The distributions at a station with a patience or speeds, or behind round-robin routing."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qcore._checks import Array
from qcore.processes import Process
from qcore.queues.result import QueueResult
from qcore.queues.ruled import solve_with_rules
from qcore.queues.rules import Rules
from qcore.queues.solve import solve_checked
from qcore.queues.transforms import Transform, transform_of


@dataclass(eq=False)
class RuledDetail:
    """Solves the station again, finely, when asked; and scales its times to the means given."""

    arrivals: Process
    service: Process
    capacity: int | None
    servers: float
    rules: Rules
    mass: Array
    returns: bool = False
    """Whether jobs come back. ``arrivals`` then counts them, but does not know when they come."""
    abandon_probability: float = 0.0
    mean_wait: float = 0.0
    mean_response: float = 0.0

    @cached_property
    def _queue(self) -> QueueResult:
        station = self.arrivals, self.service, self.capacity, self.servers
        if self.rules == Rules():
            return solve_checked(*station)
        return solve_with_rules(*station, self.rules, solve_checked, brisk=True)

    @property
    def jobs_distribution(self) -> Array:
        mass = np.maximum(self.mass, 0)
        missing = (self.capacity or 0) + 1 - len(mass)
        return np.pad(mass / mass.sum(), (0, missing if 0 < missing < 10**6 else 0))

    @property
    def departure_scv(self) -> float:
        return self._queue.departure_scv

    def _odds(self, mass: Array) -> float:
        """That a completion lets a waiting job start, if the servers were exponential."""
        jobs = np.arange(1, len(mass))
        ends = np.maximum(mass[1:], 0) * np.minimum(jobs, self.servers)
        ends *= self.rules.paces(len(jobs), self.servers)
        waited = jobs > self.servers
        return float(max(ends[waited].sum(), 1e-100) / max(ends[~waited].sum(), 1e-100))

    @cached_property
    def _waiting(self) -> tuple[float, float]:
        """The share of the served jobs that wait, here and in the queue."""
        queue = self._queue
        theirs = getattr(queue.waiting_time, "positive", None) or 1 - queue.wait_cdf(0.0)
        if not self.returns:
            return theirs, theirs
        ours = theirs * self._odds(self.mass) / self._odds(queue.jobs_distribution)
        return ours / (ours + (1 - theirs)), theirs

    @property
    def wait_probability(self) -> float:
        served = self._waiting[0]
        return served + self.abandon_probability * (1 - served)

    def _scales(self) -> tuple[float, float]:
        """The factors from the queue's chance to wait, and from its waits, to those here."""
        ours, theirs = self._waiting
        if not (ours and self.mean_wait and self._queue.mean_wait):
            return 1.0, 1.0
        return ours / theirs, self.mean_wait / self._queue.mean_wait * theirs / ours

    def wait_quantile(self, p: float) -> float:
        chance, stretch = self._scales()
        level = min(p if chance == 1 else 1 - (1 - p) / chance, 1 - 1e-15)
        return self._queue.wait_quantile(level) * stretch if level > 0 else 0.0

    def response_quantile(self, p: float) -> float:
        return self._queue.response_quantile(p) * self.mean_response / self._queue.mean_response

    def wait_cdf(self, time: float) -> float:
        chance, stretch = self._scales()
        return max(1 - chance * (1 - self._queue.wait_cdf(time / stretch)), 0.0)

    def response_cdf(self, time: float) -> float:
        return self._queue.response_cdf(time * self._queue.mean_response / self.mean_response)

    def response_transform(self) -> tuple[Transform, float]:
        return transform_of(self._queue.response_time)
