"""The matrix G of an M/G/1-type chain: the phase in which it first reaches the level below.

Blocks are stacked as down, local, up by 1, …, up by b, in continuous time.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from qcore._checks import Array
from qcore._kernels import dense
from qcore._kernels import mg1 as kernel
from qcore.errors import ConvergenceError, UnstableError, UnsupportedError
from qcore.qbd.blocks import MAX_ORDER, product
from qcore.qbd.matrices import ACCEPTED_RESIDUAL, signed_matrices

MG1_METHODS = ("auto", "successive-substitution", "cyclic-reduction", "newton")

_ROUNDING = 5e-16
_FULL_LOAD = 1 - 2e-14
_MOST_SUBSTITUTIONS = 1_000_000
_MOST_NEWTON_STEPS = 100


class Passage(NamedTuple):
    G: Array
    residual: float
    iterations: int
    method: str
    load: float


def first_passage(blocks: Array, method: str = "auto") -> Passage:
    """The stochastic G with ``down + local G + Σ up[k] G^(k+1) = 0``. Rates may be negative."""
    reach, order = len(blocks) - 2, blocks.shape[1]
    phases = dense.stationary(blocks.sum(axis=0))
    if phases is None:
        raise UnsupportedError("the phases of the repeating levels form several closed classes")
    flows = blocks.sum(axis=2) @ phases
    load = float(flows[2:] @ np.arange(1, reach + 1) / flows[0]) if flows[0] > 0 else math.inf
    if not load < _FULL_LOAD:
        raise UnstableError(
            f"the chain rises {load:.12g} times as fast as it falls, so it has no steady state"
        )
    G, steps, done = np.tile(phases, (order, 1)), 0, False
    if method == "auto":
        # Substitution wins unless it is slow, so it runs for as long as the best other would take.
        costs = {
            "cyclic-reduction": 40.0 * (reach * order) ** 3 + 3e5,
            "newton": 60.0 * order**4 + 200.0 * reach * order**3 + 2e6 * (order + 5),
        }
        method = min(costs, key=costs.__getitem__)
        budget = costs[method] / ((reach + 2) * (order**3 + 150))
        steps, done = kernel.iterate(blocks, G, _ROUNDING, int(budget) + 2)
    elif method == "successive-substitution":
        steps, done = kernel.iterate(blocks, G, _ROUNDING, _MOST_SUBSTITUTIONS)
        if not done:
            raise ConvergenceError(f"{method} is too slow on these blocks; use 'auto'")
    if done:
        method = "successive-substitution"
    else:
        G, steps = _by_newton(blocks, phases) if method == "newton" else _by_grouping(blocks)
        if (blocks[0] >= 0).all() and (blocks[2:] >= 0).all() and G.min() > -1e-12:
            # Steps without subtraction restore the zeros and the signs that rounding took.
            G = np.maximum(G, 0)
            kernel.iterate(blocks, G, 0.0, 2)
    if (blocks[[0, *range(2, reach + 2)]] >= 0).all() and G.min() >= 0:
        _clear_rounding(blocks, G)
    residual = float(np.abs(_excess(blocks, G)[0]).sum(axis=1).max())
    residual /= np.abs(np.diag(blocks[1])).max()
    if not residual <= ACCEPTED_RESIDUAL:
        raise ConvergenceError(f"{method} fails on these blocks: its residual is {residual:.1e}")
    return Passage(G, residual, steps, method, load)


def _clear_rounding(blocks: Array, G: Array) -> None:
    """Zeroes tiny entries that no path explains: they would join classes that are apart."""
    tiny = (G > 0) & (G < 1e-12)
    if not tiny.any():
        return
    links, paths = (blocks > 0).astype(float), np.zeros(G.shape, dtype=bool)
    while (tiny & ~paths).any():
        steps = paths / np.maximum(paths.sum(axis=1, keepdims=True), 1)
        within = kernel.folded(links, steps)[0] + np.eye(len(G)) > 0
        for _ in range(len(G).bit_length()):
            within = product(within * 1.0, within * 1.0) > 0
        found = product(within * 1.0, links[0]) > 0
        if not (found & ~paths).any():
            break
        paths |= found
    G[tiny & ~paths] = 0


def _excess(blocks: Array, G: Array) -> tuple[Array, Array]:
    sums = kernel.folded(blocks, G)
    return blocks[0] + product(sums[0], G), sums


def _by_grouping(blocks: Array) -> tuple[Array, int]:
    """Every b levels become one, which makes the chain a QBD."""
    reach, order = len(blocks) - 2, blocks.shape[1]
    size = reach * order
    if size > MAX_ORDER:
        raise UnsupportedError(
            f"cyclic-reduction needs {size:,} states in a group of levels, and takes at most "
            f"{MAX_ORDER:,}; use 'newton'"
        )
    row = np.hstack(list(blocks))
    band = np.zeros((size, 3 * size))
    for start in range(0, size, order):
        left = size + start - order
        band[start : start + order, left : left + row.shape[1]] = row
    down, local, up = np.hsplit(band, 3)
    found = signed_matrices(down=down, local=local, up=up)
    return found.G[:order, -order:].copy(), found.iterations


def _by_newton(blocks: Array, phases: Array) -> tuple[Array, int]:
    """Newton's method from zero (Latouche 1994), which rises to G.

    Near full load it loses digits to G's eigenvalue 1. So the last steps keep to stochastic
    matrices, where that eigenvalue can be left out.
    """
    G = np.zeros_like(blocks[0])
    stochastic, previous, step = False, math.inf, 0
    while step < _MOST_NEWTON_STEPS:
        step += 1
        excess, sums = _excess(blocks, G)
        try:
            change = _correction(sums, G - phases if stochastic else G, -excess)
        except (ValueError, np.linalg.LinAlgError):
            break
        G = G + change
        size = np.abs(change).max()
        if stochastic and (size < 1e-14 or size > previous / 2):
            break
        previous = size if stochastic else math.inf
        stochastic = stochastic or np.abs(1 - G.sum(axis=1)).max() < 1e-5
        if stochastic:
            G += np.outer(1 - G.sum(axis=1), phases)
    return G, step


def _correction(sums: Array, G: Array, target: Array) -> Array:
    """X with Σ sums[k] X G^k = target, a column at a time in the Schur basis of G."""
    T, basis = scipy.linalg.schur(G, output="complex")
    count, order = sums.shape[:2]
    right = target @ basis
    # powers[k, :, j] is column j of X T^k.
    powers = np.zeros((count, order, order), dtype=complex)
    flat = sums.reshape(count, -1)
    for j in range(order):
        known = powers[:, :, :j] @ T[:j, j]
        scalars = T[j, j] ** np.arange(count)
        carried = np.zeros_like(known)
        carried[1:] = known[:-1]
        # carried[k] = Σ_i T[j, j]^i known[k - 1 - i], by doubling.
        span = 1
        while span < count:
            carried[span:] += scalars[span] * carried[:-span]
            span *= 2
        matrix = (scalars.real @ flat + 1j * (scalars.imag @ flat)).reshape(order, order)
        column = np.linalg.solve(matrix, right[:, j] - np.einsum("kij,kj->i", sums, carried))
        powers[:, :, j] = carried + scalars[:, None] * column
    return (powers[0] @ basis.conj().T).real
