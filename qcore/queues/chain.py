"""A station's Markov chain, solved. Its level is the number of jobs."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from qcore import _checks as check
from qcore._checks import Array
from qcore._kernels import station
from qcore.errors import ConvergenceError, UnstableError, UnsupportedError
from qcore.processes.markovian import MatrixProcess, kronecker_sum
from qcore.queues.servers import ServerStates, server_states

MAX_STATES = 50_000_000
# Without a capacity, the distribution of the number of jobs ends where this much is left.
NEGLIGIBLE = 1e-16


def run_kernel(
    D0: Array,
    D1: Array,
    servers: station.Servers,
    capacity: int | None,
    departures: int = 0,
    losses: int = 0,
) -> tuple[Any, ...]:
    """What ``station.solve`` gives, with its failures as errors."""
    answer = station.solve(D0, D1, servers, capacity or 0, departures, losses)
    if not isinstance(answer, str):
        return answer
    if answer == "unstable":
        raise UnstableError("the load is too close to 1 for a queue without a capacity")
    if answer == "singular":
        raise UnsupportedError(
            "the queue's chain has no single steady state that floating-point numbers can hold"
        )
    raise ConvergenceError("the reduction for the queue's matrix R did not converge")


@dataclass(frozen=True, eq=False)
class Chain:
    """The blocks and the steady state. States are ordered by arrival phase, then by the servers.

    ``pi`` holds the levels one after the other and ``mass`` their totals, up to the ``capacity``.
    Without one they end at level ``servers``, and each later level is the one before times ``R``.
    """

    arrivals: MatrixProcess
    service: MatrixProcess
    capacity: int | None
    servers: int
    pi: Array
    mass: Array
    R: Array | None
    built_states: ServerStates | None = field(default=None, repr=False)

    @cached_property
    def states(self) -> ServerStates:
        return self.built_states or server_states(self.service, self.servers)

    def order(self, n: int) -> int:
        return self.arrivals.phases * int(self.states.sizes[min(n, self.servers)])

    def down(self, n: int) -> Array:
        """The departures from level n ≥ 1."""
        ends = self.states.finish(n) if n <= self.servers else self.states.restart
        return _kron(np.eye(self.arrivals.phases), ends)

    def local(self, n: int) -> Array:
        """The moves within level n; in a full queue they include the refused arrivals."""
        hidden = self.arrivals.D0 + self.arrivals.D1 if n == self.capacity else self.arrivals.D0
        return kronecker_sum(hidden, self.states.silent(min(n, self.servers)))

    def up(self, n: int) -> Array:
        """The arrivals at level n; at the capacity, those that are refused."""
        starts = self.states.start(n) if n < self.servers else np.eye(self.states.sizes[-1])
        return _kron(self.arrivals.D1, starts)

    @cached_property
    def G(self) -> Array:
        """The phase at the first step down, from a level above ``servers`` with no capacity."""
        n = self.servers + 1
        return scipy.linalg.solve(-self.local(n) - self._rate_matrix @ self.down(n), self.down(n))

    @property
    def _rate_matrix(self) -> Array:
        if self.R is None:
            raise UnsupportedError("only a queue without a capacity has the matrices G and R")
        return self.R

    @cached_property
    def _offsets(self) -> Any:
        return self.arrivals.phases * np.append(0, np.cumsum(self.states.sizes[:-1]))

    @property
    def upper_levels(self) -> Array:
        """The levels of ``pi`` in which every server is busy, one a row."""
        return self.pi[self._offsets[-1] :].reshape(-1, self.order(self.servers))

    def level(self, n: int) -> Array:
        """The probabilities of the states with n jobs."""
        if n < self.servers:
            return self.pi[self._offsets[n] : self._offsets[n + 1]]
        if self.R is None:
            return self.upper_levels[n - self.servers]
        return self.upper_levels[0] @ np.linalg.matrix_power(self.R, n - self.servers)

    def likely_levels(self) -> list[int]:
        """The levels with an idle server that are not far too rare to count."""
        weights = np.abs(self.mass[: self.servers])
        return np.flatnonzero(weights >= 1e-40 * weights.max()).tolist()

    def tail(self, n: int) -> Array:
        """The sum of the levels from n ≥ ``servers`` on."""
        if self.R is None:
            return self.upper_levels[n - self.servers :].sum(axis=0)
        return scipy.linalg.solve(np.eye(len(self.R)) - self.R.T, self.level(n))

    def jobs_distribution(self) -> Array:
        if self.R is None:
            return _distribution(self.mass)
        start, power = self.upper_levels[0], self.R
        left = np.linalg.solve(np.eye(len(power)) - power, np.ones(len(power)))
        doublings = 0
        while abs(start @ power @ left) > NEGLIGIBLE:
            power, doublings = power @ power, doublings + 1
            if 2**doublings > MAX_STATES:
                raise UnsupportedError(
                    f"the distribution of the number of jobs has over {MAX_STATES:,} entries"
                )
        # Level i + j 2^h is (start R^(j 2^h)) (R^i 1).
        columns, stride = _powers(self.R.sum(axis=1), self.R.T, doublings // 2)
        rows, _ = _powers(start, stride.T, doublings - doublings // 2)
        later = (rows @ columns.T).ravel()
        kept = np.count_nonzero(np.cumsum(np.abs(later[::-1])) > NEGLIGIBLE)
        return _distribution(np.append(self.mass, later[:kept]))

    def residual(self) -> float:
        """The imbalance of the flows between states, over the sum of all flows."""
        c, top = self.servers, self.capacity or self.servers + 1
        imbalance = flow = 0.0
        for n in sorted({*self.likely_levels(), c, top}):
            local = self.local(n)
            balance = self.level(n) @ local
            if n:
                balance += self.level(n - 1) @ self.up(n - 1)
            if n != self.capacity:
                balance += self.level(n + 1) @ self.down(n + 1)
            imbalance += np.abs(balance).sum()
            flow += np.abs(self.level(n) * np.diag(local)).sum()
        if len(rows := self.upper_levels) > 2:
            up, local, down = self.up(c + 1), self.local(c + 1), self.down(c + 1)
            for part in np.array_split(np.arange(1, len(rows) - 1), 1 + rows.size // 10**6):
                balance = rows[part - 1] @ up + rows[part] @ local + rows[part + 1] @ down
                imbalance += np.abs(balance).sum()
                flow += np.abs(rows[part] * np.diag(local)).sum()
        return float(imbalance / flow)

    def gap_moment(self, k: int, *, losses: bool) -> float:
        """E[X^k] / E[X]^k for the gaps X between departures or losses; infinite without any."""
        D0, D1 = np.ascontiguousarray(self.arrivals.D0), np.ascontiguousarray(self.arrivals.D1)
        counts = (0, k) if losses else (k, 0)
        moments = run_kernel(D0, D1, self.states.compiled(), self.capacity, *counts)[1 + losses]
        return moments[-1] if moments else math.inf


def _kron(a: Array, b: Array) -> Array:
    return np.asarray(np.kron(a, b), dtype=np.float64)


def _distribution(mass: Array) -> Array:
    """Probabilities from the levels' totals, which swing below 0 in some signed chains."""
    if mass.min() < -1e-12:
        from scipy.optimize import isotonic_regression

        below = np.clip(isotonic_regression(np.cumsum(mass)).x, 0, 1)
        return check.frozen(np.diff(below[:-1], prepend=0, append=1))
    return check.frozen(np.maximum(mass, 0))


def _powers(row: Array, matrix: Array, doublings: int) -> tuple[Array, Array]:
    """The rows ``row @ matrix**k`` for k below 2**doublings, and the next power."""
    rows = row[None]
    for _ in range(doublings):
        rows, matrix = np.vstack([rows, rows @ matrix]), matrix @ matrix
    return rows, matrix
