"""The streams that leave a station with rules.

They are those of a plain queue with the same servers and paces, and with a capacity at which it
loses as many jobs. The kernel of ``multiscale`` describes that queue, and follows it downstream.
"""

import math
from dataclasses import dataclass

import numpy as np

from qcore._checks import Array
from qcore._kernels import multiscale
from qcore._kernels.multiscale import MOST_SERVERS, Inflow, LinearisedNetwork, Stream
from qcore._kernels.servers import Servers
from qcore.analysis.balancers.counting import as_process
from qcore.errors import ConvergenceError
from qcore.processes.markovian import MatrixProcess
from qcore.queues.chain import run_kernel
from qcore.queues.levels import at_speeds
from qcore.queues.servers import ServerStates

# The queue has at most so many waiting places, and is mixed from two with fewer than the second.
_MOST_PLACES, _FEW_PLACES = 3000, 6
Outflow = tuple[float, float, Stream | None, Stream | None]
"""The rates that are served and that are not, and their streams."""


def fitted_process(inflow: Inflow) -> MatrixProcess:
    if inflow.process is not None:
        return inflow.process
    flat = inflow.matrices()
    return as_process(*flat.reshape(2, math.isqrt(len(flat) // 2), -1))


@dataclass
class PlainQueue:
    """``paces`` are for 1, 2, … jobs, and the last holds beyond."""

    states: ServerStates
    paces: Array | None

    def _servers(self, capacity: int) -> Servers:
        if self.paces is None:
            return self.states.compiled()
        paces = self.paces[: min(capacity, MOST_SERVERS)]
        missing = np.full(max(self.states.servers - len(paces), 0), paces[-1])
        return at_speeds(self.states, np.append(paces, missing)).compiled()

    def capacity_for(self, arrivals: MatrixProcess, gone: float, top: int) -> float:
        """Where it loses the share ``gone``, between two whole numbers; at most ``top``."""
        least = self.states.servers
        top = max(min(top, least + _MOST_PLACES), least)
        if gone < 1e-5 or top == least:
            return top
        D0, D1 = np.ascontiguousarray(arrivals.D0), np.ascontiguousarray(arrivals.D1)

        def excess(capacity: int) -> float:
            refused, served, *_ = run_kernel(D0, D1, self._servers(capacity), capacity)[0]
            return math.log(max(refused / (refused + served), 1e-12) / gone)

        low, above, high = least, 0.0, least
        while (below := excess(high)) > 0:
            if high == top:
                return top
            low, above, high = high, below, min(least + 3 * (high - least) + 1, top)
        if high - low > 1:
            middle = (low + high) // 2
            if (value := excess(middle)) > 0:
                low, above = middle, value
            else:
                high, below = middle, value
        return low + (high - low) * above / (above - below) if above else low

    def respond(
        self,
        network: LinearisedNetwork,
        inflow: Inflow,
        capacity: float,
        loop: float,
        rates: tuple[float, float],
    ) -> Outflow:
        """With the ``rates`` that the true station does not serve, and that it does."""
        capacity = max(capacity, self.states.servers)
        levels, share = math.floor(capacity), capacity % 1
        if levels - self.states.servers >= _FEW_PLACES:
            levels, share = round(capacity), 0.0
        sizes = range(levels, levels + 1 + bool(share))
        answers = [network.respond(inflow, self._servers(k), k, loop, *rates) for k in sizes]
        if answers[0] is None or answers[-1] is None:
            raise ConvergenceError("its chain is beyond the reach of floating-point numbers")
        if not share:
            return answers[0][1:]
        pairs = zip(answers[0][3:], answers[1][3:], strict=True)  # type: ignore[index]
        served, unserved = (a and b and _mixed(a, b, share, network.size) for a, b in pairs)
        return answers[0][1], answers[0][2], served, unserved


def profile_of(stream: Stream, size: int) -> Array:
    return np.append(*multiscale.cumulants(stream, size))


def _mixed(first: Stream, second: Stream, share: float, size: int) -> Stream:
    profile = (1 - share) * profile_of(first, size) + share * profile_of(second, size)
    return multiscale.profiled(first.rate, profile, size)
