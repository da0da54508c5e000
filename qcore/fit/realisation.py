"""Matrices that have given moments and joint moments (Telek and Horváth 2007).

With M = (-D0)⁻¹ and P = M D1, the moments are products of the rows α M^i with the columns M^j 1,
with nothing, M or P in between. Any other bases of those two spaces give the same process.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from qcore._checks import Array
from qcore.fit.moment_sets import JointMoments, factorials
from qcore.processes import MEP
from qcore.processes.banded import Banded, factorise, sparse_matrices
from qcore.processes.markovian import MatrixProcess

# A direction that is this small a part of its vector is rounding, not a further phase.
_BREAKDOWN = 1e-9
_SINGULAR = 1e-13
# A factor of decay from gap to gap that is this near 1 cannot be told from it.
_NO_DECAY = 1e-9


@dataclass(frozen=True)
class Products:
    """The three matrices of products, and α and 1 against the bases. Order k is their corner."""

    plain: Array
    sojourn: Array
    embedded: Array
    start: Array
    ones: Array
    time_unit: float = 1.0

    def realise(self, order: int) -> MatrixProcess | None:
        """The process of this order, or None if the moments have too low a rank."""
        if order > len(self.plain):
            return None
        corner = np.s_[:order, :order]
        u, sizes, vt = np.linalg.svd(self.plain[corner])
        if not sizes[-1] > _SINGULAR * sizes[0]:
            return None
        # Balanced coordinates keep the entries moderate.
        left, right = (u / np.sqrt(sizes)).T, vt.T / np.sqrt(sizes)
        there, back = to_ones(left @ self.ones[:order])
        left, right = there @ left, right @ back
        try:
            D0 = -np.linalg.inv(left @ self.sojourn[corner] @ right * self.time_unit)
        except np.linalg.LinAlgError:
            return None
        D1 = -D0 @ left @ self.embedded[corner] @ right
        D1 -= (D0 + D1).mean(axis=1, keepdims=True)
        process = MEP.unchecked(D0, D1)
        alpha = self.start[:order] @ right
        in_time = np.linalg.solve(-D0.T, alpha)
        process.__dict__["phase_distribution"] = in_time / in_time.sum()
        return process


def to_ones(column: Array) -> tuple[Array, Array]:
    """A scaled reflection that takes ``column`` to a column of ones, and its inverse."""
    size = len(column)
    scale = np.copysign(np.sqrt(size) / np.linalg.norm(column), -column.sum())
    normal = column * scale - 1
    mirror = np.eye(size) - 2 * np.outer(normal, normal) / (normal @ normal)
    return mirror * scale, mirror / scale


def products_of_moments(moments: JointMoments) -> Products:
    single, joint = moments._without_factorials()
    order, mean = moments.order, single[1]
    places = np.add.outer(np.arange(order), np.arange(order))
    scale = 1 / np.sqrt(single[: 2 * order : 2])
    both = np.outer(scale, scale)
    edge = single[:order] * scale
    return Products(
        single[places] * both, single[places + 1] * both / mean, joint * both, edge, edge, mean
    )


def _krylov(start: Array, step: Callable[[Array], Array], order: int) -> Array:
    """Orthonormal rows that span start, step(start), …; fewer if the space ends earlier."""
    basis = np.empty((order, len(start)))
    basis[0] = start / np.linalg.norm(start)
    for k in range(1, order):
        vector = step(basis[k - 1])
        size = np.linalg.norm(vector)
        for _ in range(2):
            vector = vector - basis[:k] @ vector @ basis[:k]
        rest = np.linalg.norm(vector)
        if not rest > _BREAKDOWN * size:
            return basis[:k]
        basis[k] = vector / rest
    return basis


def _powers(start: Array, step: Callable[[Array], Array], count: int) -> Array:
    rows = [start]
    for _ in range(count - 1):
        rows.append(step(rows[-1]))
    return np.array(rows)


def moments_and_products(
    alpha: Array, D0: Any, D1: Any, order: int
) -> tuple[JointMoments, Products]:
    """The moments of a dense or sparse chain that starts from ``alpha``, and their products.

    The products are in orthonormal bases, which keep digits that the moments themselves lose.
    """
    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    if isinstance(D0, np.ndarray):
        sojourn = np.linalg.inv(-D0)
        forward, backward = sojourn.dot, sojourn.T.dot
    else:
        factors = factorise(-D0)
        forward, backward = factors.solve, lambda row: factors.solve(row, "T")
    ones, weights = np.ones(len(alpha)), factorials(2 * order)
    with np.errstate(over="ignore", invalid="ignore"):
        rows = _powers(alpha, backward, 2 * order)
        joint = rows[1 : order + 1] @ (D1 @ _powers(ones, forward, order).T)
        joint *= np.outer(weights[:order], weights[:order])
        moments = JointMoments((rows.sum(axis=1) * weights)[1:], joint[1:, 1:])

    rows, columns = _krylov(alpha, backward, order), _krylov(ones, forward, order)
    rank = min(len(rows), len(columns))
    rows, right = rows[:rank], columns[:rank].T
    later = backward(rows.T).T
    return moments, Products(
        rows @ right, later @ right, later @ (D1 @ right), alpha @ right, rows.sum(axis=1)
    )


def chain_of(process: MatrixProcess) -> tuple[Array, Any, Any]:
    """α, D0 and D1, which stay sparse if the process is banded."""
    D0, D1 = sparse_matrices(process) if isinstance(process, Banded) else (process.D0, process.D1)
    return process.alpha, D0, D1


def negative_mass(process: MatrixProcess) -> float:
    """How much negative probability the law of two consecutive gaps holds; infinite if it diverges.

    Cells of a grid count by their probability or by their share of time, whichever is more.
    """
    rates = np.linalg.eigvals(-process.D0)
    if not rates.real.min() > 1e-14 * np.abs(rates).max():
        return np.inf
    memory = np.linalg.eigvals(process.embedded - process.alpha)
    drift = np.linalg.eigvals(process.D0 + process.D1).real.max() * process.mean
    if np.abs(memory).max() > 1 + _NO_DECAY or drift > 1e-7:
        return np.inf
    # Phases that never mix leave a queue without a unique solution. The moments of the departures
    # of an M/M/c/K queue with room to wait ask for such phases.
    if np.abs(memory - 1).min() < _NO_DECAY:
        return np.inf
    # Three times to an octave, from well below the fastest phase to well beyond the slowest.
    first = 0.02 / np.abs(rates).max() * 2 ** (np.arange(3) / 3)
    octaves = [scipy.linalg.expm(process.D0 * first[:, None, None])]
    while first[0] * 2 ** len(octaves) < 20 / rates.real.min():
        octaves.append(octaves[-1] @ octaves[-1])
    times = np.outer(2.0 ** np.arange(len(octaves)), first).ravel()
    decayed = np.concatenate([np.eye(process.phases)[None], *octaves])
    cells = decayed[:-1] - decayed[1:]
    pairs = process.alpha @ cells @ process.embedded @ cells.sum(axis=2).T
    weights = np.maximum(times / process.mean, 1)
    return float(np.maximum(-pairs * np.maximum.outer(weights, weights), 0).sum())
