"""G from the invariant subspace of the roots of ``down + local z + up z²`` in the unit disc."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from qcore._checks import Array
from qcore._kernels import dense
from qcore.errors import ConvergenceError, UnsupportedError
from qcore.qbd.blocks import product

MAX_SUBSPACE_ORDER = 1000
_SIGN_STEPS = 100
# The root at 1 moves to 1 - _SHIFT. At 0 it would join those of a singular block, defectively.
_SHIFT = 1.4142
# Eigenvectors that are closer to dependent than this cannot give G to ten digits.
_WORST_CONDITION = 1e6

Finder = Callable[[Array, float, int], tuple[Array, int]]


def _inverse(matrix: Array) -> Array:
    result = dense.inverse(matrix)
    if result is None or not np.isfinite(result).all():
        raise scipy.linalg.LinAlgError("it met a singular matrix")
    return result


class ShiftedProblem:
    """The blocks with the root at 1 moved away, so that the unit circle parts the roots."""

    def __init__(self, down: Array, local: Array, up: Array, no_drift: float) -> None:
        self.blocks = down, local, up
        order = len(local)
        phases = dense.stationary(down + local + up)
        rates = abs(np.diag(local))[:, None]
        rates = np.where(rates > 0, rates, 1)
        self.rise = self.fall = math.nan
        self.offset = 0.0
        if phases is not None:
            self.rise, self.fall = (float(phases @ block.sum(axis=1)) for block in (up, down))
        down, local, up = down / rates, local / rates, up / rates
        if self.rise <= self.fall * (1 + no_drift):
            self.offset = _SHIFT / order
            local = local + self.offset * up.sum(axis=1, keepdims=True)
            down = down - self.offset * down.sum(axis=1, keepdims=True)
        if phases is not None and self.rise >= self.fall * (1 - no_drift):
            weights = _SHIFT * phases[:, None] * rates / (phases @ rates)
            local = local + (weights * down).sum(axis=0)
            up = up - (weights * up).sum(axis=0)
        self.shifted = down, local, up

    def solve(self, find: Finder, name: str, tol: float, max_iter: int) -> tuple[Array, Array, int]:
        """G, R and the number of iterations."""
        down, local, up = self.shifted
        order = len(local)
        if order > MAX_SUBSPACE_ORDER:
            raise UnsupportedError(
                f"{name} takes at most {MAX_SUBSPACE_ORDER:,} phases, not {order:,}; "
                "use 'cyclic-reduction'"
            )
        if math.isnan(self.rise):
            raise UnsupportedError(
                f"{name} needs phases that form one closed class; use 'cyclic-reduction'"
            )
        identity = np.eye(order)
        try:
            with np.errstate(all="ignore"):
                # z = (1 + s)/(1 - s) maps the disc to the left half-plane, and infinity to 1.
                lower = np.hstack([down + local + up, 2 * (up - down)])
                lower = product(_inverse(local - down - up), lower)
                companion = np.vstack([np.eye(order, 2 * order, k=order), lower])
                S, iterations = find(companion, tol, max_iter)
                G = np.maximum(product(identity + S, _inverse(identity - S)) + self.offset, 0)
                _, local, up = self.blocks
                R = np.maximum(product(up, _inverse(-local - product(up, G))), 0)
        except scipy.linalg.LinAlgError as error:
            raise ConvergenceError(f"{name} fails on these blocks: {error}") from None
        return G, R, iterations


def by_sign_function(companion: Array, tol: float, max_iter: int) -> tuple[Array, int]:
    """S such that [I; S] spans the stable subspace, by Newton's iteration for the matrix sign.

    Akar and Sohraby (1997).
    """
    order = len(companion) // 2
    sign, change, steps = companion, math.inf, 0
    # Convergence is quadratic: the error left is the square of the last change.
    while not change <= math.sqrt(tol or 1e-18):
        if steps == (max_iter or _SIGN_STEPS):
            raise scipy.linalg.LinAlgError(f"it has not converged after {steps} iterations")
        inverse = _inverse(sign)
        size = abs(sign).sum()
        scale = math.sqrt(abs(inverse).sum() / size) if change > 1e-2 else 1.0
        previous, sign = sign, (scale * sign + inverse / scale) / 2
        change, steps = abs(sign - previous).sum() / size, steps + 1
    if not abs(np.trace(sign)) < 0.5:
        raise scipy.linalg.LinAlgError("a root lies too near the unit circle")
    # The columns of I - sign span the subspace, so its lower half is S times its upper half.
    span = np.eye(2 * order) - sign
    upper, lower = span[:order], span[order:]
    return product(product(lower, upper.T), _inverse(product(upper, upper.T))), steps


def by_eigenvectors(companion: Array, tol: float, max_iter: int) -> tuple[Array, int]:
    """The same S from its eigenvalues and eigenvectors. Mitrani and Chakka (1995)."""
    order = len(companion) // 2
    values, vectors = scipy.linalg.eig(companion)
    stable = values.real < 0
    if stable.sum() != order:
        raise scipy.linalg.LinAlgError("a root lies too near the unit circle")
    # A conjugate pair spans the same space as its real and imaginary parts.
    basis = np.where(values.imag < 0, vectors.imag, vectors.real)[:, stable]
    basis /= abs(basis).max(axis=0)
    inverse = _inverse(basis[:order])
    if abs(inverse).max() > _WORST_CONDITION:
        raise scipy.linalg.LinAlgError("the eigenvectors of G are nearly dependent")
    return product(basis[order:], inverse), 0
