from typing import Any

from numpy.typing import NDArray

from qcore._checks import Array

def applied(
    origins: NDArray[Any], targets: NDArray[Any], rates: Array, values: Array, as_generator: bool
) -> Array: ...

class Band:
    def __init__(
        self, origins: NDArray[Any], targets: NDArray[Any], rates: Array, exits: Array
    ) -> None: ...
    def stationary(self) -> Array: ...
    def left(self, vector: Array) -> Array: ...
    def right(self, vector: Array) -> Array: ...
