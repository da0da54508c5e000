from typing import Any

from qcore._checks import Array

class Servers: ...

def packed_servers(
    sizes: Any, silent: Array, finish: Array, start: Array, rate: float
) -> Servers: ...
def one_server(S0: Array, S1: Array, alpha: Array | None, rate: float) -> Servers: ...
def renewal_matrices(
    rates: list[float], probabilities: list[float] | None
) -> tuple[Array, Array]: ...
def solve(
    D0: Array, D1: Array, servers: Servers, capacity: int, departures: int, losses: int
) -> (
    tuple[
        tuple[float, float, float, float, float],
        list[float],
        list[float],
        Array,
        Array,
        Array | None,
        int,
    ]
    | str
): ...
