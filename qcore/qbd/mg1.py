"""The stationary distribution of an M/G/1-type chain: it falls one level, and rises many."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._checks import Array
from qcore._kernels import dense
from qcore._kernels import mg1 as kernel
from qcore._memory import within_memory
from qcore.errors import ModelError, UnstableError, UnsupportedError
from qcore.qbd.blocks import Reader, product, single_levels
from qcore.qbd.passage import MG1_METHODS, first_passage

MAX_ENTRIES = 50_000_000
"""The most numbers in a chain's blocks, in its work space, or in its distribution."""


@dataclass(frozen=True, eq=False)
class MG1Solution:
    """The stationary distribution that `solve_mg1` returns.

    Attributes
    ----------
    head : tuple of ndarray
        The vectors of the levels 0, 1 and 2.
    G : ndarray
        Entry (i, j) is the chance that, from phase i, the level below is first reached in phase j.
    load : float
        The long-run rate at which the level rises, over that at which it falls.
    residual, iterations, method, converged, warnings
        The evidence for G, as in `FundamentalMatrices`.

    Examples
    --------
    >>> import qcore as qc
    >>> chain = qc.qbd.solve_mg1(down=[[1.0]], local=[[-1.4]], up=[[[0.3]], [[0.1]]])
    >>> round(chain.load, 9), round(chain.mean_level, 9)
    (0.5, 1.2)
    """

    head: tuple[Array, ...]
    G: Array
    load: float
    residual: float
    iterations: int
    method: str
    # Ramaswami's recursion: level n adds its vector times _rates[k - 1] to level n + k, and
    # _pending is what the head has added to the levels after it.
    _rates: Array = field(repr=False)
    _pending: Array = field(repr=False)
    _totals: Array = field(repr=False)
    converged: bool = True
    warnings: tuple[str, ...] = ()

    def level(self, n: int) -> Array:
        """Give the probabilities of the states of one level, by Ramaswami's recursion.

        Parameters
        ----------
        n : int
            The level, from 0.

        Returns
        -------
        ndarray
            One for each of its states.

        Examples
        --------
        >>> import qcore as qc
        >>> chain = qc.qbd.solve_mg1(down=[[1.0]], local=[[-1.4]], up=[[[0.3]], [[0.1]]])
        >>> chain.level(2).round(9)
        array([0.13])
        """
        n = check.count(n, "the level", least=0)
        if n < len(self.head):
            return self.head[n]
        return self._recur(n - len(self.head))[-len(self._rates)].copy()

    def tail(self, n: int) -> Array:
        """Sum the vectors of a level and of all above it.

        Parameters
        ----------
        n : int
            The level, at least 2.

        Returns
        -------
        ndarray
            For each phase, the probability of being in it at level n or above.

        Examples
        --------
        >>> import qcore as qc
        >>> chain = qc.qbd.solve_mg1(down=[[1.0]], local=[[-1.4]], up=[[[0.3]], [[0.1]]])
        >>> chain.tail(2).round(9)
        array([0.3])
        """
        n = check.count(n, "the level", least=len(self.head) - 1)
        pending = self._recur(max(n - len(self.head), 0))[-len(self._rates) :]
        return pending.sum(axis=0) @ self._totals + sum(self.head[n:])

    def tail_probability(self, n: int) -> float:
        """Give the probability of a level or any above it.

        Parameters
        ----------
        n : int
            The level, from 0.

        Returns
        -------
        float
            P(level ≥ n).

        Examples
        --------
        >>> import qcore as qc
        >>> chain = qc.qbd.solve_mg1(down=[[1.0]], local=[[-1.4]], up=[[[0.3]], [[0.1]]])
        >>> round(chain.tail_probability(1), 9)
        0.5
        """
        n = check.count(n, "the level", least=0)
        boundary = sum(vector.sum() for vector in self.head[n:-1])
        return float(boundary + self.tail(max(n, len(self.head) - 1)).sum())

    def etaqa(self, n: int) -> list[Array]:
        """Give the solution of the finite ETAQA system of Riska and Smirni (2002).

        Parameters
        ----------
        n : int
            The level, at least 2, that stands for itself and all above it.

        Returns
        -------
        list of ndarray
            The vectors of the levels below n, and then the sum of all the others.

        Examples
        --------
        >>> import numpy as np
        >>> import qcore as qc
        >>> chain = qc.qbd.solve_mg1(down=[[1.0]], local=[[-1.4]], up=[[[0.3]], [[0.1]]])
        >>> np.round(chain.etaqa(2), 9).ravel()
        array([0.5, 0.2, 0.3])
        """
        n = check.count(n, "the level", least=0)
        tail = self.tail(n)
        later = self._recur(max(n - len(self.head), 0))[: -len(self._rates)]
        return [*self.head[:n], *later, tail]

    def _recur(self, count: int) -> Array:
        """``count`` levels after the head, and then what is pending for the next b."""
        reach, order = self._pending.shape
        if count * order > MAX_ENTRIES:
            raise UnsupportedError(
                f"this needs {count * order:,} states; the limit is {MAX_ENTRIES:,}"
            )
        rows = np.zeros((count + reach, order))
        rows[:reach] = self._pending
        kernel.ramaswami(np.ascontiguousarray(np.hstack(list(self._rates))), rows)
        return rows

    def levels_until(self, negligible: float) -> Array:
        """The levels after the head, up to where this share of their probability is left."""
        weights, reach = self._totals.sum(axis=1), len(self._rates)
        limit = negligible * abs(self.beyond[0])
        most = MAX_ENTRIES // len(weights)
        count = int(40 * self.beyond[1] / self.beyond[0]) + reach if limit else 0
        while abs((rows := self._recur(min(count, most)))[-reach:].sum(axis=0) @ weights) > limit:
            if count >= most:
                raise UnsupportedError(
                    f"the distribution has over {MAX_ENTRIES:,} states that matter"
                )
            count *= 2
        left = np.cumsum(np.abs(rows[-reach - 1 :: -1].sum(axis=1))) if count else np.zeros(0)
        return rows[: np.count_nonzero(left > limit)]

    @cached_property
    def beyond(self) -> tuple[float, float, float]:
        """Σ j^k P(the level is j past the head) for k = 0, 1, 2, from the generating function."""
        steps = np.arange(1.0, len(self._rates) + 1)
        slope, curve = (np.tensordot(steps**k, self._rates, 1) for k in (1, 2))
        zeroth = self._pending.sum(axis=0) @ self._totals
        first = (steps @ self._pending + zeroth @ slope) @ self._totals
        second = (steps**2 @ self._pending + 2 * first @ slope + zeroth @ curve) @ self._totals
        return float(zeroth.sum()), float(first.sum()), float(second.sum())

    def _moment_about(self, centre: float, k: int) -> float:
        offsets = np.arange(len(self.head)) - centre
        near = sum(vector.sum() * x**k for vector, x in zip(self.head, offsets, strict=True))
        far = (math.comb(k, j) * self.beyond[j] * offsets[-1] ** (k - j) for j in range(k + 1))
        return float(near + sum(far))

    @cached_property
    def mean_level(self) -> float:
        """The mean of the level."""
        return self._moment_about(0, 1)

    @cached_property
    def var_level(self) -> float:
        """The variance of the level."""
        return self._moment_about(self.mean_level, 2)


