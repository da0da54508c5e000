from qcore._checks import Array
from qcore.network.arrays import Groups, Indices, SparseLinks

def loop_returns(members: Indices, starts: Indices, targets: Indices, shares: Array) -> Array: ...
def tight_loops(
    groups: Groups, routes: SparseLinks, overflow: SparseLinks, most: int, loose: float
) -> list[tuple[int, float, bool]]: ...
