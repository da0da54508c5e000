from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

AUTO: int
ELIMINATION: int
CYCLIC: int
LOW_RANK: int
LOGARITHMIC: int
SUBSTITUTION: int
SINGULAR: int
NOT_CONVERGED: int
FULL_RANK: int
INVALID: int
ROW_TOLERANCE: float
ROW_ROUNDING: float

def is_level(down: object, local: object, up: object, row_sum: float | None) -> bool: ...
def reflect(outward: _Array, local: _Array, inward: _Array, row_sum: float) -> _Array: ...
def fundamental(
    down: object,
    local: object,
    up: object,
    row_sum: float | None,
    method: int,
    tol: float,
    max_iter: int,
    max_order: int,
) -> tuple[int, _Array, _Array, float, int, int, float, float]: ...

class Chain:
    @property
    def states(self) -> int: ...
    @property
    def length(self) -> int: ...
    @property
    def fastest(self) -> float: ...
    @property
    def valid(self) -> bool: ...
    def __init__(
        self, blocks: Iterable[tuple[int, Any, _Array, Any]], row_sum: float | None
    ) -> None: ...
    def solve(self, method: int) -> tuple[int, _Array, _Array, int]: ...
    def relax(
        self, embedded: bool, relaxation: float, tol: float, max_iter: int
    ) -> tuple[int, _Array, _Array, int]: ...
    def imbalance(self, pi: _Array, row_sum: float) -> float: ...
