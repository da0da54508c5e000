from typing import Any

from qcore._checks import Array
from qcore._kernels.servers import Servers

class Equivalent:
    throughput: float
    def __init__(self, count: int, population: int, throughput: float) -> None: ...
    def solve(
        self, bounds: Any, log_rates: Array, arrivals: Array, chances: Array, moments: Array
    ) -> None: ...
    def distribution(self, i: int) -> tuple[int, Array]: ...

def serve(
    servers: Servers,
    scale: float,
    excess: float,
    capped: bool,
    arrivals: Array,
    lagged: Array,
    actual: Array,
    equivalent: Array,
) -> None: ...
def match(chances: Array, fewest: int, servers: int, busy: float, waiting: float) -> None: ...
def trace_variability(
    bounds: Any,
    senders: Any,
    shares: Array,
    flows: Array,
    excess: Array,
    times: Array,
    bursts: Array,
    patience: float,
    felt: Array,
) -> None: ...
