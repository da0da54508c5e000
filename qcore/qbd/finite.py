"""The stationary distribution of a finite QBD."""

import bisect
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks
from qcore._checks import Array
from qcore._kernels import qbd as kernel
from qcore._memory import within_memory
from qcore.errors import ConvergenceError, ModelError, UnsupportedError
from qcore.qbd import blocks, kronecker
from qcore.qbd.blocks import Run

MAX_STATES = 100_000_000
MAX_LEVELS = 20_000_000
MAX_WORK_BYTES = 1_500_000_000

_CODES = {
    "auto": kernel.AUTO,
    "elimination": kernel.ELIMINATION,
    "cyclic-reduction": kernel.CYCLIC,
    "low-rank": kernel.LOW_RANK,
}
_NAMES = {code: name for name, code in _CODES.items()}
_SWEEPS = ("gauss-seidel", "chakravarthy-neuts")
FINITE_METHODS = (*_CODES, *_SWEEPS, "bocharov-naoumov")

# Smaller rates are scaled up, or their products with tiny probabilities would underflow.
_SLOWEST_RATES = 1e-12
# Undamped sweeps can cycle for ever; damped ones always converge.
_RELAXATION = 0.95
_SWEEP_TOL = 1e-11
# By default, sweeps give up after a million, or after this many updates of a state.
_SWEEP_UPDATES = 500_000_000

Blocks = ArrayLike | Sequence[ArrayLike]


