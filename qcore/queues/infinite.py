"""A station with a server for every job."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from qcore._checks import Array
from qcore.errors import QcoreWarning
from qcore.fit.stand_in import matrix_form, stand_in
from qcore.processes import MAP, Deterministic, Exponential, PhaseType, Process, Trace
from qcore.processes.markovian import MatrixProcess
from qcore.processes.signed import original
from qcore.queues.delays import Delay
from qcore.queues.many_servers import MAX_EXACT_WORK
from qcore.queues.markovian import solve_markovian
from qcore.queues.measures import MEASURES, station_measures
from qcore.queues.result import QueueResult


class _NoWait:
    def moment(self, k: int) -> float:
        return 0.0 if k else 1.0

    def cdf(self, x: float, /) -> float:
        return 1.0 if x >= 0 else 0.0

    def quantile(self, p: float) -> float:
        return 0.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DelayResult(QueueResult):
    """No job waits. The means need no chain; the rest comes from one with enough servers."""

    _given_service: Process
    _work: float = MAX_EXACT_WORK

    @cached_property
    def _enough_servers(self) -> QueueResult:
        arrivals, service = true_chain(self.arrivals), self.service
        if arrivals.phases > 1:
            service = true_chain(service, service=True)
        if arrivals.phases == 1 or not isinstance(service, MatrixProcess):
            # Poisson arrivals make the number of jobs, and the departures, Poisson.
            service = Exponential(mean=service.mean)
        margin = 10 * math.sqrt(self.var_jobs) + 20
        for _ in range(6):
            servers = math.ceil(self.mean_jobs + margin)
            result = solve_markovian(arrivals, service, servers, servers, (), self._work)
            if result.loss_probability < 1e-14:
                break
            margin *= 2
        return result

    @cached_property
    def residual(self) -> float:
        return 0.0

    @cached_property
    def jobs_distribution(self) -> Array:
        for note in self._enough_servers.warnings:
            warnings.warn(f"for this distribution, {note}", QcoreWarning, stacklevel=3)
        return self._enough_servers.jobs_distribution

    @cached_property
    def waiting_time(self) -> Delay:
        return _NoWait()

    @cached_property
    def response_time(self) -> Delay:
        return self._given_service

    def gap_moment(self, k: int, *, losses: bool) -> float:
        if losses:
            return math.inf
        if isinstance(self._given_service, Deterministic) or _is_poisson(self.arrivals):
            return self.arrivals.moment(k) * self.arrival_rate**k
        return self._enough_servers.gap_moment(k, losses=False)


def true_chain(process: Process, *, service: bool = False) -> MatrixProcess:
    """The Markovian stand-in of the process, or of the law that a signed one stands for."""
    return stand_in(original(process), service=service)[0]


def _is_poisson(arrivals: Process) -> bool:
    return isinstance(arrivals, MatrixProcess) and arrivals.phases == 1


def _is_correlated(service: Process) -> bool:
    return isinstance(service, MAP) and not isinstance(service, PhaseType) and service.phases > 1


def never_fills(arrivals: MatrixProcess, service: Process, places: float) -> bool:
    """Whether the chance that this many servers are all busy is too small for a float."""
    if places == math.inf:
        return True
    if places < 200 or not isinstance(arrivals, MAP) or _is_correlated(service):
        return False
    # There are fewer jobs than with Poisson arrivals at the top rate; then Chernoff's bound.
    most = float(arrivals.D1.sum(axis=1).max()) * service.mean
    return most < places and places * (math.log(places / most) - 1) + most > 750


def _excess_variance(arrivals: MatrixProcess, service: MatrixProcess) -> float:
    """Var[N] − E[N] = 2 ∫∫ c(u) S(x) S(x + u) dx du.

    c is the covariance density of the arrivals, and S the survival function of the service.
    """
    left, generator, right = arrivals.count_terms
    unit, T = service.mean, service.D0 * service.mean
    overlap = scipy.linalg.solve_continuous_lyapunov(T.T, -np.outer(service.alpha, service.alpha))
    joint = scipy.linalg.solve_sylvester(generator * unit, T.T, -np.outer(right, np.ones(len(T))))
    return 2 * unit**2 * float(left @ joint @ overlap.sum(axis=0))


def delay_measures(
    rate: float, mean_service: float, servers: float, variance: float
) -> dict[str, Any]:
    busy = rate * mean_service
    values = station_measures(rate, mean_service, servers, 0.0, rate, busy, 0.0, variance)
    return dict(zip(MEASURES, values, strict=True))


def solve_delay(
    arrivals: MatrixProcess,
    service: Process,
    capacity: int | None,
    servers: float,
    notes: tuple[str, ...],
    work: float,
) -> QueueResult:
    rate, used = arrivals.rate, service
    variance = rate * service.mean
    if _is_correlated(service) or isinstance(service, Trace):
        notes += ("service: with a server for every job, its times are taken as independent",)
    if not _is_poisson(arrivals):
        used, note = matrix_form(service, service=True)
        if not used.is_renewal:
            used = PhaseType(used.alpha, used.D0)
        notes += (f"service: for the number of jobs, {note}",) if note else ()
        variance += _excess_variance(arrivals, used)
    return DelayResult(
        arrivals=arrivals,
        service=used,
        capacity=capacity,
        servers=servers,
        **delay_measures(rate, service.mean, servers, variance),
        warnings=notes,
        _given_service=service,
        _work=work,
    )
