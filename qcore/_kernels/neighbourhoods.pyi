import numpy as np
from numpy.typing import NDArray

def neighbourhoods(
    starts: NDArray[np.intp], outlets: NDArray[np.intp], shares: NDArray[np.float64]
) -> list[tuple[bytes, bytes] | None]: ...
