import numpy as np
from numpy.typing import NDArray

SEED_WORDS: int
BLOCK_MULTIPLE: int

def alias_tables(
    weights: NDArray[np.float64], outcomes: NDArray[np.int32], starts: NDArray[np.int64]
) -> NDArray[np.uint64]: ...
def sample(
    kind: int,
    parameters: NDArray[np.float64],
    starts: NDArray[np.int64],
    columns: NDArray[np.uint64],
    seed: NDArray[np.uint64],
    out: NDArray[np.float64],
) -> None: ...
