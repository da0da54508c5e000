"""Waiting and response times, first come first served.

A job that finds k others waiting, and every server busy, starts after k + 1 completions. So its
wait has the transform Σ a_k P(s)^(k+1) 1, with P(s) = (sI − silent)⁻¹ restart and a_k the chances
of what it finds. Quantiles come from inverting that, and moments from putting a nilpotent matrix
in the place of s.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from qcore._checks import Array
from qcore.queues.chain import Chain
from qcore.queues.inversion import solve_tail, tail_and_density
from qcore.queues.servers import ServerStates

# The most complex numbers in one temporary array.
_CHUNK = 2_000_000


class Delay(Protocol):
    """The law of a time. Every ``Process`` is one."""

    def moment(self, k: int) -> float: ...

    def cdf(self, x: float, /) -> Any: ...

    def quantile(self, p: float) -> Any: ...


class Backlog(Protocol):
    """The rows a_k. ``total`` is their sum, and ``width`` what ``series`` holds for each P."""

    total: float
    width: int

    def series(self, P: Any, v: Any, spacing: int) -> Any:
        """Σ a_k P^k v for stacks of P and v, with a_k in every ``spacing``-th column."""


class FiniteBacklog:
    """``rows[k, j]``: an accepted job finds k others waiting and the servers in state j."""

    def __init__(self, rows: Array) -> None:
        self.total = float(rows.sum())
        weights = np.abs(rows).sum(axis=1)
        kept = np.flatnonzero(weights >= 1e-40 * weights.max(initial=0))
        self.first, last = (int(kept[0]), int(kept[-1]) + 1) if len(kept) else (0, 0)
        count, size = last - self.first, rows.shape[1]
        # In blocks of 2^doublings rows, the series is one large product and a short recursion.
        self.doublings = (count * min(size, count)).bit_length() // 2
        block = 2**self.doublings
        padded = np.zeros((max(-(-count // block), 1) * block, size))
        padded[:count] = rows[self.first : last]
        self.blocks = padded.reshape(-1, block, size)
        self.width = 2 * block + 4 * size

    def series(self, P: Any, v: Any, spacing: int) -> Any:
        columns, stride = np.linalg.matrix_power(P, self.first) @ v, P
        for _ in range(self.doublings):
            columns, stride = np.concatenate([columns, stride @ columns], axis=2), stride @ stride
        flat = columns.reshape(-1, columns.shape[2])
        # a P^k v is the trace of P^k v a, and in that order Horner's rule applies.
        total = (flat @ self.blocks[-1]).reshape(len(P), P.shape[1], -1)
        for block in self.blocks[-2::-1]:
            total = stride @ total + (flat @ block).reshape(total.shape)
        return np.trace(total[:, ::spacing], axis1=1, axis2=2)


class GeometricBacklog:
    """The same, where row k is ``start @ R**k @ seen``."""

    def __init__(self, start: Array, R: Array, seen: Array) -> None:
        self.start, self.seen, self.width = start, seen, 4 * len(R)
        self.total = float(np.linalg.solve(np.eye(len(R)) - R.T, start) @ seen.sum(axis=1))
        self.powers = [R]
        while np.abs(self.powers[-1]).sum(axis=1).max() > 1e-40 and len(self.powers) < 64:
            self.powers.append(self.powers[-1] @ self.powers[-1])

    def series(self, P: Any, v: Any, spacing: int) -> Any:
        total = np.zeros((len(P), len(self.seen), P.shape[1]), dtype=P.dtype)
        total[:, :, ::spacing] = self.seen
        for power in self.powers:
            total, P = total + power @ total @ P, P @ P
        return (total @ v)[:, :, 0] @ self.start


@dataclass(frozen=True)
class TimeInQueue:
    """The wait, or with ``with_service`` the response time.

    ``unhindered`` holds, by their first service phase, the chances of jobs that do not wait.
    """

    states: ServerStates
    unhindered: Array
    backlog: Backlog
    with_service: bool

    @cached_property
    def _positive(self) -> float:
        return 1.0 if self.with_service else min(max(self.backlog.total, 0.0), 1.0)

    def _evaluate(self, s: Any) -> Any:
        """For a stack of matrices s, the corner entries of E[e^(−sX); X > 0]."""
        states, c, side = self.states, self.states.servers, s.shape[1]
        unit, corner = np.eye(side), np.eye(side)[:, -1:]

        def resolvent(silent: Array, right: Any) -> Any:
            shifted = np.kron(np.eye(len(silent)), s) - np.kron(silent, unit)
            return np.linalg.solve(shifted, np.broadcast_to(right, (len(s), *right.shape[-2:])))

        service = states.service
        if self.with_service:
            rest = resolvent(service.D0, np.kron(service.D1.sum(axis=1)[:, None], corner))
            direct = rest[:, ::side, 0] @ self.unhindered
        else:
            rest, direct = np.kron(np.ones((service.phases, 1)), corner), 0.0
        handover = np.kron(states.finish(c) @ states.first_phase(c - 1), unit)
        both = resolvent(states.silent(c), np.hstack([np.kron(states.restart, unit), handover]))
        P, last = np.split(both, [both.shape[1]], axis=2)
        return direct + self.backlog.series(np.ascontiguousarray(P), last @ rest, side)

    def _transform(self, s: Any) -> Any:
        pieces = 1 + len(s) * self.backlog.width * int(self.states.sizes[-1]) // _CHUNK
        parts = np.array_split(s[:, None, None], min(pieces, len(s)))
        with np.errstate(under="ignore"):
            return np.concatenate([self._evaluate(part) for part in parts])

    def moment(self, k: int) -> float:
        if not k:
            return 1.0
        with np.errstate(over="ignore", invalid="ignore"):
            value = math.factorial(k) * float(self._evaluate(-np.eye(k + 1, k=1)[None])[0])
        return max(value, 0.0) if math.isfinite(value) else math.inf

    @cached_property
    def _typical(self) -> float:
        return self.moment(1) / self._positive

    def _tail_and_density(self, t: float) -> tuple[float, float]:
        # Rounding grows with the number of completions that a job waits for.
        completions = self._typical * self.states.service.rate * self.states.servers
        tol = self._positive * (1e-11 + 1e-13 * completions)
        return tail_and_density(self._transform, self._positive, t, tol)

    def cdf(self, x: float, /) -> float:
        if x < 0:
            return 0.0
        if self._positive < 1e-17 or x > 1e17 * self._typical:
            return 1.0
        if x <= 1e-100 * self._typical:
            return 1 - self._positive
        return 1 - min(max(self._tail_and_density(x)[0], 0.0), self._positive)

    def quantile(self, p: float) -> float:
        if 1 - p >= self._positive:
            return 0.0
        return solve_tail(self._tail_and_density, 1 - p, self._typical)


def time_in_queue(chain: Chain, *, with_service: bool) -> TimeInQueue:
    """What the jobs that a station accepts go through."""
    states, c = chain.states, chain.servers
    arriving = chain.arrivals.D1.sum(axis=1)
    found = [arriving @ chain.level(n).reshape(len(arriving), -1) for n in range(c)]
    unhindered = np.sum([row @ states.first_phase(n) for n, row in enumerate(found)], axis=0)
    seen = np.kron(arriving[:, None], np.eye(states.sizes[-1]))
    backlog: Backlog
    if chain.R is None:
        rows = chain.upper_levels[:-1] @ seen
        accepted = unhindered.sum() + rows.sum()
        backlog = FiniteBacklog(rows / accepted)
    else:
        accepted = chain.arrivals.rate
        backlog = GeometricBacklog(chain.upper_levels[0] / accepted, chain.R, seen)
    return TimeInQueue(states, unhindered / accepted, backlog, with_service)
