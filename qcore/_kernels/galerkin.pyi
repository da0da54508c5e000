from typing import Any

from numpy.typing import NDArray

from qcore._checks import Array

_Integers = NDArray[Any]

def tilt(logs: Array, mean: float, slope: float) -> tuple[Array, float]: ...
def orthonormalise(functions: Array, states: _Integers, weights: Array) -> Array: ...
def project(
    functions: Array,
    states: _Integers,
    weights: Array,
    blocks: Array,
    shift: int,
    stop: int,
    out: Array,
) -> None: ...

class Products:
    def __init__(
        self,
        table: _Integers,
        starts: _Integers,
        nodes: _Integers,
        grades: _Integers,
        ungraded: int,
        limit: int,
    ) -> None: ...

class Operator:
    def __init__(
        self,
        products: Products,
        matrices: Array,
        weights: Array,
        bounds: _Integers,
        factors: _Integers,
        rows: _Integers,
        balanced: bool,
    ) -> None: ...
    def times(self, x: Array) -> Array: ...
    def block(self, rows: _Integers, columns: _Integers) -> Array: ...

class Sweep:
    def __init__(self, operator: Operator, rows: _Integers, starts: _Integers) -> None: ...
    def __call__(self, x: Array) -> None: ...
