"""The steady state of a station's chain, and what follows from it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from qcore import _checks as check
from qcore._checks import Array
from qcore._kernels import station as kernel
from qcore._kernels.servers import Servers
from qcore.errors import ConvergenceError, UnstableError, UnsupportedError
from qcore.queues.delays import Delay, FiniteBacklog, MatrixExponentialTime, TimeInQueue
from qcore.queues.description import StationChain

MAX_STATES = 50_000_000
# From this many states on, it pays to see first whether the capacity is ever reached.
LONG_CHAIN = 4_000_000
# Without a capacity, the distribution of the number of jobs ends where this much is left.
NEGLIGIBLE = 1e-16


def run_kernel(
    D0: Array,
    D1: Array,
    servers: Servers,
    capacity: int | None,
    departures: int = 0,
    losses: int = 0,
    by_level: Array | None = None,
) -> tuple[Any, ...]:
    """What the station kernel gives, with its failures as errors."""
    answer = kernel.solve(D0, D1, servers, capacity or 0, departures, losses, by_level)
    if not isinstance(answer, str):
        return answer
    if answer == "unstable":
        raise UnstableError("the load is too close to 1 for a queue without a capacity")
    if answer == "singular":
        raise UnsupportedError(
            "the queue's chain has no single steady state that floating-point numbers can hold"
        )
    raise ConvergenceError("the reduction for the queue's matrix R did not converge")


def solve_chain(station: StationChain) -> tuple["Chain", tuple[float, ...], int]:
    """The steady state, the sums that ``station_measures`` takes, and the number of iterations."""
    D0, D1, servers, by_level = station.compiled()
    sums, _, _, pi, mass, R, steps = run_kernel(D0, D1, servers, station.capacity, 0, 0, by_level)
    chain = Chain(
        station.arrivals,
        station.service,
        station.capacity,
        station.servers,
        station.built_states,
        station.speeds,
        station.abandonment,
        pi=pi,
        mass=mass,
        R=R,
    )
    return chain, sums, steps


@dataclass(eq=False, kw_only=True)
class Chain(StationChain):
    """A station's chain with its steady state.

    ``pi`` holds the levels one after the other and ``mass`` their totals, up to the ``capacity``.
    Without one they end at ``last_distinct_level``, and each later level is the one before times
    ``R``.
    """

    pi: Array
    mass: Array
    R: Array | None

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "speeds" in state:
            return
        # Release 1.0 ordered a level's states by arrival phase first.
        self.__dict__.pop("G", None)
        self.speeds = self.abandonment = ()
        phases = self.arrivals.phases
        *lower, upper = np.split(self.pi, self._offsets[1:])
        turned = np.arange(self.order(self.servers)).reshape(phases, -1).T.ravel()
        upper = upper.reshape(-1, len(turned))[:, turned].ravel()
        self.pi = np.concatenate([*(row.reshape(phases, -1).T.ravel() for row in lower), upper])
        if self.R is not None:
            self.R = self.R[np.ix_(turned, turned)]

    @cached_property
    def G(self) -> Array:
        """The phase at the first step down, from a repeating level with no capacity."""
        n = self.last_distinct_level + 1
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
        if self.R is None or n < len(self.mass):
            return self.upper_levels[n - self.servers]
        return self.upper_levels[-1] @ np.linalg.matrix_power(self.R, n + 1 - len(self.mass))

    def likely_levels(self) -> list[int]:
        """The levels with an idle server that are not far too rare to count."""
        weights = np.abs(self.mass[: self.servers])
        return np.flatnonzero(weights >= 1e-40 * weights.max()).tolist()

    def tail(self, n: int) -> Array:
        """The sum of the levels from n ≥ ``servers`` on."""
        if self.R is None:
            return self.upper_levels[n - self.servers :].sum(axis=0)
        geometric = self.level(max(n, len(self.mass) - 1))
        before = self.upper_levels[n - self.servers : -1].sum(axis=0)
        return before + scipy.linalg.solve(np.eye(len(self.R)) - self.R.T, geometric)

    def busy_levels(self) -> Array:
        """The levels from ``servers`` on, one a row, until what is left is negligible."""
        if self.R is None:
            return self.upper_levels
        count = max(len(self.jobs_distribution()) - len(self.mass), 1)
        if count * len(self.R) > MAX_STATES:
            raise UnsupportedError(f"the queue ranges over more than {MAX_STATES:,} states")
        later, _ = _powers(self.upper_levels[-1], self.R, count.bit_length())
        return np.vstack([self.upper_levels[:-1], later[: count + 1]])

    def jobs_distribution(self) -> Array:
        if self.R is None:
            return _distribution(self.mass)
        start, power = self.upper_levels[-1], self.R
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
        last = self.last_distinct_level
        top = self.capacity or last + 1
        imbalance = flow = 0.0
        for n in sorted({*self.likely_levels(), *range(self.servers, last + 1), top}):
            local = self.local(n)
            balance = self.level(n) @ local
            if n:
                balance += self.level(n - 1) @ self.up(n - 1)
            if n != self.capacity:
                balance += self.level(n + 1) @ self.down(n + 1)
            imbalance += np.abs(balance).sum()
            flow += np.abs(self.level(n) * np.diag(local)).sum()
        if len(rows := self.upper_levels[last - self.servers :]) > 2:
            up, local, down = self.up(last + 1), self.local(last + 1), self.down(last + 1)
            for part in np.array_split(np.arange(1, len(rows) - 1), 1 + rows.size // 10**6):
                balance = rows[part - 1] @ up + rows[part] @ local + rows[part + 1] @ down
                imbalance += np.abs(balance).sum()
                flow += np.abs(rows[part] * np.diag(local)).sum()
        return float(imbalance / flow)

    def gap_moment(self, k: int, *, losses: bool) -> float:
        """E[X^k] / E[X]^k for the gaps X between departures or losses; infinite without any."""
        if not losses:
            self._require_plain("the gaps between departures")
        D0, D1, servers, by_level = self.compiled()
        departures, refusals = (0, k) if losses else (k, 0)
        answer = run_kernel(D0, D1, servers, self.capacity, departures, refusals, by_level)
        return moments[-1] if (moments := answer[1 + losses]) else math.inf

    def _require_plain(self, what: str) -> None:
        if self.level_dependent:
            raise UnsupportedError(f"{what} are not available with speeds or abandonment")

    def time_in_queue(self, *, with_service: bool) -> Delay:
        """What the jobs that the station accepts go through."""
        self._require_plain("the distributions of times")
        states, c = self.states, self.servers
        arriving = self.arrivals.D1.sum(axis=1)
        unhindered = np.zeros(states.service.phases)
        for n in self.likely_levels():
            unhindered += (
                self.level(n).reshape(-1, len(arriving)) @ arriving @ states.first_phase(n)
            )
        if self.R is None:
            rows = self.upper_levels[:-1] @ np.kron(np.eye(states.sizes[-1]), arriving[:, None])
            accepted = unhindered.sum() + rows.sum()
            backlog = FiniteBacklog(rows / accepted)
            return TimeInQueue(states, unhindered / accepted, backlog, with_service)
        # This T commutes with R, so e^(T t) sums R^k times the chance of k completions by time t
        # (Horváth, Van Houdt and Telek 2014).
        T = np.kron(states.silent(c), np.eye(len(arriving))) + self.R @ self.down(c + 1)
        handover = np.kron(states.finish(c) @ states.first_phase(c - 1), arriving[:, None])
        start, handover = self.upper_levels[0], handover / self.arrivals.rate
        closing = np.linalg.solve(-T, handover.sum(axis=1))
        if not with_service:
            delayed = min(max(float(start @ closing), 0.0), 1.0)
            return MatrixExponentialTime(start, T, closing, delayed)
        generator = scipy.linalg.block_diag(T, states.service.D0)
        generator[: len(T), len(T) :] = handover
        start = np.append(start, unhindered / self.arrivals.rate)
        return MatrixExponentialTime(start, generator, np.append(closing, np.ones(len(unhindered))))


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