@within_memory
def solve_mg1(
    *,
    down: ArrayLike,
    local: ArrayLike,
    up: ArrayLike | Sequence[ArrayLike],
    boundary_down: ArrayLike | None = None,
    boundary_local: ArrayLike | None = None,
    boundary_up: ArrayLike | Sequence[ArrayLike] | None = None,
    method: str = "auto",
    time: str = "continuous",
) -> MG1Solution:
    """Find the stationary distribution of a chain that falls by one level and rises by several.

    Parameters
    ----------
    down, local : (m, m) array_like
        The rates of steps one level down, and within a level.
    up : list of (m, m) array_like
        ``up[k - 1]`` has the rates of steps k levels up. The rows of all blocks together sum to 0.
    boundary_down, boundary_local : array_like, optional
        The blocks from level 1 to level 0, and within level 0, which may have an order of its own.
        They default to ``down`` and ``local + down``.
    boundary_up : list of array_like, optional
        ``boundary_up[k - 1]`` leads from level 0 to level k. The default is ``up``.
    method : {"auto", "successive-substitution", "cyclic-reduction", "newton"}, default "auto"
        How the G with ``down + local G + Σ up[k-1] G^(k+1) = 0`` is found.
    time : {"continuous", "discrete"}, default "continuous"
        In discrete time the blocks are probabilities, whose rows together sum to 1.

    Returns
    -------
    MG1Solution
        The distribution.

    Raises
    ------
    ModelError
        If the blocks are invalid.
    UnstableError
        If the chain is transient or null-recurrent.

    Examples
    --------
    >>> import qcore as qc
    >>> chain = qc.qbd.solve_mg1(down=[[1.0]], local=[[-1.4]], up=[[[0.3]], [[0.1]]])
    >>> chain.level(1).round(12), round(chain.mean_level, 6)
    (array([0.2]), 1.2)
    """
    reader = Reader(time)
    check.choice(method, "method", MG1_METHODS)
    rises = first_rises = _read_rises(reader, up, "up")
    fall, stay, rise = body = reader.body(down, local, rises.sum(axis=0))
    if boundary_up is not None:
        first_rises = _read_rises(reader, boundary_up, "boundary_up")
    summed = None if boundary_up is None else first_rises.sum(axis=0)
    falls, stays, starts = reader.edge("boundary", (boundary_down, boundary_local, summed), body)
    if len(stays) > 1:
        raise ModelError(f"boundary_local must be one block, for level 0, not {len(stays)}")
    reader.check_head(single_levels([None, *falls], [*stays, stay], [*starts, rise]), body)

    first, order = len(stays[0]), len(stay)
    orders = [first, order, order]
    stack = empty_stack(orders, max(len(rises), len(first_rises)))
    stack[0, 1, :first, :first] = stays[0]
    stack[0, 2 : 2 + len(first_rises), :first, :order] = first_rises
    stack[1, 0, :order, :first] = falls[0]
    stack[2, 0, :order, :order] = fall
    stack[1:, 1, :order, :order] = stay
    stack[1:, 2 : 2 + len(rises), :order, :order] = rises
    return solve_endless(padded(stack, orders), orders, method)


