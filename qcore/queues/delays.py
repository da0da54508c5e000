"""Waiting and response times, first come first served.

A job that finds k others waiting, and every server busy, starts after k + 1 completions.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np
import scipy.linalg

from qcore._checks import Array
from qcore.queues.inversion import Inverse, solve_tail
from qcore.queues.servers import ServerStates

# The most complex numbers in one temporary array.
_CHUNK = 1_000_000
Tail = Callable[[float], tuple[float, float]]


class Delay(Protocol):
    """The law of a time. Every ``Process`` is one."""

    def moment(self, k: int) -> float: ...

    def cdf(self, x: float, /) -> Any: ...

    def quantile(self, p: float) -> Any: ...


class _Time(ABC):
    @property
    @abstractmethod
    def positive(self) -> float:
        """The chance that the time is not 0."""

    @abstractmethod
    def _coefficient(self, k: int) -> float:
        """E[X^k] / k!"""

    @abstractmethod
    def tail(self) -> Tail:
        """A function that gives P(X > t) and the density at t."""

    def moment(self, k: int) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            value = math.factorial(k) * self._coefficient(k) if k else 1.0
        return max(value, 0.0) if math.isfinite(value) else math.inf

    @cached_property
    def _typical(self) -> float:
        return self.moment(1) / self.positive

    def cdf(self, x: float, /) -> float:
        if x < 0:
            return 0.0
        if self.positive < 1e-17 or x > 1e17 * self._typical:
            return 1.0
        if x <= 1e-100 * self._typical:
            return 1 - self.positive
        return 1 - min(max(self.tail()(x)[0], 0.0), self.positive)

    def quantile(self, p: float) -> float:
        if 1 - p >= self.positive or not self._typical:
            return 0.0
        # Start from the gamma law with the same two moments (Wilson and Hilferty).
        from statistics import NormalDist

        spread = max(self.moment(2) / self.positive / self._typical**2 - 1, 0) / 9
        score = -NormalDist().inv_cdf((1 - p) / self.positive)
        guess = self._typical * max(1 - spread + score * math.sqrt(spread), 0.3) ** 3
        return solve_tail(self.tail(), 1 - p, guess if 0 < guess < math.inf else self._typical)


@dataclass(frozen=True)
class MatrixExponentialTime(_Time):
    """P(X > t) = ``start`` e^(``generator`` t) ``closing``."""

    start: Array
    generator: Array
    closing: Array
    positive: float = 1.0
    resolution: ClassVar[float] = 1e-18
    """The least tail that is worth finding."""

    def _coefficient(self, k: int) -> float:
        factors, column = scipy.linalg.lu_factor(-self.generator), self.closing
        for _ in range(k):
            column = scipy.linalg.lu_solve(factors, column, check_finite=False)
        return float(self.start @ column)

    def tail(self) -> Tail:
        def at(t: float) -> tuple[float, float]:
            row = self.start @ scipy.linalg.expm(self.generator * t)
            return float(row @ self.closing), -float(row @ self.generator @ self.closing)

        return at


class FiniteBacklog:
    """``rows[k, j]``: an accepted job finds k others waiting and the servers in state j."""

    def __init__(self, rows: Array) -> None:
        self.total = float(rows.sum())
        weights = np.abs(rows).sum(axis=1)
        kept = np.flatnonzero(weights > 1e-40 * weights.max(initial=0))
        self.first = int(kept[0]) if len(kept) else 0
        self.rows = rows[self.first : kept[-1] + 1] if len(kept) else np.zeros((1, rows.shape[1]))

    def block_length(self, order: int) -> int:
        """In blocks, the series is a few large products and a short recursion."""
        count = len(self.rows)
        return count if count <= 4 * order else 2 ** ((count * order).bit_length() // 2)

    def series(self, P: Any, v: Any) -> Any:
        """Σ_k P^k v rows[k], for stacks of matrices P and columns v."""
        order, length = P.shape[1], self.block_length(P.shape[1])
        columns = np.linalg.matrix_power(P, self.first) @ v if self.first else v
        stride = P
        if length <= 4 * order and length == len(self.rows):
            powers = [columns]
            for _ in range(length - 1):
                powers.append(P @ powers[-1])
            columns = np.concatenate(powers, axis=2)
        while columns.shape[2] < length:
            columns, stride = np.concatenate([columns, stride @ columns], axis=2), stride @ stride
        flat, total = columns.reshape(-1, length), None
        for begin in reversed(range(0, len(self.rows), length)):
            block = self.rows[begin : begin + length]
            term = (flat[:, : len(block)] @ block).reshape(len(P), order, -1)
            total = term if total is None else stride @ total + term
        return total


@dataclass(frozen=True)
class TimeInQueue(_Time):
    """The wait, or with ``with_service`` the response time, behind a backlog of bounded length.

    ``unhindered`` holds, by their first service phase, the chances of jobs that do not wait.
    The wait has the transform Σ rows[k] W (start W)^k 1, with W = (sI − silent)⁻¹ finish. Its
    moments come from putting a nilpotent matrix in the place of s.
    """

    states: ServerStates
    unhindered: Array
    backlog: FiniteBacklog
    with_service: bool

    @property
    def positive(self) -> float:
        return 1.0 if self.with_service else min(max(self.backlog.total, 0.0), 1.0)

    @property
    def resolution(self) -> float:
        """The error of a tail. Rounding grows with the completions that a job waits for."""
        completions = self._typical * self.states.service.rate * self.states.servers
        return self.positive * (100 + completions) * 1e-12

    def _evaluate(self, s: Any) -> Any:
        """For a stack of matrices s, the corner entries of E[e^(−sX); X > 0]."""
        states, c, side = self.states, self.states.servers, s.shape[1]
        unit, corner = np.eye(side), np.eye(side)[:, -1:]

        def resolvent(silent: Array, right: Any) -> Any:
            shifted = np.kron(np.eye(len(silent))[None], s) - np.kron(silent, unit)
            return np.linalg.solve(shifted, np.broadcast_to(right, (len(s), *right.shape)))

        service = states.service
        if self.with_service:
            rest = resolvent(service.D0, np.kron(service.D1.sum(axis=1)[:, None], corner))
            direct = rest[:, ::side, 0] @ self.unhindered
        else:
            rest, direct = np.tile(corner, (len(s), service.phases, 1)), 0.0
        W = resolvent(states.silent(c), np.kron(states.finish(c), unit))
        P = np.kron(states.start(c - 1), unit) @ W
        sums = self.backlog.series(P, np.kron(states.first_phase(c - 1), unit) @ rest)
        return direct + np.einsum("nij,nji->n", sums, W[:, ::side])

    def transform(self, s: Any) -> Any:
        size = int(self.states.sizes[-1])
        pieces = 1 + len(s) * size * (size + self.backlog.block_length(size)) // _CHUNK
        parts = np.array_split(s[:, None, None], min(pieces, len(s)))
        return np.concatenate([self._evaluate(part) for part in parts])

    def _coefficient(self, k: int) -> float:
        # On the scale of the rates, or the pivots would be badly chosen.
        rate = np.float64(self.states.service.rate)
        return float(self._evaluate(-rate * np.eye(k + 1, k=1)[None])[0] * rate**-k)

    def tail(self) -> Tail:
        return Inverse(self.transform, self.positive, self.resolution)
