"""Checks and small computations on the matrices of Markovian processes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcore import _checks as check
from qcore._checks import Array
from qcore._kernels import dense
from qcore.errors import ModelError

MAX_PHASES = 5_000
MAX_RATE = 1e100
# Matrices copied from a paper are rounded; sums this close to right are repaired.
ROUNDING = 1e-6
# Over a time in which a chain makes this many moves, so many terms give its exponential.
SHORT_STEP, TERMS = 0.25, 14


def phase_matrix(value: Any, name: str, *, order: int | None = None) -> Array:
    shape = getattr(value, "shape", (len(value),) if isinstance(value, list | tuple) else ())
    if max(shape, default=0) > MAX_PHASES:
        raise ModelError(f"{name} has {max(shape):,} phases; the limit is {MAX_PHASES:,}")
    full = value.toarray() if hasattr(value, "toarray") else value
    return bounded(check.square_matrix(full, name, order=order), name)


def bounded(rates: Array, name: str) -> Array:
    if np.abs(rates).max() > MAX_RATE:
        check.reject_entries(np.abs(rates) > MAX_RATE, rates, name, f"be within ±{MAX_RATE:g}")
    return rates


def check_events(rates: Array) -> None:
    if not rates.any():
        raise ModelError("the process has no events in the long run: its rate is 0")
    if rates.max() < 1 / MAX_RATE:
        raise ModelError(f"the highest rate of events is {rates.max():g}, below {1 / MAX_RATE:g}")


def distribution(value: Any, name: str) -> Array:
    """A probability vector, rescaled to sum to exactly one."""
    weights = check.vector(value, name)
    check.reject_entries(weights < 0, weights, name, "not be negative")
    with np.errstate(over="ignore"):
        total = weights.sum()
    if abs(total - 1) > ROUNDING:
        raise ModelError(f"{name} sums to {total:.9g}; it must sum to 1")
    return weights / total


def off_diagonal(matrix: Array, name: str) -> Array:
    """The matrix without its diagonal, which must leave nothing negative."""
    result = matrix.copy()
    np.fill_diagonal(result, 0)
    check.reject_entries(result < 0, result, name, "not be negative off the diagonal")
    return result


def balanced(hidden: Array, event_rates: Array, name: str, total_name: str) -> Array:
    """``hidden`` with the diagonal that gives zero row sums together with ``event_rates``."""
    result = off_diagonal(hidden, name)
    leaving = result.sum(axis=1) + event_rates
    excess = leaving + np.diag(hidden)
    bad = np.abs(excess) > ROUNDING * leaving
    if bad.any():
        row = int(np.argmax(bad))
        raise ModelError(f"row {row} of {total_name} sums to {excess[row]:.6g}; it must sum to 0")
    np.fill_diagonal(result, -leaving)
    return result


def reachable(links: NDArray[np.bool_], start: NDArray[np.bool_]) -> NDArray[np.bool_]:
    seen = frontier = start
    while frontier.any():
        frontier = links[frontier].any(axis=0) & ~seen
        seen = seen | frontier
    return seen


def recurrent_phases(generator: Array, name: str) -> NDArray[np.bool_]:
    """The phases that the chain keeps visiting. They must form a single class."""
    links = generator > 0
    phases = np.arange(len(links))
    phase = 0
    while True:
        ahead = reachable(links, phases == phase)
        behind = reachable(links.T, phases == phase)
        if not (ahead & ~behind).any():
            break
        phase = int(np.flatnonzero(ahead & ~behind)[-1])
    if not behind.all():
        raise ModelError(
            f"{name} is reducible: phases {phase} and {int(np.argmin(behind))} never lead to "
            "each other, so the long-run behaviour would depend on the start"
        )
    return ahead


def rebalanced(moves: Array, exits: Array | float = 0.0) -> Array:
    """``moves`` with the diagonal that balances the other entries and ``exits``.

    A diagonal that is a sum of matrices loses the slow rates to the rounding of the fast ones.
    """
    result = moves.copy()
    np.fill_diagonal(result, 0)
    np.fill_diagonal(result, -(result.sum(axis=1) + exits))
    return result


def stationary(moves: Array) -> Array:
    """The stationary row vector of a chain with these rates or probabilities off the diagonal.

    If none is negative, the smallest entries are as accurate as the largest.
    """
    result = dense.stationary(moves)
    if result is None:
        raise ModelError("the chain of phases has no single stationary vector")
    return result


def sojourn(moves: Array, exits: Array) -> Array:
    """The time in each phase before an exit, for the rates off the diagonal of ``moves``."""
    result = dense.generator_inverse(moves, exits)
    if result is None or not np.isfinite(result).all():
        raise ModelError("the process has phases from which no event follows in a finite time")
    return result


def deviation(generator: Array, pi: Array, centred: Array) -> Array:
    """An x with ``-generator @ x = centred``, where ``pi @ centred`` is 0."""
    result = np.zeros(len(pi))
    others = np.arange(len(pi)) != np.argmax(np.abs(pi))
    if (generator < 0).sum() > (np.diag(generator) < 0).sum():
        return np.linalg.solve(np.abs(generator).max() * pi - generator, centred)
    if others.any():
        rows = generator[others]
        result[others] = sojourn(rows[:, others], rows[:, ~others][:, 0]) @ centred[others]
    return result


def squared(steps: Array) -> Array:
    """The square of a matrix whose rows sum to 1. Keeping them so saves a stiff chain's digits."""
    result = steps @ steps
    return result / result.sum(axis=1, keepdims=True)


def evolve(start: Array, generator: Array, times: Array) -> Array:
    """The rows ``start @ expm(generator * t)``, one for each time. The generator's rows sum to 0.

    Each time is a sum of powers of two and a short rest, so all share a few matrices.
    """
    unit = SHORT_STEP / np.abs(generator).sum(axis=1).max()
    steps, rest = np.divmod(times, unit)
    result = briefly(np.tile(start, (len(times), 1)), generator, rest[:, None])
    power = None
    while steps.any():
        power = briefly(np.eye(len(start)), generator, unit) if power is None else squared(power)
        steps, odd = np.divmod(steps, 2)
        if odd.any():
            result[odd > 0] = result[odd > 0] @ power
    return result


def briefly(rows: Array, generator: Array, time: Array | float) -> Array:
    """``rows @ expm(generator * time)`` for a time of at most ``SHORT_STEP`` moves."""
    result = rows
    for k in range(TERMS, 0, -1):
        result = rows + result @ generator * (time / k)
    return result


def power_series(left: Array, steps: Array, right: Array, powers: Any) -> Array:
    """``left @ steps^k @ right`` for each k of the increasing ``powers``."""
    result = np.empty(len(powers))
    for index, count in enumerate(np.diff(powers, prepend=0).tolist()):
        left = advance(left, steps, count)
        result[index] = left @ right
    return result


def advance(row: Array, steps: Array, count: int) -> Array:
    """``row @ steps^count``, where the rows of ``steps`` sum to 1."""
    while count > max(len(steps), 8):
        count, odd = divmod(count, 2)
        row, steps = row @ steps if odd else row, squared(steps)
    for _ in range(count):
        row = row @ steps
    return row