def _read_rises(reader: Reader, value: Any, name: str) -> Array:
    """The blocks that lead up, stacked."""
    listed = reader.blocks(value, name)
    if not listed or not listed[0].size:
        raise ModelError(f"{name} is empty")
    check.count(len(listed) * listed[0].size, f"the number of entries in {name}", most=MAX_ENTRIES)
    for k, block in enumerate(listed):
        if block.shape != listed[0].shape:
            raise ModelError(f"{name}[{k}] has shape {block.shape}, unlike {name}[0]")
    stacked = np.array(listed)
    bad = ~((stacked >= 0) & (stacked < np.inf))
    check.reject_entries(bad, stacked, name, "be finite, and not negative")
    return stacked


def empty_stack(orders: Sequence[int], reach: int) -> Array:
    """Room for each level's down, local and up blocks, all as wide as the largest order."""
    width = max(orders)
    entries = len(orders) * (reach + 2) * width**2
    if entries > MAX_ENTRIES:
        raise UnsupportedError(
            f"the chain has {len(orders):,} kinds of level, with up to {width:,} states and "
            f"steps of up to {reach:,}: its blocks hold {entries:,} numbers, and the limit is "
            f"{MAX_ENTRIES:,}"
        )
    return np.zeros((len(orders), reach + 2, width, width))


def padded(stack: Array, orders: Sequence[int]) -> Array:
    """The filled stack, in which the spare states of each level lead to its first state.

    They are never entered. But among signed rates, one on another scale would cost digits.
    """
    for blocks, order in zip(stack, orders, strict=True):
        if order < blocks.shape[1]:
            blocks[1, order:, 0] = np.abs(blocks[1, :order]).max() or 1.0
    return stack


def eliminate(stack: Array, kinds: Any, beyond: Array) -> Array | None:
    """What the kernel's ``solve`` gives; None if some state never leads to the lowest level."""
    status, rows = kernel.solve(stack, np.asarray(kinds, dtype=np.intc), beyond, 2 * MAX_ENTRIES)
    if status == kernel.TOO_LARGE:
        raise UnsupportedError(
            f"{len(kinds):,} levels of {stack.shape[2]:,} states need more than the limit of "
            f"{2 * MAX_ENTRIES:,} numbers of work space"
        )
    return None if status or not np.isfinite(rows).all() else rows


def solve_bounded(stack: Array, kinds: Any) -> Array | None:
    """The levels, one a row, of the finite chain whose level n has the blocks ``stack[kinds[n]]``.

    A step past the last level ends there.
    """
    rows = eliminate(stack, kinds, np.eye(stack.shape[2]))
    if rows is None:
        return None
    rows = rows[: len(kinds)]
    rows /= rows.sum()
    return rows


def solve_endless(stack: Array, orders: Sequence[int], method: str = "auto") -> MG1Solution:
    """The distribution for unchecked blocks, one level after another; the last level repeats."""
    order, reach = orders[-1], stack.shape[1] - 2
    body = stack[-1, :, :order, :order].copy()
    body[1] -= np.diag(body.sum(axis=(0, 2)))
    found = first_passage(body, method)
    beyond = np.zeros(stack.shape[2:])
    beyond[:order, :order] = found.G
    rows = eliminate(stack, np.arange(len(stack)), beyond)
    sums = kernel.folded(body, found.G)
    sojourn = dense.generator_inverse(sums[0], body[0].sum(axis=1))
    if rows is None or sojourn is None:
        raise UnsupportedError(
            "the chain has no single steady state that includes its lowest level"
        )
    rates = product(sums[1:].reshape(-1, order), sojourn).reshape(reach, order, order)
    pending = product(rows[len(stack) :, :order], sojourn)
    totals = dense.inverse(np.eye(order) - rates.sum(axis=0))
    near = rows[: len(stack)].sum()
    if totals is None or not (total := near + (pending.sum(axis=0) @ totals).sum()) > near / 2:
        raise UnstableError(f"the load of {found.load:.15g} is 1 to within rounding")
    head = tuple(check.frozen(row[:size] / total) for row, size in zip(rows, orders, strict=False))
    return MG1Solution(
        head,
        check.frozen(found.G),
        found.load,
        found.residual,
        found.iterations,
        found.method,
        rates,
        pending / total,
        totals,
    )
