"""The distributions behind a station's means."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.processes import Process
from qcore.processes.markovian import MatrixProcess
from qcore.queues.detail import LazyDetail, UnreliableDetail
from qcore.queues.failures import Failures
from qcore.queues.result import QueueResult
from qcore.queues.transforms import Transform


class LoneQueue(NamedTuple):
    """The queue that stands for a station. A flat array of arrivals holds a fit's D0 and D1.

    A job that returns at once, with probability ``loop``, is served once for all its visits.
    """

    arrivals: Process | Array
    service: MatrixProcess
    loop: float
    capacity: int | None
    servers: float
    work: float
    failures: Failures | None = None

    def detail(self) -> LazyDetail:
        service = self.service.split(1 - self.loop) if self.loop else self.service
        arrivals: Any = self.arrivals
        if not isinstance(arrivals, Process):
            phases = math.isqrt(len(arrivals) // 2)
            D0, D1 = arrivals.reshape(2, phases, phases)
            arrivals = D0, D1
        if self.failures is None:
            return LazyDetail(arrivals, service, self.capacity, self.servers, self.work)
        station = service, self.capacity, self.servers, self.work
        return UnreliableDetail(arrivals, *station, failures=self.failures)

    def solve(self) -> QueueResult:
        """A fit of the arrivals errs more than a small signed law does, so that law will do."""
        lazy = self.detail()
        return lazy.solve_as_given() if isinstance(self.arrivals, np.ndarray) else lazy.solve()


@dataclass(eq=False, slots=True)
class Detail:
    """Solves the station again when asked, and scales its times to the means of one visit."""

    queue: LoneQueue
    mean_wait: float
    mean_response: float
    mass: Array | None = None
    _lazy: LazyDetail | None = None

    @property
    def _lone(self) -> LazyDetail:
        self._lazy = self._lazy or self.queue.detail()
        return self._lazy

    @property
    def jobs_distribution(self) -> Array:
        mass = np.maximum(self._lone.jobs_distribution if self.mass is None else self.mass, 0)
        return check.frozen(mass / mass.sum())

    @property
    def departure_scv(self) -> float:
        queue, service, leaving = self._lone.queue, self.queue.service, 1 - self.queue.loop
        if leaving == 1 or self.queue.servers > 1 or self.queue.failures:
            return max(1 + (queue.departure_scv - 1) / leaving, 0.0)
        # A gap is a service, after an idle time if the job before it left the station empty.
        idle = 1 / queue.throughput - queue.service.mean
        idle_square = (
            queue.departure_moment(2) - queue.service.moment(2) - 2 * queue.service.mean * idle
        )
        square = service.moment(2) + leaving * (2 * service.mean * idle + idle_square)
        return max(square * (queue.throughput / leaving) ** 2 - 1, 0.0)

    def wait_quantile(self, p: float) -> float:
        queue = self._lone.queue
        return queue.wait_quantile(p) * (self.mean_wait / queue.mean_wait if queue.mean_wait else 1)

    def response_quantile(self, p: float) -> float:
        queue = self._lone.queue
        return queue.response_quantile(p) * self.mean_response / queue.mean_response

    @property
    def wait_probability(self) -> float:
        return self._lone.queue.wait_probability

    def wait_cdf(self, time: float) -> float:
        queue = self._lone.queue
        return queue.wait_cdf(time * queue.mean_wait / self.mean_wait) if self.mean_wait else 1.0

    def response_cdf(self, time: float) -> float:
        queue = self._lone.queue
        return queue.response_cdf(time * queue.mean_response / self.mean_response)

    def response_transform(self) -> tuple[Transform, float]:
        return self._lone.response_transform()
