from qcore._checks import Array
from qcore._kernels.servers import Servers

def solve(
    D0: Array, D1: Array, servers: Servers, widths: Array, staying: Array, thin: float
) -> tuple[float, Array] | None: ...
