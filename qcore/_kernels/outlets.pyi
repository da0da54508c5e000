import numpy as np
from numpy.typing import NDArray

from qcore._checks import Array
from qcore.network.arrays import Arrays, Groups, Indices, SparseLinks

DEPARTURES: int
REFUSALS: int

def connect(
    arrays: Arrays, absorb: bool
) -> tuple[tuple[Indices, Indices, Array], Array, Array]: ...
def unreached_stations(
    components: Groups, inlets: SparseLinks, earlier: SparseLinks, unchanged: NDArray[np.bool_]
) -> None: ...
