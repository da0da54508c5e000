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
    """A station in its steady state, as `solve_queue` returns it.

    Times are those of served jobs. Distributions and higher moments are computed when they are
    first asked for.

    Attributes
    ----------
    arrival_rate : float
        The jobs offered in a unit of time, refused ones included.
    throughput : float
        The jobs served in a unit of time.
    loss_probability : float
        The share of offered jobs that are refused.
    utilization : float
        The share of time that a server is serving; 0 with infinitely many.
    mean_jobs, var_jobs : float
        The mean and variance of the number of jobs at a random time, those in service included.
    mean_wait : float
        A served job's mean time without a server's attention.
    mean_response : float
        Its mean time at the station, with its service and any repairs.
    down_share : float
        The share of time that a server is under repair.
    abandon_probability : float
        The share of accepted jobs whose patience ends.
    arrivals, service : Process
        The processes that were solved, after any fit. With failures, ``service`` is the time from a
        job's start to its end, repairs included.
    capacity, servers, failures, discipline, patience, speeds
        The other arguments of `solve_queue`.
    converged : bool
        Whether the solver settled.
    iterations : int
        The steps that it took.
    warnings : tuple of str
        What was approximated.

    Examples
    --------
    >>> import qcore as qc
    >>> queue = qc.solve_queue(qc.Exponential(rate=1), qc.Exponential(rate=2))
    >>> round(queue.mean_jobs, 9), queue.jobs_distribution[:3].round(9)
    (1.0, array([0.5  , 0.25 , 0.125]))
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
        """Give a moment of the wait of served jobs.

        Parameters
        ----------
        k : int
            The order, from 0 to 20.

        Returns
        -------
        float
            E[W^k], the jobs that do not wait included.

        Examples
        --------
        >>> import qcore as qc
        >>> queue = qc.solve_queue(qc.Exponential(rate=1), qc.Exponential(rate=2))
        >>> round(queue.wait_moment(2), 9)
        1.0
        """
        return self.waiting_time.moment(_order(k))

    @within_memory
    def wait_cdf(self, time: float) -> float:
        """Give the share of served jobs that wait at most a time.

        Parameters
        ----------
        time : float
            The time.

        Returns
        -------
        float
            P(wait ≤ time), the jobs that do not wait included.

        Examples
        --------
        >>> import qcore as qc
        >>> queue = qc.solve_queue(qc.Exponential(rate=1), qc.Exponential(rate=2))
        >>> round(queue.wait_cdf(1), 3)
        0.816
        """
        return float(self.waiting_time.cdf(check.number(time, "time")))

    @within_memory
    def wait_quantile(self, p: float) -> float:
        """Give the time that a share of the served jobs wait at most.

        Parameters
        ----------
        p : float
            The level, at least 0 and below 1.

        Returns
        -------
        float
            The quantile. It is 0 if at least that share does not wait.

        Examples
        --------
        >>> import qcore as qc
        >>> queue = qc.solve_queue(qc.Exponential(rate=1), qc.Exponential(rate=2))
        >>> round(queue.wait_quantile(0.95), 3)
        2.303
        """
        return float(self.waiting_time.quantile(check.quantile_level(p)))

    @within_memory
    def response_moment(self, k: int) -> float:
        """Give a moment of the response time of served jobs.

        Parameters
        ----------
        k : int
            The order, from 0 to 20.

        Returns
        -------
        float
            E[R^k].

        Examples
        --------
        >>> import qcore as qc
        >>> queue = qc.solve_queue(qc.Exponential(rate=1), qc.Exponential(rate=2))
        >>> round(queue.response_moment(2), 9)
        2.0
        """
        return self.response_time.moment(_order(k))

    @within_memory
    def response_cdf(self, time: float) -> float:
        """Give the share of served jobs that leave the station within a time.

        Parameters
        ----------
        time : float
            The time.

        Returns
        -------
        float
            P(response ≤ time).

        Examples
        --------
        >>> import qcore as qc
        >>> queue = qc.solve_queue(qc.Exponential(rate=1), qc.Exponential(rate=2))
        >>> round(queue.response_cdf(1), 3)
        0.632
        """
        return float(self.response_time.cdf(check.number(time, "time")))

    @within_memory
    def response_quantile(self, p: float) -> float:
        """Give the time within which a share of the served jobs leave the station.

        Parameters
        ----------
        p : float
            The level, at least 0 and below 1.

        Returns
        -------
        float
            The quantile of the response time.

        Examples
        --------
        >>> import qcore as qc
        >>> queue = qc.solve_queue(qc.Exponential(rate=1), qc.Exponential(rate=2))
        >>> round(queue.response_quantile(0.5), 3)
        0.693
        """
        return float(self.response_time.quantile(check.quantile_level(p)))

    @within_memory
    def departure_moment(self, k: int) -> float:
        """Give a moment of the time between two departures.

        Parameters
        ----------
        k : int
            The order, from 0 to 20.

        Returns
        -------
        float
            E[X^k].

        Examples
        --------
        >>> import qcore as qc
        >>> queue = qc.solve_queue(qc.Exponential(rate=1), qc.Exponential(rate=2))
        >>> round(queue.departure_moment(2), 9)
        2.0
        """
        k = _order(k)
        return _rescaled(self.gap_moment(k, losses=False) if k > 1 else 1.0, self.throughput, k)

    @cached_property
    @within_memory
    def departure_scv(self) -> float:
        """The SCV of the time between two departures."""
        return max(self.gap_moment(2, losses=False) - 1, 0.0)

    @within_memory
    def loss_moment(self, k: int) -> float:
        """Give a moment of the time between two refused arrivals.

        Parameters
        ----------
        k : int
            The order, from 0 to 20.

        Returns
        -------
        float
            E[X^k]. It is infinite if nothing is refused.

        Examples
        --------
        >>> import qcore as qc
        >>> queue = qc.solve_queue(qc.Exponential(1), qc.Exponential(1), capacity=3)
        >>> round(queue.loss_moment(1), 9)
        4.0
        """
        k, rate = _order(k), self.arrival_rate * self.loss_probability
        if not rate:
            return math.inf if k else 1.0
        return _rescaled(self.gap_moment(k, losses=True) if k > 1 else 1.0, rate, k)

    def to_dict(self) -> dict[str, float]:
        """Give the measures by name.

        Returns
        -------
        dict of str to float
            The eight usual measures, with ``down_share`` if servers fail and
            ``abandon_probability`` if jobs have a patience.

        Examples
        --------
        >>> import qcore as qc
        >>> queue = qc.solve_queue(qc.Exponential(rate=1), qc.Exponential(rate=2))
        >>> round(queue.to_dict()["mean_wait"], 9)
        0.5
        """
        keys: tuple[str, ...] = (*MEASURES, "down_share") if self.failures else MEASURES
        keys += ("abandon_probability",) if self.patience else ()
        return {key: float(getattr(self, key)) for key in keys}

    def __repr__(self) -> str:
        width = 20 if self.patience else 17
        lines = [f"{key:<{width}}{value:.6g}" for key, value in self.to_dict().items()]
        return "\n".join([*lines, *(f"warning: {note}" for note in self.warnings)])
