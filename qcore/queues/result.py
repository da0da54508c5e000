"""What solving one station gives."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from qcore import _checks as check
from qcore._checks import Array
from qcore._memory import within_memory
from qcore._renamed import Restorable
from qcore.processes import Process
from qcore.queues.delays import Delay
from qcore.queues.failures import Failures
from qcore.queues.measures import MEASURES

MAX_QUEUE_MOMENT = 20


def _order(k: Any) -> int:
    return check.count(k, "the moment's order", least=0, most=MAX_QUEUE_MOMENT)


def _rescaled(moment: float, rate: float, k: int) -> float:
    for _ in range(k):
        moment /= rate
    return moment


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QueueResult(Restorable):
    """A station in its steady state. All but the eight measures is computed when asked for.

    ``arrivals`` and ``service`` are the processes that were solved; ``warnings`` says so if they
    stand in for the given ones. Times are those of accepted jobs. ``arrival_rate`` includes the
    refused jobs, and ``utilization`` is per server. With ``failures``, ``service`` is the time
    from a job's start to its end, repairs included, and ``down_share`` is the share of a server's
    time under repair. With a patience, ``abandon_probability`` is the share of accepted jobs that
    give up; throughput and times are those of the others.
    """

    arrivals: Process
    service: Process
    capacity: int | None
    servers: float
    arrival_rate: float
    throughput: float
    loss_probability: float
    utilization: float
    mean_jobs: float
    var_jobs: float
    mean_wait: float
    mean_response: float
    converged: bool = True
    iterations: int = 1
    warnings: tuple[str, ...] = ()
    # A subclass that has no chain overrides the members that read this.
    chain: Any = field(default=None)
    failures: Failures | None = None
    down_share: float = 0.0
    discipline: str = "fcfs"
    patience: Process | None = None
    speeds: tuple[float, ...] = ()
    abandon_probability: float = 0.0

    @cached_property
    @within_memory
    def residual(self) -> float:
        """How far the flows between the chain's states are from balance, relative to their sum."""
        return self.chain.residual()

    @cached_property
    @within_memory
    def jobs_distribution(self) -> Array:
        """P(n jobs) at a random time, from n = 0 to the capacity or until it is negligible."""
        return self.chain.jobs_distribution()

    @cached_property
    def waiting_time(self) -> Delay:
        return self.chain.time_in_queue(with_service=False)

    @cached_property
    def response_time(self) -> Delay:
        return self.chain.time_in_queue(with_service=True)

    def gap_moment(self, k: int, *, losses: bool) -> float:
        """E[X^k] / E[X]^k for k ≥ 2, where X is the gap between departures or between losses."""
        return self.chain.gap_moment(k, losses=losses)

    @property
    def wait_probability(self) -> float:
        """The share of accepted jobs that have to wait, whether they are served or give up."""
        served = getattr(self.waiting_time, "positive", None) or 1 - self.wait_cdf(0.0)
        return served + self.abandon_probability * (1 - served)

    @within_memory
    def wait_moment(self, k: int) -> float:
        return self.waiting_time.moment(_order(k))

    @within_memory
    def wait_cdf(self, time: float) -> float:
        """The share of served jobs that wait at most this long."""
        return float(self.waiting_time.cdf(check.number(time, "time")))

    @within_memory
    def wait_quantile(self, p: float) -> float:
        return float(self.waiting_time.quantile(check.quantile_level(p)))

    @within_memory
    def response_moment(self, k: int) -> float:
        return self.response_time.moment(_order(k))

    @within_memory
    def response_cdf(self, time: float) -> float:
        return float(self.response_time.cdf(check.number(time, "time")))

    @within_memory
    def response_quantile(self, p: float) -> float:
        return float(self.response_time.quantile(check.quantile_level(p)))

    @within_memory
    def departure_moment(self, k: int) -> float:
        """E[X^k] for the time X between two departures."""
        k = _order(k)
        return _rescaled(self.gap_moment(k, losses=False) if k > 1 else 1.0, self.throughput, k)

    @cached_property
    @within_memory
    def departure_scv(self) -> float:
        return max(self.gap_moment(2, losses=False) - 1, 0.0)

    @within_memory
    def loss_moment(self, k: int) -> float:
        """E[X^k] for the time X between two refused arrivals; infinite if there are none."""
        k, rate = _order(k), self.arrival_rate * self.loss_probability
        if not rate:
            return math.inf if k else 1.0
        return _rescaled(self.gap_moment(k, losses=True) if k > 1 else 1.0, rate, k)

    def to_dict(self) -> dict[str, float]:
        keys: tuple[str, ...] = (*MEASURES, "down_share") if self.failures else MEASURES
        keys += ("abandon_probability",) if self.patience else ()
        return {key: float(getattr(self, key)) for key in keys}

    def __repr__(self) -> str:
        width = 20 if self.patience else 17
        lines = [f"{key:<{width}}{value:.6g}" for key, value in self.to_dict().items()]
        return "\n".join([*lines, *(f"warning: {note}" for note in self.warnings)])
