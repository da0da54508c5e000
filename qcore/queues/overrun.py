"""A station with constant gaps and constant service that is offered more than it can take.

It starts empty, and a job that ends just as another arrives makes room for that one.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore.processes import Deterministic, Process, Trace
from qcore.queues.delays import Delay
from qcore.queues.measures import MEASURES, station_measures
from qcore.queues.unhindered import TIE, UnhinderedResult

# A pattern that repeats after more services than this counts as never repeating.
_LONGEST_PATTERN = 1000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OverrunResult(UnhinderedResult):
    """``waits`` are the possible waits, which are all as likely; ``cycle`` is that of a server."""

    waits: Array
    cycle: float

    @cached_property
    def waiting_time(self) -> Delay:
        return Trace(self.waits) if self.waits.any() else super().waiting_time

    @cached_property
    def response_time(self) -> Delay:
        return Trace(self.waits + self.service.mean)

    def gap_moment(self, k: int, *, losses: bool) -> float:
        # In each cycle the servers take consecutive arrivals, and the others are refused.
        taken, offered = round(self.cycle * self.throughput), self.cycle * self.arrival_rate
        if not losses:
            return ((taken - 1) + (offered - taken + 1) ** k) / taken * (taken / offered) ** k
        refused = offered - taken
        if refused < 1:
            return 1.0
        return ((refused - 1) + (taken + 1) ** k) / refused * (refused / offered) ** k


def solve_overrun(arrivals: Process, service: Process, capacity: int, servers: float) -> Any:
    gap, time, count = arrivals.mean, service.mean, int(min(servers, capacity))
    cycle, waits = time, np.zeros(1)
    if capacity == count:
        cycle = math.ceil(time / gap / TIE) * gap
    else:
        # A place stays free until the next arrival, for a share of a gap.
        ratio = Fraction(time / gap).limit_denominator(_LONGEST_PATTERN)
        shares = np.arange(ratio.denominator) / ratio.denominator
        if abs(float(ratio) * gap - time) > (TIE - 1) * time:
            shares = (np.arange(_LONGEST_PATTERN) + 0.5) / _LONGEST_PATTERN
        # The job then waits for as many completions as there are waiting places.
        rounds, rest = divmod(capacity - count, count)
        waits = rounds * time + rest * gap - shares * gap
        if rest:
            turns = np.arange(min(count, _LONGEST_PATTERN)) + 0.5
            longer = turns / len(turns) < rest / count
            waits = (waits + longer[:, None] * (time - count * gap)).ravel()
    served = count / cycle
    busy, waiting = served * time, served * float(waits.mean())
    part = (busy + waiting) % 1
    sums = 1 / gap - served, served, busy, waiting, part * (1 - part)
    measures: Any = dict(
        zip(MEASURES, station_measures(1 / gap, time, servers, *sums), strict=True)
    )
    return OverrunResult(
        arrivals=arrivals,
        service=service,
        capacity=capacity,
        servers=servers,
        _given_service=Deterministic(time),
        waits=waits,
        cycle=cycle,
        **measures,
    )
