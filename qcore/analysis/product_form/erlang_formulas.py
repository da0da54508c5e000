"""The M/M/c queue in closed form."""

import math
from typing import TypeVar

from qcore._checks import Array

Values = TypeVar("Values", float, Array)


def delay_probability(servers: float, work: float) -> float:
    """Erlang's C formula, where ``work`` is the arrival rate times the mean service time."""
    if servers == 1:
        return work
    if servers == math.inf:
        return 0.0
    # The recursion for 1 / B forgets its start, so it can begin some deviations below the mean.
    inverse = 1.0
    for n in range(max(int(work - 12 * math.sqrt(work)), 0) + 1, int(servers) + 1):
        inverse = 1 + inverse * n / work
        if inverse > 1e300:
            return 0.0
    return servers / (inverse * (servers - work) + work)


def jobs_moments(servers: float, work: float) -> tuple[float, float]:
    """The mean number of jobs that wait, and the variance of the number in the station."""
    return moments_given_delay(delay_probability(servers, work), work, work / servers)


def moments_given_delay(delayed: Values, work: Values, load: Values) -> tuple[Values, Values]:
    waiting = delayed * load / (1 - load)
    return waiting, work * (1 + delayed) + waiting * ((1 + load) / (1 - load) - waiting)
