"""The stationary distribution of an infinite QBD."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks
from qcore._checks import Array
from qcore._kernels import dense
from qcore.errors import UnstableError
from qcore.qbd import blocks
from qcore.qbd.finite import check_size, solve_runs
from qcore.qbd.matrices import FundamentalMatrices, fundamental_matrices


@dataclass(frozen=True, eq=False)
class InfiniteSolution:
    """The matrix-geometric distribution that `solve_infinite` returns.

    Attributes
    ----------
    head : tuple of ndarray
        The vectors of the boundary levels and of the first repeating level. Each later one is the
        one before it times ``R``.
    G, R : ndarray
        The fundamental matrices.
    mean_level : float
        The mean of the level.
    residual, iterations, method, converged, warnings
        The evidence for G, as in `FundamentalMatrices`.

    Examples
    --------
    >>> import qcore as qc
    >>> chain = qc.qbd.solve_infinite(down=[[4.0]], local=[[-5.0]], up=[[1.0]])
    >>> chain.R.round(12), round(chain.mean_level, 6)
    (array([[0.25]]), 0.333333)
    """

    head: tuple[Array, ...]
    G: Array
    R: Array
    mean_level: float
    residual: float
    iterations: int
    method: str
    _tail_weights: Array
    converged: bool = True
    warnings: tuple[str, ...] = ()

    def level(self, n: int) -> Array:
        """Give the probabilities of the states of one level.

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
        >>> chain = qc.qbd.solve_infinite(down=[[4.0]], local=[[-5.0]], up=[[1.0]])
        >>> chain.level(1).round(12)
        array([0.1875])
        """
        n = _checks.count(n, "the level", least=0)
        if n < len(self.head):
            return self.head[n]
        vector, power, steps = self.head[-1][None], self.R, n - len(self.head) + 1
        while steps and vector.any():
            if steps & 1:
                vector = blocks.product(vector, power)
            if steps := steps >> 1:
                power = blocks.product(power, power)
        return vector[0]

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
        >>> chain = qc.qbd.solve_infinite(down=[[4.0]], local=[[-5.0]], up=[[1.0]])
        >>> round(chain.tail_probability(2), 12)
        0.0625
        """
        n = _checks.count(n, "the level", least=0)
        repeating = self.level(max(n, len(self.head) - 1)) @ self._tail_weights
        return float(sum(vector.sum() for vector in self.head[n:-1]) + repeating)


def solve_infinite(
    *,
    down: ArrayLike,
    local: ArrayLike,
    up: ArrayLike,
    boundary_down: ArrayLike | Sequence[ArrayLike] | None = None,
    boundary_local: ArrayLike | Sequence[ArrayLike] | None = None,
    boundary_up: ArrayLike | Sequence[ArrayLike] | None = None,
    method: str = "auto",
    time: str = "continuous",
    tol: float | None = None,
    max_iter: int | None = None,
) -> InfiniteSolution:
    """Find the stationary distribution of a QBD whose levels repeat for ever.

    Parameters
    ----------
    down, local, up : (m, m) array_like
        The rates of steps one level down, within a level, and one level up. The rows of their sum
        add up to 0.
    boundary_down, boundary_local, boundary_up : array_like or list of array_like, optional
        The blocks from level 1 to level 0, within level 0, and from level 0 to level 1. Level 0 may
        have an order of its own. They default to ``down``, ``local + down`` and ``up``. Lists of
        blocks give several boundary levels.
    method : str, default "auto"
        One of `INFINITE_METHODS`, to find G by: ``"auto"``, ``"cyclic-reduction"``,
        ``"logarithmic-reduction"``, ``"low-rank"``, ``"successive-substitution"``,
        ``"invariant-subspace"`` or ``"spectral-expansion"``.
    time : {"continuous", "discrete"}, default "continuous"
        In discrete time the blocks are probabilities, whose rows together sum to 1.
    tol : float, optional
        Where the iteration stops. The default is full precision.
    max_iter : int, optional
        The most steps. Each method has its own default.

    Returns
    -------
    InfiniteSolution
        The distribution.

    Raises
    ------
    ModelError
        If the blocks are invalid.
    UnstableError
        If the chain is transient or null-recurrent.
    ConvergenceError
        If the method fails on it.

    Examples
    --------
    >>> import qcore as qc
    >>> chain = qc.qbd.solve_infinite(down=[[4.0]], local=[[-5.0]], up=[[1.0]])
    >>> chain.level(2).round(12), round(chain.mean_level, 6)
    (array([0.046875]), 0.333333)
    """
    reader = blocks.Reader(time)
    fall, stay, rise = body = reader.body(down, local, up)
    falls, stays, rises = reader.edge(
        "boundary", (boundary_down, boundary_local, boundary_up), body
    )
    head = blocks.single_levels([None, *falls], [*stays, stay], [*rises, rise])
    reader.check_head(head, body)
    check_size(head, "elimination")
    found = fundamental_matrices(
        down=fall, local=stay, up=rise, method=method, time=time, tol=tol, max_iter=max_iter
    )
    return solve_boundary(head, found)


def solve_boundary(head: Sequence[blocks.Run], found: FundamentalMatrices) -> InfiniteSolution:
    """The distribution from unchecked runs that end with the first repeating level."""
    load = "" if found.load is None else f" (it steps up {found.load:.12g} times as often as down)"
    if found.recurrence != "positive-recurrent":
        raise UnstableError(
            f"the chain is {found.recurrence}{load}, so it has no stationary distribution"
        )
    _, down, local, up = head[-1]
    censored = solve_runs([*head[:-1], (1, down, local + blocks.product(up, found.G), None)])
    levels = len(censored.level_probabilities)
    powers = dense.inverse(np.eye(len(local)) - found.R)
    if powers is None:
        raise UnstableError(f"the chain is null-recurrent to within rounding{load}")
    weights = powers.sum(axis=1)
    last, below = censored.level(levels - 1), censored.level_probabilities[:-1]
    tail = last @ weights
    total = below.sum() + tail
    if not tail >= 0:
        raise UnstableError(f"the chain is null-recurrent to within rounding{load}")
    excess = blocks.product(blocks.product(last[None], found.R), powers)[0] @ weights
    mean = (below @ np.arange(levels - 1) + (levels - 1) * tail + excess) / total
    return InfiniteSolution(
        tuple(_checks.frozen(censored.level(n) / total) for n in range(levels)),
        found.G,
        found.R,
        float(mean),
        found.residual,
        found.iterations,
        found.method,
        _checks.frozen(weights),
    )
