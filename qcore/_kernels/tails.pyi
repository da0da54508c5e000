from collections.abc import Sequence

from qcore._checks import Array
from qcore.analysis.tails.reduction import Effort
from qcore.analysis.tails.streams import Streams

REFERENCE: int
"""The row of the tilts at which the receivers fill."""
FAILED: float
"""The misfit of a reduction that finds nothing better than Poisson streams."""

def growth(generator: Array, events: Array, tilts: Array) -> Array: ...
def add_beside(
    generator: Array, events: Array, places: Sequence[int], before: int, after: int, stack: Array
) -> None: ...

class Moves:
    def __init__(self, silent: Array, finish: Array, start: Array) -> None: ...

class Chain:
    found: Array
    decay: float
    def __init__(
        self,
        generator: Array,
        events: Array,
        own: int = -1,
        servers: Moves | None = None,
        levels: int = 0,
    ) -> None: ...
    def outflow(
        self,
        ways: Sequence[tuple[float, float, int]],
        tilts: Array,
        server: Streams,
        servers: float,
        effort: Effort,
    ) -> tuple[Array, Array, float]: ...
    def shrunk(self, tilts: Array, bounds: Array, effort: Effort) -> tuple[Array, Array, float]: ...
