import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

SINGULAR: int
TOO_LARGE: int

def folded(blocks: _Array, G: _Array) -> _Array: ...
def iterate(blocks: _Array, G: _Array, tol: float, max_iter: int) -> tuple[int, bool]: ...
def solve(
    blocks: _Array, kinds: NDArray[np.intc], beyond: _Array, max_entries: int
) -> tuple[int, _Array]: ...
def ramaswami(R: _Array, pi: _Array) -> None: ...
