"""Streams that a counter makes: every k-th job, or k jobs for each."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore.processes import BMAP, MAP, MEP
from qcore.processes.markovian import MatrixProcess

# Rounding in a multiplier, such as 1/3, that the counter forgives.
ROUNDING = 1e-9


@lru_cache(maxsize=64)
def _counter(gap: float, states: int) -> tuple[Array, Array]:
    """A counter's moves at a job that passes unmarked, and at one of every ``gap`` on average.

    The count still to go is projected on polynomials, if it has more values than ``states``.
    """
    size = math.ceil(gap * (1 - ROUNDING))
    fresh = np.zeros(size)
    fresh[-1] = 1 if size - gap < ROUNDING * gap else gap - (size - 1)
    fresh[size - 2] += 1 - fresh[-1]
    if size <= states:
        return np.eye(size, k=-1), np.outer(np.eye(size)[0], fresh)
    roots = np.sqrt(np.cumsum(fresh[::-1])[::-1] / gap)[:, None]
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, size), states - 1)
    basis = np.linalg.qr(powers * roots)[0] / roots
    basis[:, 0] = 1
    duals = (basis * roots**2).T
    # In this basis the constant is a column of ones, as in a Markov chain.
    to_rates, back = np.eye(states), np.eye(states)
    to_rates[1:, 0], back[1:, 0] = 1, -1
    moves = duals[:, 1:] @ basis[:-1], np.outer(duals[:, 0], fresh @ basis)
    return to_rates @ moves[0] @ back, to_rates @ moves[1] @ back


def as_process(D0: Any, D1: Any) -> MatrixProcess:
    signed = (D1 < 0).any() or (D0 < 0).sum() > (D0.diagonal() < 0).sum()
    return (MEP if signed else MAP).unchecked(np.array(D0), np.array(D1))


def _states(arrivals: MatrixProcess) -> int:
    return 9 if arrivals.phases == 1 else 5 if arrivals.phases <= 5 else 3


def is_counted_exactly(arrivals: MatrixProcess, gap: int) -> bool:
    return gap <= _states(arrivals)


def one_in(arrivals: MatrixProcess, gap: float) -> MatrixProcess:
    quiet, marked = _counter(gap, _states(arrivals))
    D0 = np.kron(arrivals.D0, np.eye(len(quiet))) + np.kron(arrivals.D1, quiet)
    return as_process(D0, np.kron(arrivals.D1, marked))


def multiplied(arrivals: MatrixProcess, factor: float) -> MatrixProcess | BMAP:
    whole = math.floor(factor + ROUNDING)
    if not whole:
        return one_in(arrivals, 1 / factor)
    moves: tuple[Array, ...] = (np.ones((1, 1)),)
    if factor - whole > 1e-6:
        moves = _counter(1 / (factor - whole), 3)
    D = np.zeros((whole + len(moves), *[arrivals.phases * len(moves[0])] * 2))
    D[0] = np.kron(arrivals.D0, np.eye(len(moves[0])))
    D[whole:] = [np.kron(arrivals.D1, move) for move in moves]
    return BMAP.unchecked(D) if len(D) > 2 else as_process(*D)
