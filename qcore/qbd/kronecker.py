"""Finite QBDs that are Kronecker products of two phase-type laws, as PH/PH/1/K is."""

import numpy as np

from qcore._checks import Array
from qcore._kernels import dense
from qcore._kernels import qbd as kernel
from qcore.errors import ConvergenceError, UnsupportedError
from qcore.qbd.blocks import Run, product

# A stable run leaves a residual near 1e-15, and the error is larger than the residual.
_ACCEPTED_RESIDUAL = 1e-12


def kronecker_blocks(D0: Array, D1: Array, beta: Array, B: Array) -> dict[str, Array]:
    """The blocks of a level that rises with the MAP (D0, D1) and falls with the law (beta, B)."""
    outer, inner = np.eye(len(D0)), np.eye(len(B))
    ends = np.maximum(-B.sum(axis=1, keepdims=True), 0)
    return {
        "down": np.kron(outer, ends * beta),
        "local": np.kron(D0, inner) + np.kron(outer, B),
        "up": np.kron(D1, inner),
        "boundary_down": np.kron(outer, ends),
        "boundary_local": D0,
        "boundary_up": np.kron(D1, beta[None]),
    }


def _recover_laws(runs: list[Run], row_sum: float) -> tuple[Array, Array, Array, Array]:
    """(alpha, A, beta, B), if the chain is built from them."""
    refusal = UnsupportedError(
        "bocharov-naoumov needs the blocks of a PH/PH/1/K queue with K of 2 or more: the arrival "
        "phase as the outer index, and alone in level 0; use 'auto' for other chains"
    )
    if sum(run[0] for run in runs) < 3 or len(runs[1][2]) % len(runs[0][2]) or not runs[0][3].any():
        raise refusal
    locals_ = [local - row_sum * np.eye(len(local)) for _, _, local, _ in runs]
    A, entry = locals_[0], runs[0][3]
    start = entry.sum(axis=0).reshape(len(A), -1) / entry.sum()
    alpha, beta = start.sum(axis=1), start.sum(axis=0)
    B = locals_[1][: len(beta), : len(beta)] - A[0, 0] * np.eye(len(beta))
    built = kronecker_blocks(A, np.outer(entry.sum(axis=1), alpha), beta, B)
    pairs = [(entry, built["boundary_up"]), (locals_[-1], built["local"] + built["up"])]
    pairs += [(runs[1][1], built["boundary_down"])] + [(run[1], built["down"]) for run in runs[2:]]
    pairs += [(local, built["local"]) for local in locals_[1:-1]]
    pairs += [(run[3], built["up"]) for run in runs[1:-1]]
    slack = 1e-13 * abs(built["local"]).max()
    if any(given.shape != own.shape or abs(given - own).max() > slack for given, own in pairs):
        raise refusal
    return alpha, A, beta, B


def bocharov_naoumov(chain: kernel.Chain, runs: list[Run], row_sum: float) -> tuple[Array, Array]:
    """The probabilities and the level totals, by Sadre (2006), eqs. 3.24 to 3.31.

    The powers of W grow along directions that the solution must cancel, so the answer is checked.
    """
    laws = _recover_laws(runs, row_sum)
    with np.errstate(all="ignore"):
        levels = _geometric_levels(*laws, chain.length - 1)
        finding = "its matrices are singular or overflow"
        if levels is not None:
            pi = np.maximum(np.concatenate([part.ravel() for part in levels]), 0)
            total = pi.sum()
            residual = chain.imbalance(pi / total, row_sum)
            if residual <= _ACCEPTED_RESIDUAL:
                totals = np.concatenate([np.maximum(part, 0).sum(axis=1) for part in levels])
                return pi / total, totals / total
            if np.isfinite(residual):
                finding = f"its residual is {residual:.1e}"
    raise ConvergenceError(f"bocharov-naoumov is unstable on this chain: {finding}; use 'auto'")


def _geometric_levels(
    alpha: Array, A: Array, beta: Array, B: Array, capacity: int
) -> tuple[Array, Array] | None:
    """Level 0 as one row, and a row for each other level."""
    outer, inner = np.eye(len(A)), np.eye(len(B))
    renewals = np.outer(-A.sum(axis=1), alpha)
    phases = dense.stationary(A + renewals)
    divisor = dense.inverse(np.kron(A, beta - inner) - np.kron(outer, B))
    full = dense.inverse(np.kron(A + renewals, inner) + np.kron(outer, B))
    if phases is None or divisor is None or full is None:
        return None
    first = product(-np.kron(A, beta[None]), divisor)
    W = product(np.kron(alpha - outer, B) - np.kron(A, inner), divisor)
    last = product(-np.kron(renewals, inner), full)

    power, total = first, first.copy()
    for _ in range(capacity - 2):
        power = product(power, W)
        total += power
        if not np.isfinite(total).all():
            return None
    total += product(power, last)
    empty = dense.solve(outer + total.reshape(len(A), len(A), -1).sum(axis=2), phases, left=True)
    if empty is None:
        return None
    levels = np.empty((capacity, len(W)))
    levels[0] = product(empty[None], first)
    for n in range(1, capacity):
        dense.gemm(1, levels[n - 1 : n], W if n < capacity - 1 else last, 0, levels[n : n + 1])
    return empty[None], levels
