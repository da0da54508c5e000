"""The stationary distribution of a large sparse Markov chain, with a bound on its error."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcore._checks import Array
from qcore._kernels import sparse_chain as kernel
from qcore.errors import ConvergenceError, UnsupportedError

Integers = NDArray[Any]

# Probabilities below this are too near underflow to be iterated on or bounded.
NEGLIGIBLE = 1e-250
_COARSEST = 40
_LARGEST_BAND = 4e7
# Elimination is chosen while it takes fewer multiplications a move than this.
_ELIMINATION_BUDGET = 2_500
_LAST_RESORT = 3e10


class Rows(NamedTuple):
    """Entries ``bounds[i]`` to ``bounds[i + 1]`` are the targets and rates of state i."""

    bounds: Integers
    targets: Integers
    rates: Array


class Stationary(NamedTuple):
    probabilities: Array
    error: float
    """A bound on the relative error of each probability that is not negligible."""
    cycles: int


def stationary(
    rows: Rows, levels: Iterable[Integers], *, tol: float = 1e-12, max_iter: int = 1000
) -> Stationary:
    """Solve a chain. Each of ``levels`` numbers the states so that moves change it little."""
    size = len(rows.bounds) - 1
    columns = Rows(*kernel.transpose(*rows))
    recurrent = _recurrent(rows, columns)
    del rows
    result = np.zeros(size)
    if recurrent.sum() == 1:
        return Stationary(result + recurrent, 0.0, 1)
    if not recurrent.all():
        columns = _restricted(columns, recurrent)
    chain = kernel.Chain(columns.bounds, columns.targets, columns.rates / columns.rates.max())
    orders = (_ranks(level[recurrent]) for level in levels)
    width, order = min(((chain.bandwidth(order), order) for order in orders), key=lambda x: x[0])
    work = chain.size * width**2 if chain.size * (2 * width + 1) <= _LARGEST_BAND else np.inf
    cycles, change = 1, np.inf
    if work > _ELIMINATION_BUDGET * len(columns.rates):
        # Where elimination is affordable, iterate for about as long as it would take.
        most = max_iter if work > _LAST_RESORT else int(work / len(columns.rates) / 100) + 20
        cycles, change = _iterate(chain, tol, min(most, max_iter))
    if not change <= tol:
        if work > _LAST_RESORT:
            raise ConvergenceError(
                f"exact did not settle: after {cycles} cycles a probability of its {size:,} states "
                f"still changes by a share of {change:.2g}; try a larger max_iter, or simulate"
            )
        chain.eliminate(order, width)
    result[recurrent] = np.where(chain.iterate > 1e-280, chain.iterate, 0.0)
    return Stationary(result, chain.error_bound(NEGLIGIBLE), cycles)


def _ranks(level: Integers) -> Integers:
    ranks = np.empty(len(level), np.int64)
    ranks[np.argsort(level.astype(np.min_scalar_type(level.max())), kind="stable")] = np.arange(
        len(level)
    )
    return ranks


def _recurrent(rows: Rows, columns: Rows) -> NDArray[np.bool_]:
    state = len(rows.bounds) - 2
    while True:
        ahead = kernel.reach(rows.bounds, rows.targets, state)
        behind = kernel.reach(columns.bounds, columns.targets, state)
        beyond = np.flatnonzero(ahead & ~behind)
        if not len(beyond):
            break
        state = int(beyond[-1])
    if not behind.all():
        raise UnsupportedError(
            "the network has several steady states, and chance decides which it ends in; "
            "use simulate"
        )
    return ahead


def _restricted(columns: Rows, kept: NDArray[np.bool_]) -> Rows:
    """The chain on a closed set of states."""
    inside = kept[columns.targets]
    before = np.concatenate([[0], np.cumsum(inside)])
    bounds = np.append(before[columns.bounds[:-1][kept]], before[-1])
    numbers = (np.cumsum(kept) - 1).astype(np.int32)
    return Rows(bounds, numbers[columns.targets[inside]], columns.rates[inside])


class _Accelerator:
    """Anderson's method on differences alone, which keeps the last digits of long vectors."""

    def __init__(self, size: int, memory: int = 8) -> None:
        self._steps, self._moves = np.empty((2, memory, size))
        self._gram = np.zeros((memory, memory))
        self.forget()

    def forget(self) -> None:
        self._count = 0
        self._last: tuple[Array, Array | float] | None = None

    def leap(self, step: Array) -> Array | float:
        """What to add to the iterate after the plain iteration has moved it by ``step``."""
        leap: Array | float = 0.0
        if self._last is not None:
            row = self._count % len(self._gram)
            self._count += 1
            kept = min(self._count, len(self._gram))
            np.subtract(step, self._last[0], out=self._steps[row])
            np.add(step, self._last[1], out=self._moves[row])
            products = self._steps[:kept] @ self._steps[row]
            self._gram[row, :kept] = self._gram[:kept, row] = products
            self._gram[row, row] = products[row] * (1 + 1e-10) + 1e-300
            weights = np.linalg.solve(self._gram[:kept, :kept], self._steps[:kept] @ step)
            leap = np.clip(-weights @ self._moves[:kept], -1, 1)
        self._last = step, leap
        return leap


def _spread_from_peak(chain: kernel.Chain) -> None:
    """Start again from below: sweeps fill a steep distribution far faster than they drain one."""
    x = chain.iterate
    peak = int(np.argmax(x))
    x[:], x[peak] = 1e-290, 1.0
    for sweep in range(60):
        chain.backward = sweep % 2 == 1
        chain.smooth(1)
        x /= x.max()
        x[peak] = 1.0
    chain.backward = 2 * peak > len(x)


def _iterate(chain: kernel.Chain, tol: float, max_iter: int) -> tuple[int, float]:
    """Multilevel cycles, accelerated on the logarithms so that each state counts alike."""
    x = chain.iterate
    chain.smooth(6)
    accelerator, grouped, change = _Accelerator(len(x)), x.copy(), np.inf
    for cycle in range(max_iter):
        # The aggregates follow the flows, so they are made anew while those still move much.
        if cycle % 100 == 0 or (cycle % 3 == 0 and np.abs(np.log(x / grouped)).max() > 2):
            chain.coarsen(_COARSEST)
            accelerator.forget()
            grouped = x.copy()
        before = x.copy()
        chain.cycle(2)
        step = np.log(x / before)
        step[x < NEGLIGIBLE] = 0
        change = float(np.abs(step).max())
        if change <= tol:
            break
        if change < 1:
            x *= np.exp(accelerator.leap(step))
        else:
            accelerator.forget()
        if cycle == 2 and change > 8:
            _spread_from_peak(chain)
    return cycle + 1, change
