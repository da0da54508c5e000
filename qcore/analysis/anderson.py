"""Anderson's acceleration of a fixed-point iteration x ← g(x)."""

import numpy as np

from qcore._checks import Array


class Anderson:
    """Proposes the combination of recent iterates whose residual is least."""

    def __init__(self, memory: int = 5) -> None:
        self._memory = memory
        self._images: list[Array] = []
        self._residuals: list[Array] = []

    def propose(self, point: Array, image: Array, weights: Array | float = 1.0) -> Array:
        """The next point, given ``image`` = g(``point``). ``weights`` scale the residual."""
        residual = image - point
        weighted = residual * weights
        if self._residuals:
            before = self._residuals[-1] * weights
            if weighted @ weighted > 4 * (before @ before):
                self._images, self._residuals = [], []  # the last leap went wrong: start afresh
        self._images = [*self._images[-self._memory :], image]
        self._residuals = [*self._residuals[-self._memory :], residual]
        if len(self._images) == 1:
            return image
        changes = np.diff(self._residuals, axis=0) * weights
        gram = changes @ changes.T
        gram.flat[:: len(gram) + 1] *= 1 + 1e-10
        gram.flat[:: len(gram) + 1] += 1e-300
        return image - np.linalg.solve(gram, changes @ weighted) @ np.diff(self._images, axis=0)
