"""The time until a large sparse chain ends, as a small matrix-exponential law.

The equation of the tail is projected on a rational Krylov space. That keeps the first moments, and
needs a few factorisations however stiff the chain is. The inner product weighs each state by the
time spent in it, which makes the projection of a Markov chain stable.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from qcore._checks import Array
from qcore.queues.delays import MatrixExponentialTime

# Frequencies, in units of one over the mean, and the vectors that each adds to the space.
_SHIFTS = (0.0, 10), (8.0, 40), (100.0, 16), (3000.0, 6)
NO_TIME = MatrixExponentialTime(np.zeros(1), -np.ones((1, 1)), np.ones(1), 0.0)


def absorption_time(
    generator: Any, start: Array, success: Array, clock: Array, block: int, at_once: float = 0.0
) -> MatrixExponentialTime:
    """The time that a clock shows when the chain ends by the rates ``success``, given that it does.

    The ``clock`` has a pace for each state. ``at_once`` is a weight beside ``start``, of chains
    that succeed without starting. States come in runs of ``block``, within which signs may differ.
    """
    generator = sp.csc_array(generator)
    factors = splu(-generator)
    tail = factors.solve(success)
    total = at_once + start @ tail
    if len(still := np.flatnonzero(clock == 0)) == len(clock):
        return NO_TIME
    passing = splu(-generator[still][:, still]) if len(still) else None

    def complete(columns: Array) -> None:
        """Where the clock stands still, a tail is that of the state in which it next runs."""
        if passing is not None:
            columns[still] = 0
            columns[still] = passing.solve((generator @ columns)[still])

    complete(tail)
    stay = factors.solve(start, "T")
    positive, mean = float(start @ tail), float(stay @ (clock * tail))
    if not (positive > 1e-280 and mean > 0):
        return NO_TIME
    if stay.min() < -1e-9 * stay.max():
        stay = np.repeat(np.abs(stay).reshape(-1, block).sum(axis=1), block)
    stay = np.abs(stay) / np.abs(stay).dot(clock)
    weights, basis = stay * clock, np.zeros((1 + sum(n for _, n in _SHIFTS), len(tail)))
    length = np.sqrt(weights @ tail**2)
    basis[0], size = tail * (clock > 0) / length, 1
    for shift, count in _SHIFTS:
        if shift:
            factors = splu(
                sp.csc_array(sp.diags_array(shift * positive / mean * clock) - generator)
            )
        for _ in range(count):
            vector = factors.solve(clock * basis[size - 1])
            vector[still] = 0
            before = weights @ vector**2
            for _ in range(2):
                vector -= (basis[:size] @ (weights * vector)) @ basis[:size]
            if not (after := weights @ vector**2) > 1e-20 * before:
                break
            basis[size], size = vector / np.sqrt(after), size + 1
    basis = basis[:size]
    complete(basis.T)
    small = (basis * (stay * (clock > 0))) @ (generator @ basis.T)
    # Only a signed chain can leave modes that grow.
    upper, turn, size = scipy.linalg.schur(small, sort="lhp")
    return MatrixExponentialTime(
        (basis @ start) @ turn[:, :size] / total,
        upper[:size, :size],
        length * turn[0, :size],
        min(positive / total, 1.0),
    )
