"""Reference answers, against which any solver's can be scored, our own included."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore._kernels import dense
from qcore._kernels import qbd as kernel
from qcore.errors import ConvergenceError
from qcore.qbd import blocks
from qcore.qbd.finite import solve_finite, solve_runs
from qcore.qbd.matrices import fundamental_matrices, g_residual

# Products in extended precision have no BLAS behind them.
_LARGEST_REFINED_ORDER = 300
# Elimination may take this many multiplications, and keep this many numbers.
_ELIMINATION_WORK, _ELIMINATION_MEMORY = 2e9, 3e7


class InfiniteReference:
    """G after a Newton step from a residual taken in extended precision; None if none is found."""

    def __init__(self, problem: Mapping[str, Any]) -> None:
        reader = blocks.Reader(problem.get("time", "continuous"))
        down, local, up = reader.body(problem["down"], problem["local"], problem["up"])
        self.body = down, local - reader.row_sum * np.eye(len(local)), up
        self.order, self.levels, self.shape = len(local), None, local.shape
        self.row_sum = reader.row_sum
        self.answer: Array | None = None
        self.load: float | None = None
        try:
            found = fundamental_matrices(**problem)
        except ConvergenceError:
            return
        self.answer, self.load = found.G, found.load
        is_wider = np.finfo(np.longdouble).eps < np.finfo(np.float64).eps
        if is_wider and found.load is not None and self.order <= _LARGEST_REFINED_ORDER:
            self.answer = found.G + _newton_step(*self.body, found.G, is_recurrent=found.load <= 1)

    def residual(self, G: Array) -> float:
        return g_residual(*self.body, G, self.row_sum)

    def error(self, G: Array) -> float | None:
        return None if self.answer is None else float(abs(G - self.answer).sum(axis=1).max())


def _newton_step(down: Array, local: Array, up: Array, G: Array, *, is_recurrent: bool) -> Array:
    """E with (local + up G) E + up E G = -residual, summed as a series by doubling."""
    D, L, U, wide = (block.astype(np.longdouble) for block in (down, local, up, G))
    L -= np.diag((D + L + U).sum(axis=1))
    returns = L + U @ wide
    sojourn = dense.inverse(-returns.astype(np.float64))
    if sojourn is None:
        return np.zeros_like(G)
    step = blocks.product(sojourn, (D + returns @ wide).astype(np.float64))
    left, right = blocks.product(sojourn, up), G
    if is_recurrent:
        # E 1 is known, as G is stochastic. Without that part the series is short even at load 1.
        deficit = (1 - wide.sum(axis=1, keepdims=True)).astype(np.float64)
        step += blocks.product(left, deficit) / len(G)
        right = G - 1 / len(G)
    # Rounding in the residual grows with the terms summed. Stiff blocks make it exceed G's error.
    noise = np.finfo(np.longdouble).eps * (abs(sojourn) * abs(np.diag(local))).sum(axis=1).max()
    while (noise := 2 * noise) < 1e-15:
        step += blocks.product(blocks.product(left, step), right)
        left, right = blocks.product(left, left), blocks.product(right, right)
        if abs(left).sum() * abs(right).sum() < 1e-6:
            return step
    return np.zeros_like(G)


class FiniteReference:
    """The chain turned upside down and eliminated, so that its rounding is no solver's own."""

    load = None

    def __init__(self, problem: Mapping[str, Any]) -> None:
        found = solve_finite(**problem)
        runs = found._runs
        self.chain, self.row_sum = kernel.Chain(runs, None), found._row_sum
        self.order = max(len(run[2]) for run in runs)
        self.levels, self.shape = self.chain.length, found.probabilities.shape
        memory = self.levels * (self.order**2 + 9)
        affordable = memory <= _ELIMINATION_MEMORY and memory * self.order <= _ELIMINATION_WORK
        mirrored = [
            (repeat, *(None if block is None else block[::-1, ::-1] for block in (up, local, down)))
            for repeat, down, local, up in reversed(runs)
        ]
        method = "elimination" if affordable else "auto"
        self.answer = solve_runs(mirrored, method).probabilities[::-1]  # type: ignore[arg-type]

    def residual(self, pi: Array) -> float:
        return self.chain.imbalance(np.ascontiguousarray(pi), self.row_sum)

    def error(self, pi: Array) -> float:
        return float(abs(pi - self.answer).sum())
