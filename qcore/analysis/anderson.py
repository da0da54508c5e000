"""Anderson's acceleration of a fixed-point iteration x ← g(x)."""

import numpy as np

from qcore._checks import Array
from qcore._kernels.anderson import Iterates


class Anderson:
    """Proposes the combination of recent iterates whose residual is least."""

    def __init__(self, memory: int = 5) -> None:
        self._memory = memory
        self._iterates: Iterates | None = None

    def propose(self, point: Array, image: Array, weights: Array | float = 1.0) -> Array:
        """The next point, given ``image`` = g(``point``). ``weights`` scale the residual."""
        self._iterates = self._iterates or Iterates(len(image), self._memory)
        point, image = np.ascontiguousarray(point, float), np.ascontiguousarray(image, float)
        return self._iterates.propose(point, image, np.full(len(image), weights, float))
