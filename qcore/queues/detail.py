"""A station's distributions, kept as the few numbers from which they can be found again."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from qcore._checks import Array
from qcore.processes import MAP, MEP, Process
from qcore.queues.failures import Failures
from qcore.queues.many_servers import MAX_EXACT_WORK
from qcore.queues.result import QueueResult
from qcore.queues.solve import solve_checked, solve_matrices
from qcore.queues.transforms import Transform, transform_of
from qcore.queues.unreliable import solve_unreliable


@dataclass(slots=True, eq=False)
class LazyDetail:
    """Solves the station again when it is asked, so that a network's result stays small.

    ``arrivals`` is a process, its matrices ``(D0, D1)``, or the rate of a Poisson process.
    """

    arrivals: Process | tuple[Array, Array] | float
    service: Process
    capacity: int | None
    servers: float
    work: float = MAX_EXACT_WORK

    def solve(self) -> QueueResult:
        return self._solve(self._process(), solve_checked)

    def solve_as_given(self) -> QueueResult:
        """Quicker for signed laws, which keep their size; only its means are sound."""
        return self._solve(self._process(), solve_matrices)

    def _process(self) -> Process:
        arrivals = self.arrivals
        if isinstance(arrivals, float):
            arrivals = MAP.unchecked(np.array([[-arrivals]]), np.array([[arrivals]]))
        elif isinstance(arrivals, tuple):
            D0, D1 = arrivals
            signed = (D1 < 0).any() or (D0 < 0).sum() > (D0.diagonal() < 0).sum()
            arrivals = (MEP if signed else MAP).unchecked(D0.copy(), D1.copy())
        return arrivals

    def _solve(self, arrivals: Process, solve: Callable[..., QueueResult]) -> QueueResult:
        return solve(arrivals, self.service, self.capacity, self.servers, self.work)

    @property
    def queue(self) -> QueueResult:
        return _solved(self)

    @property
    def jobs_distribution(self) -> Array:
        return self.queue.jobs_distribution

    @property
    def departure_scv(self) -> float:
        return self.queue.departure_scv

    def wait_quantile(self, p: float) -> float:
        return self.queue.wait_quantile(p)

    def response_quantile(self, p: float) -> float:
        return self.queue.response_quantile(p)

    @property
    def wait_probability(self) -> float:
        return self.queue.wait_probability

    def wait_cdf(self, time: float) -> float:
        return self.queue.wait_cdf(time)

    def response_cdf(self, time: float) -> float:
        return self.queue.response_cdf(time)

    def response_transform(self) -> tuple[Transform, float]:
        return transform_of(self.queue.response_time)


@dataclass(slots=True, eq=False, kw_only=True)
class UnreliableDetail(LazyDetail):
    failures: Failures

    def _solve(self, arrivals: Process, solve: Callable[..., QueueResult]) -> QueueResult:
        station = self.service, self.failures, self.capacity, int(self.servers)
        return solve_unreliable(arrivals, *station, work=self.work)


_solved = lru_cache(maxsize=2)(LazyDetail.solve)
