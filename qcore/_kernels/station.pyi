from qcore._checks import Array
from qcore._kernels.servers import Servers

def solve(
    D0: Array,
    D1: Array,
    servers: Servers,
    capacity: int,
    departures: int,
    losses: int,
    by_level: Array | None = None,
) -> (
    tuple[
        tuple[float, float, float, float, float, float],
        list[float],
        list[float],
        Array,
        Array,
        Array | None,
        int,
    ]
    | str
): ...