@dataclass(frozen=True, eq=False)
class FiniteSolution:
    """The stationary distribution that `solve_finite` returns.

    Attributes
    ----------
    probabilities : ndarray
        Those of all states, level by level.
    level_probabilities : ndarray
        The sum of each level.
    iterations : int
        The sweeps; 0 for a direct method.
    method : str
        The method that ran.
    converged : bool
        True: a method that fails raises `ConvergenceError` instead.
    warnings : tuple of str
        Notes on the answer.

    Examples
    --------
    >>> import qcore as qc
    >>> chain = qc.qbd.solve_finite(down=[[1.0]], local=[[-3.0]], up=[[2.0]], levels=3)
    >>> round(7 * chain.mean_level, 9), chain.residual < 1e-15
    (10.0, True)
    """

    probabilities: Array
    level_probabilities: Array
    iterations: int
    method: str
    _runs: Sequence[Run] = field(repr=False)
    _row_sum: float = field(repr=False)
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
        >>> chain = qc.qbd.solve_finite(down=[[1.0]], local=[[-3.0]], up=[[2.0]], levels=3)
        >>> (7 * chain.level(2)).round(12)
        array([4.])
        """
        n = _checks.count(n, "the level", least=0, most=len(self.level_probabilities) - 1)
        levels, states = self._starts
        run = bisect.bisect_right(levels, n) - 1
        order = len(self._runs[run][2])
        start = states[run] + (n - levels[run]) * order
        return self.probabilities[start : start + order]

    @cached_property
    def mean_level(self) -> float:
        """The mean of the level."""
        return float((self.level_probabilities * np.arange(len(self.level_probabilities))).sum())

    @cached_property
    def residual(self) -> float:
        """The sum of abs(πQ) over the total flow. It costs more than the solution, so it waits."""
        return kernel.Chain(self._runs, None).imbalance(self.probabilities, self._row_sum)

    @cached_property
    def _starts(self) -> tuple[list[int], list[int]]:
        levels = itertools.accumulate((run[0] for run in self._runs), initial=0)
        states = itertools.accumulate((run[0] * len(run[2]) for run in self._runs), initial=0)
        return list(levels), list(states)


@within_memory
def solve_finite(
    *,
    down: Blocks,
    local: Blocks,
    up: Blocks,
    levels: int | None = None,
    boundary_down: Blocks | None = None,
    boundary_local: Blocks | None = None,
    boundary_up: Blocks | None = None,
    top_down: Blocks | None = None,
    top_local: Blocks | None = None,
    top_up: Blocks | None = None,
    method: str = "auto",
    time: str = "continuous",
    relaxation: float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
) -> FiniteSolution:
    """Find the stationary distribution of a QBD with finitely many levels.

    Parameters
    ----------
    down, local, up : array_like or list of array_like
        With ``levels``, the blocks that repeat: the rates of steps one level down, within a level,
        and one level up. Without it, lists: ``local[n]`` is level n's own block, ``up[n]`` leads
        from it to level n + 1, and ``down[n]`` back.
    levels : int, optional
        The number of levels in all, the boundary and the top included.
    boundary_down, boundary_local, boundary_up : array_like or list of array_like, optional
        The blocks from level 1 to level 0, within level 0, and from level 0 to level 1. Level 0 may
        have an order of its own. They default to ``down``, ``local + down`` and ``up``. Lists of
        blocks give several boundary levels.
    top_down, top_local, top_up : array_like or list of array_like, optional
        The blocks out of the last level, within it, and into it. They default to ``down``,
        ``local + up`` and ``up``. Lists give several levels.
    method : str, default "auto"
        One of `FINITE_METHODS`. ``"auto"``, ``"elimination"``, ``"cyclic-reduction"`` and
        ``"low-rank"`` subtract nothing, so the smallest probabilities are as accurate as the
        largest. ``"gauss-seidel"`` and ``"chakravarthy-neuts"`` iterate. ``"bocharov-naoumov"``
        takes only short PH/PH/1/K chains.
    time : {"continuous", "discrete"}, default "continuous"
        In discrete time the blocks are probabilities, whose rows together sum to 1.
    relaxation : float, optional
        For the two methods that iterate. The default, 0.95, always converges; above 1 is often
        faster.
    tol : float, optional
        The estimated total error at which they stop. The default is 1e-11.
    max_iter : int, optional
        Their most sweeps.

    Returns
    -------
    FiniteSolution
        The distribution. Transient states get 0.

    Raises
    ------
    ModelError
        If the blocks are invalid, or the states form several closed classes.
    UnsupportedError
        If the method cannot take the chain, or it is too large.
    ConvergenceError
        If the method fails on it.

    Examples
    --------
    >>> import qcore as qc
    >>> chain = qc.qbd.solve_finite(down=[[1.0]], local=[[-3.0]], up=[[2.0]], levels=3)
    >>> (7 * chain.level_probabilities).round(12)
    array([1., 2., 4.])
    """
    reader = blocks.Reader(time)
    _checks.choice(method, "method", FINITE_METHODS)
    boundary, top = (boundary_down, boundary_local, boundary_up), (top_down, top_local, top_up)
    if levels is not None:
        runs = _repeating_levels(reader, reader.body(down, local, up), boundary, top, levels)
    elif blocks.is_block_list(local) and all(block is None for block in boundary + top):
        runs = _listed_levels(reader, down, local, up)
    else:
        raise ModelError(
            "give levels with the blocks that repeat, or else lists of blocks and no "
            "boundary or top"
        )
    chain, row_sum = reader.chain(runs), reader.row_sum
    check_size(runs, method)
    if method in _SWEEPS:
        return _by_sweeps(chain, runs, row_sum, method, relaxation, tol, max_iter)
    if not (relaxation is tol is max_iter is None):
        raise ModelError(f"{method} is direct: it takes no relaxation, tol or max_iter")
    if method == "cyclic-reduction" and levels is None and 4 < len(runs) == chain.length:
        raise UnsupportedError("cyclic-reduction needs levels that repeat; use 'elimination'")
    if method in _CODES:
        return _directly(chain, runs, row_sum, method)
    pi, totals = kronecker.bocharov_naoumov(chain, runs, row_sum)
    return FiniteSolution(_checks.frozen(pi), _checks.frozen(totals), 0, method, runs, row_sum)


def solve_runs(runs: Sequence[Run], method: str = "auto") -> FiniteSolution:
    """The distribution for unchecked blocks in continuous time, whose rates may be negative."""
    packed: list[Run] = [
        (repeat, _packed(down), _packed(local), _packed(up))
        for repeat, down, local, up in runs
        if repeat
    ]
    check_size(packed, method)
    return _directly(kernel.Chain(packed, None), packed, 0.0, method)


def _packed(block: Any) -> Any:
    return None if block is None else np.ascontiguousarray(block, dtype=np.float64)


def _listed_levels(reader: blocks.Reader, down: Blocks, local: Blocks, up: Blocks) -> list[Run]:
    falls, stays, rises = map(reader.blocks, (down, local, up), ("down", "local", "up"))
    _checks.count(len(stays), "the number of blocks in local")
    if not len(falls) == len(rises) == len(stays) - 1:
        raise ModelError(
            f"down and up must each list one block fewer than local's {len(stays)}, "
            f"not {len(falls)} and {len(rises)}"
        )
    runs: list[Run] = []
    levels = blocks.single_levels([None, *falls], stays, [*rises, None])
    for _, group in itertools.groupby(levels, key=lambda run: tuple(map(id, run[1:]))):
        alike = list(group)
        _, fall, stay, rise = alike[0]
        can_repeat = len(alike) > 1 and fall.shape == stay.shape == rise.shape
        runs += [(len(alike), fall, stay, rise)] if can_repeat else alike
    return runs


def _repeating_levels(
    reader: blocks.Reader,
    body: blocks.Body,
    boundary: tuple[Any, Any, Any],
    top: tuple[Any, Any, Any],
    levels: int,
) -> list[Run]:
    down, local, up = body
    low_down, low_local, low_up = reader.edge("boundary", boundary, body)
    high_down, high_local, high_up = reader.edge("top", top, body)
    edges = len(low_local) + len(high_local)
    inner = _checks.count(levels, "levels", least=edges, most=MAX_LEVELS) - edges
    middle: list[Run] = []
    if inner == 0:
        # The boundary meets the top: a block given for either side serves for the gap.
        if boundary[2] is None:
            low_up[-1] = high_up[0]
        if boundary[0] is not None:
            high_down[0] = low_down[-1]
    elif inner == 1:
        middle = [(1, low_down[-1], local, high_up[0])]
    else:
        last = int(high_up[0] is not up)
        middle = [(1, low_down[-1], local, up), (inner - 1 - last, *body)]
        middle = [run for run in (*middle, (last, down, local, high_up[0])) if run[0]]
    return [
        *blocks.single_levels([None, *low_down], low_local, low_up),
        *middle,
        *blocks.single_levels(high_down, high_local, [*high_up[1:], None]),
    ]


def check_size(runs: Sequence[Run], method: str) -> None:
    states = doubles = longest = 0
    for repeat, _, local, _ in runs:
        states += repeat * len(local)
        doubles += repeat * (local.size + 9)
        if repeat > longest:
            longest, size = repeat, local.size + 9
    if states > MAX_STATES:
        raise ModelError(f"the chain has {states:,} states; the limit is {MAX_STATES:,}")
    if method != "elimination":
        doubles -= max(longest - 6 * longest.bit_length(), 0) * size
    if 8 * doubles > MAX_WORK_BYTES:
        raise UnsupportedError(
            f"method {method!r} would take {8e-9 * doubles:.1f} GB for this chain; the limit is "
            f"{1e-9 * MAX_WORK_BYTES:.1f} GB" + ("; use 'auto'" if method == "elimination" else "")
        )


def _check_status(status: int, method: str) -> None:
    if status == kernel.FULL_RANK:
        raise UnsupportedError(
            f"{method} needs steps up and down across every gap, and a way out of every level; "
            "use 'elimination'"
        )
    if status == kernel.SINGULAR:
        raise ModelError(
            "the chain has no single stationary distribution: its states fall into several "
            "closed classes, or its rates lie too far apart for floating point"
        )


def _directly(
    chain: kernel.Chain, runs: Sequence[Run], row_sum: float, method: str
) -> FiniteSolution:
    if 0 < chain.fastest < _SLOWEST_RATES:
        scaled = [
            (run[0], *(None if block is None else block / chain.fastest for block in run[1:]))
            for run in runs
        ]
        chain = kernel.Chain(scaled, None)  # type: ignore[arg-type]
    status, pi, totals, used = chain.solve(_CODES[method])
    if status:
        _check_status(status, method)
    return FiniteSolution(pi, totals, 0, _NAMES[used], runs, row_sum)


def _by_sweeps(
    chain: kernel.Chain,
    runs: Sequence[Run],
    row_sum: float,
    method: str,
    relaxation: float | None,
    tol: float | None,
    max_iter: int | None,
) -> FiniteSolution:
    relaxation = _RELAXATION if relaxation is None else _checks.positive(relaxation, "relaxation")
    if relaxation >= 2:
        raise ModelError(f"relaxation must be below 2, not {relaxation:g}")
    tol = blocks.read_tol(tol, _SWEEP_TOL)
    max_iter = blocks.read_max_iter(max_iter, min(10**6, _SWEEP_UPDATES // chain.states))
    # Sweeps would settle on any mix of several closed classes; a shortened chain shows them too.
    shortened = kernel.Chain([(min(run[0], 3), *run[1:]) for run in runs], None)
    if shortened.solve(kernel.AUTO)[0]:
        _directly(chain, runs, row_sum, "auto")
    status, pi, totals, sweeps = chain.relax(method != "gauss-seidel", relaxation, tol, max_iter)
    if status == kernel.SINGULAR:
        raise UnsupportedError(f"{method} cannot take an absorbing state; use 'elimination'")
    _check_status(status, method)
    if status == kernel.NOT_CONVERGED:
        raise ConvergenceError(
            f"{method} has not converged after {sweeps:,} sweeps with relaxation {relaxation:g}"
        )
    return FiniteSolution(pi, totals, sweeps, method, runs, row_sum)
