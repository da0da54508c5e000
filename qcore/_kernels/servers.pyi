from typing import Any

from qcore._checks import Array

class Servers:
    @property
    def states(self) -> int: ...

def packed_servers(
    sizes: Any, silent: Array, finish: Array, start: Array, rate: float
) -> Servers: ...
def one_server(S0: Array, S1: Array, alpha: Array | None, rate: float) -> Servers: ...
def renewal_matrices(
    rates: list[float], probabilities: list[float] | None
) -> tuple[Array, Array]: ...
