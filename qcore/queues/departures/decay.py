"""How fast the autocorrelation of departures dies out, and the level that a model needs for that.

The rate is the second-largest modulus among the eigenvalues of (-D0)⁻¹ D1 (Zhang et al. 2009,
section IV-C). Its eigenvectors grow geometrically with the level, and rounding would swamp it. So
the matrices are first rescaled, level by level, to make them flat.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import ConvergenceError, ModelError
from qcore.processes.banded import Sparse, sparse_matrices
from qcore.queues.departures.levels import Levels
from qcore.queues.departures.truncations import truncated
from qcore.queues.result import QueueResult

MAX_SEARCH_ENTRIES = 10_000_000
"""Bounds the states of a model that is tried, times the width of its band."""

_METHODS = ("level-probability", "etaqa")
_DENSE_STATES = 250
_KRYLOV_STEPS = 40
# Eigenvalues this close to the unit circle lie on it.
_UNIT = 1e-11
# The excess of a model without error.
_EXACT = -5.0


class _Band(NamedTuple):
    """The repeating levels' eigenvalues fill a band up to ``edge``, where eigenvectors grow by a
    factor of e^``growth`` a level."""

    edge: float
    growth: float


def decay_rate(
    queue: QueueResult, level: int | None = None, *, method: str = "level-probability"
) -> float:
    """Give the factor by which the departures' autocorrelation shrinks with each lag, far out.

    It is an eigenvalue, and so only bounds the decay: the departures of M/M/1 have one, and no
    correlation.

    Parameters
    ----------
    queue : QueueResult
        A queue from `solve_queue`.
    level : int, optional
        The level of a model from `truncated`. The default is the true departures.
    method : {"level-probability", "etaqa"}, default "level-probability"
        The kind of model, as in `truncated`.

    Returns
    -------
    float
        The factor, from 0 to 1. It is 1 if the service is periodic.

    Examples
    --------
    >>> import qcore as qc
    >>> queue = qc.solve_queue(qc.Exponential(0.5), qc.Exponential(1.0))
    >>> round(qc.departures.decay_rate(queue), 6)
    0.888889
    """
    return min(abs(decay_eigenvalue(queue, level, method=method)), 1.0)


def decay_eigenvalue(
    queue: QueueResult, level: int | None = None, *, method: str = "level-probability"
) -> complex:
    """Give the eigenvalue whose modulus is `decay_rate`.

    Parameters
    ----------
    queue : QueueResult
        A queue from `solve_queue`.
    level : int, optional
        The level of a model from `truncated`. The default is the true departures.
    method : {"level-probability", "etaqa"}, default "level-probability"
        The kind of model, as in `truncated`.

    Returns
    -------
    complex
        Of a conjugate pair, the one above the real axis. Its angle makes the correlation oscillate.

    Examples
    --------
    >>> import qcore as qc
    >>> queue = qc.solve_queue(qc.Exponential(0.5), qc.Exponential(1.0))
    >>> round(qc.departures.decay_eigenvalue(queue).real, 6)
    0.888889
    """
    check.choice(method, "method", _METHODS)
    values = _eigenvalues(queue, level, method, _band(Levels.of(queue)))
    value = values[np.argmax(np.abs(values))]
    return complex(value.real, abs(value.imag))


def truncation_level(
    queue: QueueResult, tol: float = 0.05, *, method: str = "level-probability"
) -> int:
    """Find the level from which `truncated` has about the true area under the autocorrelation.

    With decay rates r for the model and R for the true departures, the relative error of the area
    is taken as abs(R - r) / (1 - r). That tends to overstate it.

    Parameters
    ----------
    queue : QueueResult
        A queue from `solve_queue`.
    tol : float, default 0.05
        The most that this error may be.
    method : {"level-probability", "etaqa"}, default "level-probability"
        The kind of model, as in `truncated`.

    Returns
    -------
    int
        The level.

    Raises
    ------
    ConvergenceError
        If no level within the limits is enough.

    Examples
    --------
    >>> import qcore as qc
    >>> queue = qc.solve_queue(qc.Exponential(0.5), qc.Erlang(2, mean=1))
    >>> qc.departures.truncation_level(queue, tol=0.05)
    29
    """
    check.choice(method, "method", _METHODS)
    if not 1e-12 <= check.positive(tol, "tol") < 1:
        raise ModelError(f"tol must be below 1 and at least 1e-12, not {tol:g}")
    levels = Levels.of(queue)
    band = _band(levels)
    true = _largest_inside(_eigenvalues(queue, None, method, band))
    most = _highest_level(levels)

    @functools.cache
    def excess(level: int) -> float:
        """The logarithm of the error over ``tol``."""
        if levels.capacity is not None and level >= levels.capacity:
            return _EXACT
        if level > most:
            raise ConvergenceError(
                f"no model up to level {most:,} has a decay rate near enough to the true "
                f"{true:.12g}; give a larger tol than {tol:g}"
            )
        rate = _largest_inside(_eigenvalues(queue, level, method, band))
        return math.log(max(abs(true - rate) / (1 - rate) / tol, math.exp(_EXACT)))

    # At low levels the rate is erratic, and can be right by chance: so the next must be too.
    low, high = levels.servers, levels.servers + 1
    while excess(high) > 0 or (high <= 64 and 2 * high <= most and excess(2 * high) > 0):
        low, high = high, 2 * high if high >= most else min(2 * high, most)
    # Far up, the error falls as a power of the level.
    while high - low > 1:
        share = excess(low) / (excess(low) - excess(high)) if low > 64 else 0.5
        middle = min(max(math.ceil(low * (high / low) ** share), low + 1), high - 1)
        low, high = (middle, high) if excess(middle) > 0 else (low, middle)
    return levels.highest(high)


def _highest_level(levels: Levels) -> int:
    width = len(levels.rises(levels.servers)) + 6
    return max(MAX_SEARCH_ENTRIES // (width * levels.chain.order(levels.servers) ** 2), 2)


def _largest_inside(values: Any) -> float:
    moduli = np.abs(values)
    return float(moduli[moduli <= 1 - _UNIT].max(initial=0))


def _band(levels: Levels) -> _Band:
    """Minimises the spectral radius of (-(local + Σ up[k] z^k))⁻¹ down / z, convex in log z."""
    n, chain = levels.servers + 1, levels.chain
    down, rises = chain.down(n), np.array(levels.rises(n))
    local = chain.local(n) - (rises.sum(axis=0) if n == levels.capacity else 0)

    def radius(growth: float) -> float:
        if growth * len(rises) > 300:
            return math.inf
        silent = local + np.tensordot(np.exp(growth * np.arange(1, len(rises) + 1)), rises, 1)
        if np.linalg.eigvals(silent).real.max() > -1e-14 * np.abs(local).max():
            return math.inf
        return np.abs(np.linalg.eigvals(np.linalg.solve(silent, down))).max() / math.exp(growth)

    golden = (3 - math.sqrt(5)) / 2
    far, near, best, least = 30.0, -30.0, 0.0, radius(0)
    while abs(far - near) > 1e-8:
        if abs(near - best) > abs(far - best):
            far, near = near, far
        trial = best + golden * (far - best)
        if (value := radius(trial)) < least:
            near, best, least = best, trial, value
        else:
            far = trial
    return _Band(min(least, 1.0), best)


def _eigenvalues(queue: QueueResult, level: int | None, method: str, band: _Band) -> Any:
    """The eigenvalues of largest modulus, and maybe others, without the one at 1."""
    levels = Levels.of(queue)
    if level is None and levels.capacity is not None:
        level, method = levels.capacity, "level-probability"
    if level is not None:
        D0, D1 = sparse_matrices(truncated(queue, level, method=method))
        return _outermost(D0, D1, levels.sizes(levels.highest(int(level))), band)
    # Outside the band, a chain that is cut off far enough up has the true eigenvalues.
    most = _highest_level(levels)
    top = levels.servers + int(min(max(15 / max(band.growth, 1e-9), 30), most))
    chain = levels.unroll(top + 1)
    kept = slice(int(chain.sizes[:-1].sum()))
    D0, D1 = chain.silent[kept, kept], chain.events[kept, kept]
    return np.append(_outermost(D0, D1, chain.sizes[:-1], band), min(band.edge, 1 - _UNIT))


def _outermost(D0: Sparse, D1: Sparse, sizes: Any, band: _Band) -> Any:
    heights: Any = np.repeat(np.arange(len(sizes)), sizes) * band.growth
    leaving, events = _rescaled(-D0, heights), _rescaled(D1, heights)
    if len(heights) <= _DENSE_STATES:
        values = np.linalg.eigvals(np.linalg.solve(leaving.toarray(), events.toarray()))
        return np.delete(values, np.argmin(np.abs(values - 1)))
    # The band is crowded: only a shift close to its edge tells its eigenvalues apart. The other
    # shifts look for lone ones between there and 1, and near -1.
    gap = max(1 - band.edge, 1e-12)
    found = [_converged(leaving, events)]
    for shift in (*(band.edge + gap * np.array([1.5, 0.1, 1e-7])), -1 - gap):
        found.append(shift + 1 / _converged(events - shift * leaving, leaving))
    values = np.concatenate(found)
    values = values[np.abs(values - values[np.argmin(np.abs(values - 1))]) > _UNIT + 1e-7 * gap]
    if not len(values):
        raise ConvergenceError("the search for the second-largest eigenvalue found none")
    return values


def _rescaled(matrix: Sparse, heights: Array) -> Sparse:
    entries = matrix.tocoo(copy=True)
    entries.data *= np.exp(heights[entries.col] - heights[entries.row])
    return entries.tocsr()


def _converged(divisor: Sparse, matrix: Sparse) -> Any:
    """The eigenvalues of divisor⁻¹ matrix that a short run of Arnoldi's method pins down."""
    from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

    entries = divisor.tocoo()
    below = entries.row - entries.col
    lower, upper = max(below.max(), 0), max(-below.min(), 0)
    band = np.zeros((2 * lower + upper + 1, divisor.shape[0]), order="F")
    band[lower + upper + below, entries.col] = entries.data
    factors, pivots, singular = dgbtrf(band, lower, upper, overwrite_ab=True)
    if singular:
        return np.zeros(0)
    operator = LinearOperator(
        matrix.shape, lambda x: dgbtrs(factors, lower, upper, matrix @ x, pivots)[0], dtype=float
    )
    start = np.random.default_rng(0).random(matrix.shape[0])
    try:
        values = eigs(
            operator,
            4,
            v0=start,
            ncv=_KRYLOV_STEPS,
            maxiter=2,
            tol=1e-12,
            return_eigenvectors=False,
        )
    except ArpackNoConvergence as partial:
        values = partial.eigenvalues
    return values[np.abs(values) > 1e-8 * np.abs(values).max(initial=0)]
