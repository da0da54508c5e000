import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

def canonical(start: _Array, rates: _Array) -> None: ...
def step(
    points: _Array, weights: _Array, parameters: _Array, least_mean: float, most_mean: float
) -> tuple[float, _Array]: ...
