"""A station's distributions, from the numbers of jobs that it holds and that arrivals find."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore.fit.stand_in import stand_in
from qcore.fit.two_moments import two_moment_law
from qcore.processes import Exponential, Process
from qcore.queues.delays import FiniteBacklog, TimeInQueue
from qcore.queues.inversion import Inverse, solve_tail
from qcore.queues.servers import exponential_states, server_states
from qcore.queues.transforms import Transform, transform_of


@dataclass
class Occupancy(ABC):
    """Implements ``StationDetail``. Everything is computed when it is first asked for."""

    service: Process
    servers: int
    throughput: float
    mean_jobs: float

    @property
    @abstractmethod
    def jobs_distribution(self) -> Array: ...

    @cached_property
    def _completions(self) -> Array:
        """The share of departures that leave n jobs behind: that of arrivals that find n."""
        chances = self.jobs_distribution[1:]
        flows = chances * np.minimum(np.arange(1, len(chances) + 1), self.servers)
        return flows / flows.sum()

    @property
    def _holding(self) -> float:
        """The mean time for which a job keeps its server."""
        return self.service.mean

    @cached_property
    def _law(self) -> Process:
        """The shape of that time, at the service's mean. Time spent blocked gets an SCV of 2."""
        share = self.service.mean / self._holding
        if share > 0.999:
            return self.service
        scv = share**2 * self.service.scv + 2 * (1 - share) ** 2
        return two_moment_law(self.service.mean, max(scv, 0.05))

    def _exact_time(self, *, with_service: bool) -> TimeInQueue | None:
        if getattr(self.service, "phases", 0) != 1 or self._holding != self.service.mean:
            return None
        found, c = self._completions, self.servers
        states = exponential_states(Exponential(mean=self.service.mean), c)
        backlog = FiniteBacklog(found[c:, None])
        return TimeInQueue(states, found[:c].sum(keepdims=True), backlog, with_service)

    @cached_property
    def _waiting(self) -> float:
        return float(self._completions[self.servers :].sum())

    def _backlog(self) -> tuple[Array, float]:
        """The chances that a job waits behind k others, and the mean number of waiting jobs."""
        queued = self.jobs_distribution[self.servers :]
        return self._completions[self.servers :], float(queued @ np.arange(len(queued)))

    @cached_property
    def _approximate_wait(self) -> tuple[TimeInQueue, float]:
        """The wait for one server of the same law, and the stretch that gives it the right mean."""
        law = stand_in(self._law, service=True)[0]
        found, queued = self._backlog()
        rows = np.outer(found, law.phase_distribution)
        time = TimeInQueue(server_states(law, 1), 0 * law.alpha, FiniteBacklog(rows), False)
        wait = queued / self.throughput
        return time, float(wait / mean) if (mean := time.moment(1)) else 1.0

    @property
    def wait_probability(self) -> float:
        return min(max(self._waiting, 0.0), 1.0)

    def wait_cdf(self, time: float) -> float:
        if not time or self._waiting < 1e-15:
            return 1 - self.wait_probability
        if exact := self._exact_time(with_service=False):
            return exact.cdf(time)
        wait, stretch = self._approximate_wait
        return wait.cdf(time / stretch) if stretch else 1.0

    def wait_quantile(self, p: float) -> float:
        if 1 - p >= self._waiting:
            return 0.0
        if exact := self._exact_time(with_service=False):
            return exact.quantile(p)
        time, stretch = self._approximate_wait
        return stretch * time.quantile(p)

    def response_quantile(self, p: float) -> float:
        slowing = self._holding / self.service.mean
        if self._waiting < 1e-15 or p == 0:
            return slowing * float(self._law.quantile(p))
        if exact := self._exact_time(with_service=True):
            return exact.quantile(p)
        wait, stretch = self._approximate_wait
        law = wait.states.service
        own = TimeInQueue(wait.states, law.alpha, FiniteBacklog(np.zeros((0, law.phases))), True)

        def transform(s: Any) -> Any:
            return (1 - self._waiting + wait.transform(s * stretch)) * own.transform(s * slowing)

        tol = 1e-10 + 1e-13 * self.mean_jobs
        response = self.mean_jobs / self.throughput
        return solve_tail(Inverse(transform, 1.0, tol), 1 - p, response)

    def response_transform(self) -> tuple[Transform, float]:
        if self._waiting < 1e-15:
            return transform_of(self.service)
        if exact := self._exact_time(with_service=True):
            return transform_of(exact)
        (wait, stretch), (own, length) = self._approximate_wait, transform_of(self.service)
        slowing = self._holding / length

        def transform(s: Any) -> Any:
            return (1 - self._waiting + wait.transform(s * stretch)) * own(s * slowing)

        return transform, self.mean_jobs / self.throughput

    @cached_property
    def departure_scv(self) -> float:
        """That of the birth-and-death chain with the same flows, adjusted for the service law."""
        chances, flows = self.jobs_distribution, self.throughput * self._completions
        kept = np.flatnonzero(flows > 1e-30 * flows.max())
        low, high = int(kept[0]), int(kept[-1]) + 1
        rising, held = [0.0, *flows[low:high].tolist(), 0.0], chances[low : high + 1].tolist()
        # From each number of jobs, the mean time to the next departure.
        ahead = total = 0.0
        for n in reversed(range(len(held))):
            ahead = (held[n] + rising[n + 1] * ahead) / (rising[n] + rising[n + 1] + 1e-300)
            total += held[n] * ahead
        load = min(self.throughput * self._holding / self.servers, 1.0)
        excess = load**2 * (self.service.scv - 1) / self.servers**0.5
        return max(2 * self.throughput * total - 1 + excess, 0.0)
