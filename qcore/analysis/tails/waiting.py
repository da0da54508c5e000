"""Results that ask for the refined losses only when something that depends on them is read."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np

from qcore._checks import Array
from qcore.network.result_table import COLUMNS, ResultTable
from qcore.network.results import NetworkResult, StationResult, StationResults


class Refinement(Protocol):
    """What becomes of the ordinary values in ``table``. None says that one stands."""

    table: ResultTable

    def of_station(self, i: int, key: str) -> float | None: ...

    def of_network(self, key: str) -> float | None: ...

    def column(self, key: str) -> Array: ...


def waiting(
    source: Refinement, names: Sequence[str], network: NetworkResult
) -> tuple[StationResults, NetworkResult]:
    return _Table(source).named(names), _Network.of(source, -1, network)


class _Table(ResultTable):
    def __init__(self, source: Refinement) -> None:
        self.source, usual = source, source.table
        self.detail, self.given, self.shown = lambda i: usual[i].detail, {}, usual.shown
        self._made = {}

    @cached_property
    def values(self) -> Array:  # type: ignore[override]
        return np.column_stack([self.column(key) for key in COLUMNS])

    def column(self, key: str) -> Array:
        return self.source.column(key)

    def make(self, i: int) -> StationResult:
        station: StationResult = _Station.of(self.source, i, self.source.table[i])
        return station

    def __len__(self) -> int:
        return len(self.source.table)


class _Waiting:
    """A result whose fields are filled as they are read. A copy or a pickle is a plain one."""

    __slots__ = ()
    _plain: ClassVar[Any]
    _origin: tuple[Refinement, int, Any]

    @classmethod
    def of(cls, source: Refinement, i: int, ordinary: Any) -> Any:
        self = object.__new__(cls)
        object.__setattr__(self, "_origin", (source, i, ordinary))
        return self

    def __getattr__(self, key: str) -> Any:
        if key not in self._plain.__dataclass_fields__:
            raise AttributeError(f"{self._plain.__name__!r} object has no attribute {key!r}")
        source, i, ordinary = self._origin
        refined = source.of_station(i, key) if i >= 0 else source.of_network(key)
        value = getattr(ordinary, key) if refined is None else refined
        object.__setattr__(self, key, value)
        return value

    def _values(self) -> tuple[Any, ...]:
        return tuple(getattr(self, key) for key in self._plain.__dataclass_fields__)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._plain, self._values()

    def __eq__(self, other: object) -> bool:
        if isinstance(other, _Waiting):
            other = other._plain(*other._values())
        return bool(other == self._plain(*self._values()))

    def __hash__(self) -> int:
        return hash(self._plain(*self._values()))

    def __repr__(self) -> str:
        return repr(self._plain(*self._values()))


class _Station(_Waiting, StationResult):
    __slots__ = ("_origin",)
    _plain = StationResult


class _Network(_Waiting, NetworkResult):
    __slots__ = ("_origin",)
    _plain = NetworkResult
