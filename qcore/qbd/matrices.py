"""The matrices G and R of an infinite QBD."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks
from qcore._checks import Array
from qcore._kernels import qbd as kernel
from qcore.errors import ConvergenceError, ModelError, UnsupportedError
from qcore.qbd import blocks, subspace

_CODES = {
    "auto": kernel.AUTO,
    "cyclic-reduction": kernel.CYCLIC,
    "logarithmic-reduction": kernel.LOGARITHMIC,
    "successive-substitution": kernel.SUBSTITUTION,
    "low-rank": kernel.LOW_RANK,
}
_NAMES = {code: name for name, code in _CODES.items()}
_TRANSFORMS = {
    "invariant-subspace": subspace.by_sign_function,
    "spectral-expansion": subspace.by_eigenvectors,
}
INFINITE_METHODS = (*_CODES, *_TRANSFORMS)

# An answer with a larger residual is refused, unless `tol` asks for no better.
ACCEPTED_RESIDUAL = 1e-10
# Rates up and down that are this close differ by rounding alone.
_NO_DRIFT = 2e-14

_WARNINGS = {
    "positive-recurrent": (),
    "null-recurrent": ("the chain is null-recurrent: it has no stationary distribution",),
    "transient": ("the chain is transient: it drifts upward, and rows of G sum to less than 1",),
}


@dataclass(frozen=True, eq=False)
class FundamentalMatrices:
    """The G and R that `fundamental_matrices` returns, with the evidence for them.

    Attributes
    ----------
    G, R : ndarray
        The matrices, read-only.
    residual : float
        The largest absolute row sum of G's equation, over the largest rate.
    iterations : int
        The steps taken.
    method : str
        The method that ran.
    load : float or None
        The long-run rate of steps up over that of steps down. It is None if the phases form several
        closed classes.
    recurrence : str
        ``"positive-recurrent"``, ``"null-recurrent"`` or ``"transient"``.
    converged : bool
        True: a method that fails raises `ConvergenceError` instead.

    Examples
    --------
    >>> import qcore as qc
    >>> found = qc.qbd.fundamental_matrices(down=[[1.0]], local=[[-5.0]], up=[[4.0]])
    >>> found.recurrence, found.G.round(12)
    ('transient', array([[0.25]]))
    """

    G: Array
    R: Array
    residual: float
    iterations: int
    method: str
    load: float | None
    recurrence: str
    converged: bool = True

    @property
    def warnings(self) -> tuple[str, ...]:
        """A note if the chain has no stationary distribution."""
        return _WARNINGS[self.recurrence]


def fundamental_matrices(
    *,
    down: ArrayLike,
    local: ArrayLike,
    up: ArrayLike,
    method: str = "auto",
    time: str = "continuous",
    tol: float | None = None,
    max_iter: int | None = None,
) -> FundamentalMatrices:
    """Find the matrices G and R of a QBD.

    They are the minimal solutions of ``down + local G + up G² = 0`` and
    ``up + R local + R² down = 0``. In discrete time the right sides are G and R.

    Parameters
    ----------
    down, local, up : (m, m) array_like
        The rates of steps one level down, within a level, and one level up. The rows of their sum
        add up to 0.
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
    FundamentalMatrices
        A chain that is not positive recurrent has them too: see its ``recurrence``.

    Raises
    ------
    ModelError
        If the blocks are invalid.
    ConvergenceError
        If the method fails on them.

    Examples
    --------
    >>> import qcore as qc
    >>> found = qc.qbd.fundamental_matrices(down=[[4.0]], local=[[-5.0]], up=[[1.0]])
    >>> found.G.round(12), found.R.round(12)
    (array([[1.]]), array([[0.25]]))
    """
    row_sum = blocks.row_sum_of(time)
    _checks.choice(method, "method", INFINITE_METHODS)
    tol, max_iter = blocks.read_tol(tol, 0.0), blocks.read_max_iter(max_iter, 0)
    if method in _CODES:
        # Packed float64 blocks, the usual case, need no copy and are checked in the kernel.
        found = _by_kernel(down, local, up, row_sum, method, tol, max_iter)
        if found:
            return found
    fall, stay, rise = blocks.Reader(time).body(down, local, up)
    if method in _TRANSFORMS:
        return _by_transform(fall, stay, rise, method, tol, max_iter)
    found = _by_kernel(fall, stay, rise, row_sum, method, tol, max_iter)
    assert found
    return found


def signed_matrices(*, down: Array, local: Array, up: Array) -> FundamentalMatrices:
    """G and R for unchecked blocks in continuous time, whose rates may be negative."""
    packed = (np.ascontiguousarray(block, dtype=np.float64) for block in (down, local, up))
    found = _by_kernel(next(packed), next(packed), next(packed), None, "auto", 0.0, 0)
    if not found:
        raise ModelError(f"the blocks must be square, of one order up to {blocks.MAX_ORDER:,}")
    return found


def _by_kernel(
    down: object,
    local: object,
    up: object,
    row_sum: float | None,
    method: str,
    tol: float,
    max_iter: int,
) -> FundamentalMatrices | None:
    status, G, R, residual, iterations, used, rise, fall = kernel.fundamental(
        down, local, up, row_sum, _CODES[method], tol, max_iter, blocks.MAX_ORDER
    )
    if status == kernel.INVALID:
        return None
    if status == kernel.FULL_RANK:
        raise UnsupportedError(
            "low-rank needs steps both up and down, from every phase in the end; "
            "use 'cyclic-reduction'"
        )
    if status == kernel.SINGULAR:
        raise ConvergenceError(
            f"{_NAMES[used]} met a singular matrix: from some phase, the chain may stay within "
            "a few levels for ever"
        )
    if status == kernel.NOT_CONVERGED:
        raise ConvergenceError(
            f"{_NAMES[used]} has not converged after {iterations:,} iterations "
            f"(residual {residual:.1e})"
        )
    # The kernel takes the diagonal from the row sums, which the check lets be a little off.
    if not residual <= max(100 * tol, 3 * kernel.ROW_TOLERANCE):
        raise _inaccurate(_NAMES[used], residual)
    return _result(G, R, residual, iterations, _NAMES[used], rise, fall)


def _by_transform(
    down: Array, local: Array, up: Array, method: str, tol: float, max_iter: int
) -> FundamentalMatrices:
    np.fill_diagonal(local, 0)
    np.fill_diagonal(local, -(down + local + up).sum(axis=1))
    problem = subspace.ShiftedProblem(down, local, up, _NO_DRIFT)
    G, R, iterations = problem.solve(_TRANSFORMS[method], method, tol, max_iter)
    residual = g_residual(down, local, up, G)
    if not residual <= max(100 * tol, ACCEPTED_RESIDUAL):
        raise _inaccurate(method, residual)
    G, R = _checks.frozen(G), _checks.frozen(R)
    return _result(G, R, residual, iterations, method, problem.rise, problem.fall)


def g_residual(down: Array, local: Array, up: Array, G: Array, row_sum: float = 0) -> float:
    """The residual that FundamentalMatrices describes; ``local`` is less ``row_sum`` I."""
    excess = down + blocks.product(local + blocks.product(up, G), G)
    return float(abs(excess).sum(axis=1).max() / (row_sum or abs(np.diag(local)).max() or 1))


def _inaccurate(method: str, residual: float) -> ConvergenceError:
    return ConvergenceError(f"{method} is unstable on these blocks: its residual is {residual:.1e}")


def _result(
    G: Array, R: Array, residual: float, iterations: int, method: str, rise: float, fall: float
) -> FundamentalMatrices:
    if fall > 0 or rise > 0:
        load: float | None = rise / fall if fall > 0 else math.inf
        is_null, is_transient = abs(rise - fall) <= _NO_DRIFT * fall, rise > fall
    else:
        load = None
        is_transient = G.sum(axis=1).min() < 1 - 1e-7
        is_null = not is_transient and abs(np.linalg.eigvals(R)).max() > 1 - 1e-12
    kind = "null-recurrent" if is_null else "transient" if is_transient else "positive-recurrent"
    return FundamentalMatrices(G, R, residual, iterations, method, load, kind)
