"""The products of basis functions that are kept, and the balance equations on them (37)."""

import contextlib
import math
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from qcore._checks import Array
from qcore._kernels.factors import Factors
from qcore._kernels.galerkin import Operator, Products, Sweep
from qcore.analysis.multiscale.clusters.member import UnsolvedError
from qcore.analysis.multiscale.clusters.moves import Terms

# Up to this many products, elimination is quicker than GMRES; up to the second, it steps in
# where GMRES fails.
_LARGEST_QUICK, _LARGEST_DENSE = 200, 1500
# Among more nodes than this, pairs whose grades multiply to more than the second add only time.
_FEW_NODES, _HIGHEST_PAIR = 4, 8
_MOST_STEPS = 120
# A restart asks for less: rounding may be what kept GMRES from the first.
_TOLS = 1e-9, 1e-7


class Space:
    """The products of at most ``ungraded`` functions, and those of at most ``most`` whose
    grades multiply to at most ``limit``. The constant is first, and single functions come next.
    """

    def __init__(self, grades: tuple[tuple[int, ...], ...], ungraded: int, most: int, limit: int):
        sizes = [len(part) for part in grades]
        self.starts = np.cumsum([0, *sizes], dtype=np.intc)
        self.nodes = nodes = np.repeat(np.arange(len(sizes), dtype=np.intc), sizes)
        flat = np.array([grade for part in grades for grade in part], np.intc)
        varying = np.flatnonzero(np.arange(len(nodes)) != self.starts[nodes]).astype(np.intc)
        rows, grade = varying[:, None], flat[varying]
        parts, products = [rows[:1, :0], rows], [np.ones(1, np.intc), grade]
        for order in range(2, most + 1):
            if order > ungraded:
                rows, grade = rows[grade <= limit], grade[grade <= limit]
            allowed = nodes[rows[:, -1:]] < nodes[varying]
            if order > ungraded:
                allowed &= grade[:, None] * flat[varying] <= limit
            elif len(grades) > _FEW_NODES:
                allowed &= grade[:, None] * flat[varying] <= _HIGHEST_PAIR
            old, new = np.nonzero(allowed)
            rows, grade = (
                np.column_stack([rows[old], varying[new]]),
                grade[old] * flat[varying[new]],
            )
            parts.append(rows)
            products.append(grade)
        self.grade = np.concatenate(products)
        self.size, self.singles = len(self.grade), len(varying)
        self.table = np.full((self.size, most), -1, np.intc)
        at = 0
        for part in parts:
            self.table[at : at + len(part), : part.shape[1]] = part
            at += len(part)
        self.everything = np.arange(self.size, dtype=np.intc)
        self._products = Products(self.table, self.starts, nodes, flat, ungraded, limit)

    def operator(
        self, matrices: Array, terms: Terms, rows: NDArray[np.intc], *, balanced: bool
    ) -> Operator:
        return Operator(self._products, matrices, *terms, rows, balanced)

    def coefficients(self, solution: Array, node: int) -> Array:
        """The means of one node's functions."""
        first, stop = self.starts[node] - node, self.starts[node + 1] - node
        result = solution[first:stop].copy()
        result[0] = 1
        return result

    @cached_property
    def _blocks(self) -> tuple[NDArray[np.intc], NDArray[np.intc]]:
        """The products by their nodes, and then the slow ones, which the whole cluster shares."""
        nodes = np.where(self.table >= 0, self.nodes[self.table] + 1, 0)
        keys = nodes @ (len(self.starts) ** np.arange(nodes.shape[1]))
        order = np.argsort(keys, kind="stable").astype(np.intc)
        slow = self.everything[(self.grade == 1) | (self.everything <= self.singles)]
        rows = np.append(order[1:], slow[1:])
        starts = np.append(np.flatnonzero(np.diff(keys[order])), [self.size - 1, len(rows)])
        return rows, starts.astype(np.intc)

    def solve(self, generator: Operator) -> Array:
        """The mean of each product in the steady state."""
        solution = np.zeros(self.size)
        solution[0] = 1
        if self.size > _LARGEST_QUICK:
            with contextlib.suppress(ArithmeticError, np.linalg.LinAlgError):
                sweep = Sweep(generator, *self._blocks)
                if any(_gmres(sweep, solution, tol) for tol in _TOLS):
                    return solution
        if self.size > _LARGEST_DENSE:
            raise UnsolvedError("their equations did not converge")
        system = generator.block(self.everything, self.everything)[1:]
        system /= np.abs(system).max(axis=1, keepdims=True)
        try:
            solution[1:] = Factors(system[:, 1:].copy()).solve(-system[:, 0])
        except np.linalg.LinAlgError:
            raise UnsolvedError("their equations are singular") from None
        return solution


space_for = lru_cache(maxsize=16)(Space)


def _gmres(sweep: Sweep, x: Array, tol: float) -> bool:
    """Bring x nearer to the sweep's fixed point; True if within ``tol``."""
    vectors = np.empty((_MOST_STEPS + 1, len(x)))
    vectors[0] = x
    sweep(vectors[0])
    vectors[0] -= x
    if (length := math.sqrt(vectors[0] @ vectors[0])) <= tol:
        return True
    vectors[0] /= length
    hessenberg = np.zeros((_MOST_STEPS + 1, _MOST_STEPS))
    # The left null vector of the Hessenberg matrix gives the residual without solving.
    null, squares = np.ones(_MOST_STEPS + 1), 1.0
    for k in range(1, _MOST_STEPS + 1):
        new, old = vectors[k], vectors[:k]
        new[:] = vectors[k - 1]
        sweep(new)
        hessenberg[:k, k - 1] = column = old @ new
        new -= column @ old
        hessenberg[k - 1, k - 1] -= 1
        hessenberg[k, k - 1] = rest = max(math.sqrt(new @ new), 1e-100)
        new /= rest
        null[k] = entry = -float(null[:k] @ hessenberg[:k, k - 1]) / rest
        squares += entry * entry
        if not length > tol * math.sqrt(squares):
            break
    right = length * null[:k] / squares
    right[0] -= length
    x += np.linalg.solve(hessenberg[:k, :k], right) @ vectors[:k]
    return length <= tol * math.sqrt(squares)
