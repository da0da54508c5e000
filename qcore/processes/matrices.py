"""Checks and small computations on the matrices of Markovian processes."""

from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import ModelError

MAX_PHASES = 5_000
# Matrices copied from a paper are rounded; sums this close to right are repaired.
ROUNDING = 1e-6


def phase_matrix(value: Any, name: str, *, order: int | None = None) -> Array:
    if hasattr(value, "__len__") and getattr(value, "ndim", 1) and len(value) > MAX_PHASES:
        raise ModelError(f"{name} has {len(value):,} phases; the limit is {MAX_PHASES:,}")
    return check.square_matrix(value, name, order=order)


def distribution(value: Any, name: str) -> Array:
    """A probability vector, rescaled to sum to exactly one."""
    weights = check.vector(value, name)
    check.reject_entries(weights < 0, weights, name, "not be negative")
    if abs(weights.sum() - 1) > ROUNDING:
        raise ModelError(f"{name} sums to {weights.sum():.9g}; it must sum to 1")
    return weights / weights.sum()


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


def stationary(generator: Array) -> Array:
    """The row vector π with π Q = 0 and π 1 = 1."""
    system = generator.T / max(np.abs(generator).max(), 1e-300)
    system[-1] = 1
    return np.linalg.solve(system, np.eye(len(system))[-1])


def markov_stationary(rates: Array) -> Array:
    """The stationary vector of a chain with these rates or probabilities off the diagonal."""
    recurrent = recurrent_phases(rates, "the chain of phases")
    generator = rates[np.ix_(recurrent, recurrent)]
    np.fill_diagonal(generator, 0)
    np.fill_diagonal(generator, -generator.sum(axis=1))
    result = np.zeros(len(rates))
    result[recurrent] = stationary(generator)
    return result


def sojourn(moves: Array, exits: Array) -> Array:
    """The time in each phase before an exit, for the rates off the diagonal of ``moves``."""
    system = -moves
    np.fill_diagonal(system, 0)
    np.fill_diagonal(system, exits - system.sum(axis=1))
    return np.linalg.inv(system)


def evolve(start: Array, generator: Array, times: Array) -> Array:
    """The rows ``start @ expm(generator * t)``, one for each time.

    Each time is a sum of powers of two and a short rest, so all share a few exponentials.
    """
    if len(times) <= 8:
        rows = [start @ scipy.linalg.expm(generator * time) for time in times]
        return np.reshape(rows, (len(times), len(start)))
    unit = 0.25 / np.abs(generator).sum(axis=1).max()
    steps, rest = np.divmod(times, unit)
    term = np.tile(start, (len(times), 1))
    result = term.copy()
    for k in range(1, 14):
        term = term @ generator * (rest / k)[:, None]
        result += term
    while steps.any():
        steps, odd = np.divmod(steps, 2)
        if odd.any():
            result[odd > 0] = result[odd > 0] @ scipy.linalg.expm(generator * unit)
        unit *= 2
    return result


def power_series(left: Array, matrix: Array, right: Array, powers: Any) -> Array:
    """``left @ matrix^k @ right`` for each k of the increasing ``powers``."""
    result = np.empty(len(powers))
    for index, step in enumerate(np.diff(powers, prepend=0)):
        left = advance(left, matrix, int(step))
        result[index] = left @ right
    return result


def advance(row: Array, matrix: Array, steps: int) -> Array:
    """``row @ matrix^steps``."""
    if steps > max(len(matrix), 8):
        return row @ np.linalg.matrix_power(matrix, steps)
    for _ in range(steps):
        row = row @ matrix
    return row
