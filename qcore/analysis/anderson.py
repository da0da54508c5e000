"""Anderson's acceleration of a fixed-point iteration x ← g(x)."""

import numpy as np

from qcore._checks import Array


class Anderson:
    """Proposes the combination of recent iterates whose residual is least."""

    def __init__(self, memory: int = 5) -> None:
        self._memory = memory
        self._images: list[Array] = []
        self._residuals: list[Array] = []

    def propose(self, point: Array, image: Array) -> Array:
        residual = image - point
        if self._residuals and residual @ residual > 4 * (
            self._residuals[-1] @ self._residuals[-1]
        ):
            self._images, self._residuals = [], []  # the last leap went wrong: start afresh
        self._images = [*self._images[-self._memory :], image]
        self._residuals = [*self._residuals[-self._memory :], residual]
        if len(self._images) == 1:
            return image
        changes = np.diff(self._residuals, axis=0)
        gram = changes @ changes.T
        gram.flat[:: len(gram) + 1] *= 1 + 1e-10
        gram.flat[:: len(gram) + 1] += 1e-300
        return image - np.linalg.solve(gram, changes @ residual) @ np.diff(self._images, axis=0)
