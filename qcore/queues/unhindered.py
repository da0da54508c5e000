"""A station whose arrivals are so evenly spaced that no job ever waits."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.processes import Deterministic, Pareto, Process, Trace, Uniform
from qcore.queues.infinite import DelayResult, delay_measures

# Times that are equal but for rounding count as equal.
TIE = 1 + 1e-12


def time_range(law: Process) -> tuple[float, float]:
    """The shortest and the longest time that can occur."""
    if isinstance(law, Deterministic):
        return law.value, law.value
    if isinstance(law, Uniform):
        return law.low, law.high
    if isinstance(law, Trace):
        return float(law.values.min()), float(law.values.max())
    return law.scale if isinstance(law, Pareto) else 0.0, math.inf


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class UnhinderedResult(DelayResult):
    """The number of jobs is always one of the two whole numbers next to its mean."""

    @cached_property
    def jobs_distribution(self) -> Array:
        length = self.capacity or math.ceil(self.mean_jobs)
        return check.frozen(np.maximum(1 - np.abs(np.arange(length + 1) - self.mean_jobs), 0))

    def gap_moment(self, k: int, *, losses: bool) -> float:
        if losses:
            return math.inf
        # A gap between departures is one between arrivals, plus a service, less the one before.
        gap, service = self.arrivals.scaled(mean=1.0), self.service
        service = service.scaled(mean=service.mean * self.arrival_rate)
        if not service.scv:
            return gap.moment(k)
        return sum(
            math.comb(k, i) * math.comb(k - i, j) * (-1) ** j
            * service.moment(i) * service.moment(j) * gap.moment(k - i - j)
            for i in range(k + 1)
            for j in range(k - i + 1)
        )  # fmt: skip


def solve_unhindered(
    arrivals: Process, service: Process, capacity: int | None, servers: float
) -> UnhinderedResult | None:
    """The result, if each job ends before the next arrives, or constants leave a server free."""
    places = 1 if arrivals.scv or service.scv else min(servers, capacity or math.inf)
    if time_range(service)[1] > TIE * places * time_range(arrivals)[0]:
        return None
    part = arrivals.rate * service.mean % 1
    measures: Any = delay_measures(arrivals.rate, service.mean, servers, part * (1 - part))
    return UnhinderedResult(
        arrivals=arrivals,
        service=service,
        capacity=capacity,
        servers=servers,
        _given_service=service,
        **measures,
    )
