from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Indices = NDArray[np.intp]
_Reals = NDArray[np.float64]
_Links = tuple[_Indices, _Indices, _Reals]

FLAGS: tuple[int, ...]

def read_tables(
    tables: list[Any], index: dict[str, int], columns: Any
) -> tuple[_Links, _Links]: ...
def doubtful_rows(columns: Any, limits: dict[str, float]) -> list[int]: ...
def gather(
    arrays: Any,
    columns: Any,
    objects: Sequence[Any],
    index: Mapping[str, int],
    population: float,
    rounding: float,
    instant: Any,
) -> tuple[_Links, _Links, _Reals, _Reals, _Reals, list[int], list[int]]: ...
def distinct(values: _Reals) -> tuple[_Reals, _Indices]: ...
