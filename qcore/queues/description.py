"""The description of a station's Markov chain. Solving it is the job of ``chain.py``."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qcore._checks import Array
from qcore._kernels.servers import Servers
from qcore.processes.markovian import MatrixProcess, kronecker_sum
from qcore.queues.servers import ServerStates, compiled_servers, server_states


class Exit(enum.Enum):
    """The ways in which a job is done with a station."""

    SERVED = "served"
    REFUSED = "refused"
    ABANDONED = "abandoned"


@dataclass(eq=False)
class StationChain:
    """A level is the number of jobs. Its states go by the servers' state, then by arrival phase.

    ``built_states`` replaces the exact states of the servers. With n jobs, service runs at
    ``speeds[n - 1]`` times its pace. With k jobs waiting, one of them gives up at the rate
    ``abandonment[k - 1]``. The last value of each holds beyond.
    """

    arrivals: MatrixProcess
    service: MatrixProcess
    capacity: int | None
    servers: int
    built_states: ServerStates | None = field(default=None, repr=False)
    speeds: Sequence[float] = ()
    abandonment: Sequence[float] = ()

    @cached_property
    def states(self) -> ServerStates:
        return self.built_states or server_states(self.service, self.servers)

    @property
    def level_dependent(self) -> bool:
        """Whether rates depend on more than the number of busy servers."""
        return len(self.speeds) > 0 or len(self.abandonment) > 0

    @property
    def last_distinct_level(self) -> int:
        """The levels above this one have the same blocks, but for refusals at the capacity."""
        last = max(len(self.speeds), self.servers + len(self.abandonment))
        return min(last, self.capacity or last)

    def speed(self, n: int) -> float:
        return _held(self.speeds, n, 1.0)

    def abandonment_rate(self, n: int) -> float:
        return _held(self.abandonment, n - self.servers, 0.0)

    def order(self, n: int) -> int:
        return self.arrivals.phases * int(self.states.sizes[min(n, self.servers)])

    def leaving(self, n: int, way: Exit) -> Array:
        """The moves of one exit from level n. Refusals stay there, and the others go one down."""
        if way is Exit.REFUSED:
            return self.up(n) * (n == self.capacity)
        if way is Exit.ABANDONED:
            return self.abandonment_rate(n) * np.eye(self.order(n), self.order(n - 1))
        ends = self.states.finish(n) if n <= self.servers else self.states.restart
        return _kron(self.speed(n) * ends, np.eye(self.arrivals.phases))

    def down(self, n: int) -> Array:
        """The moves from level n ≥ 1 to the one below."""
        served = self.leaving(n, Exit.SERVED)
        return served + self.leaving(n, Exit.ABANDONED) if self.abandonment_rate(n) else served

    def local(self, n: int) -> Array:
        """The moves within level n; in a full queue they include the refused arrivals."""
        hidden = self.arrivals.D0 + self.arrivals.D1 if n == self.capacity else self.arrivals.D0
        silent = self.speed(n) * self.states.silent(min(n, self.servers))
        if rate := self.abandonment_rate(n):
            silent -= rate * np.eye(len(silent))
        return kronecker_sum(silent, hidden)

    def up(self, n: int) -> Array:
        """The arrivals at level n; at the capacity, those that are refused."""
        starts = self.states.start(n) if n < self.servers else np.eye(self.states.sizes[-1])
        return _kron(starts, self.arrivals.D1)

    def compiled(self) -> tuple[Array, Array, Servers, Array | None]:
        """D0, D1, the servers, and any speeds and rates of abandonment, as kernels read them."""
        built, by_level = self.built_states, None
        servers = built.compiled() if built else compiled_servers(self.service, self.servers)
        if self.level_dependent:
            by_level = np.zeros((2, self.last_distinct_level + 1))
            by_level[0] = 1
            for row, values, first in zip(
                by_level, (self.speeds, self.abandonment), (1, self.servers + 1), strict=True
            ):
                if len(values):
                    row[first:] = values[-1]
                    row[first : first + len(values)] = values[: max(len(row) - first, 0)]
        D0, D1 = np.ascontiguousarray(self.arrivals.D0), np.ascontiguousarray(self.arrivals.D1)
        return D0, D1, servers, by_level


def _held(values: Sequence[float], k: int, default: float) -> float:
    """The k-th value, counted from 1, or the last if there are fewer."""
    return float(values[min(k, len(values)) - 1]) if k > 0 and len(values) else default


def _kron(a: Array, b: Array) -> Array:
    # Several times faster than np.kron on small blocks.
    return (a[:, None, :, None] * b[:, None, :]).reshape(len(a) * len(b), -1)
