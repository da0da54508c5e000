"""Single servers without a capacity whose jobs wait as those of a harder queue do.

A few states resolve times down to about a tenth of their mean. These queues need no more.
"""

from typing import Any

import numpy as np

from qcore.errors import ModelError
from qcore.fit.smooth_laws import shortened
from qcore.fit.stand_in import compact_stand_in, is_smooth
from qcore.processes import MAP, MEP, Gamma, Process
from qcore.processes.laws import MIN_SCV, GammaFormulas

# The most phases of the arrivals at one server of several, and the states of a smooth gap there.
_MOST_PHASES, _GAP_STATES = 60, 5
# The most skewness of a sum of gaps that is taken for a gamma law.
_MOST_SKEWNESS = 1.0


def with_same_waits(
    arrivals: Process, service: Process, servers: int, states: int
) -> tuple[Process, Process] | None:
    """The arrivals and the service of such a queue, if there is one."""
    if arrivals.has_batches or not (
        is_smooth(service, 1) and (servers > 1 or is_smooth(arrivals, 1))
    ):
        return None
    if servers == 1:
        # A wait depends only on the differences between services and gaps.
        return shortened(arrivals, service, states)
    # Constant services end in the order of their starts, so the servers take the jobs in turn.
    turns = None if service.scv else _every(servers, arrivals)
    if turns is None:
        return None
    return shortened(turns, service, states) or (turns, service)


def _every(count: int, arrivals: Process) -> Process | None:
    """The process of every ``count``-th arrival."""
    if not isinstance(arrivals, GammaFormulas):
        gaps = compact_stand_in(arrivals, _GAP_STATES)[0]
        if count * gaps.phases <= _MOST_PHASES:
            D0 = np.kron(np.eye(count), gaps.D0) + np.kron(np.eye(count, k=1), gaps.D1)
            D1: Any = np.kron(np.eye(count, k=1 - count), gaps.D1)
            turns = (MAP if isinstance(gaps, MAP) else MEP).unchecked(D0, D1)
            try:
                return turns if turns.rate > 0 else None
            except ModelError:  # the arrivals repeat in step with the turns, so the servers differ
                return None
        if not (arrivals.is_renewal and arrivals.skewness**2 < count * _MOST_SKEWNESS**2):
            return None
    return Gamma(mean=count * arrivals.mean, scv=max(arrivals.scv / count, MIN_SCV))
