"""Results that ask for the refined losses only when something that depends on them is read."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from qcore._checks import Array
from qcore.analysis.tails.refined import Tails
from qcore.network.result_table import COLUMNS, ResultTable
from qcore.network.results import NetworkResult, StationResult


class RefinedTable(ResultTable):
    def __init__(self, tails: Tails) -> None:
        self.tails, usual = tails, tails.table
        self.detail, self.given, self.shown = lambda i: usual[i].detail, {}, usual.shown
        self._made = {}

    @cached_property
    def values(self) -> Array:  # type: ignore[override]
        return np.column_stack([self.column(key) for key in COLUMNS])

    def column(self, key: str) -> Array:
        return self.tails.column(key)

    def make(self, i: int) -> StationResult:
        station: StationResult = _Station.of(self.tails, i, self.tails.table[i])
        return station

    def __len__(self) -> int:
        return len(self.tails.table)


class _Waiting:
    """A result whose fields are filled as they are read. A copy or a pickle is a plain one."""

    __slots__ = ()
    _plain: ClassVar[Any]
    _origin: tuple[Tails, int, Any]

    @classmethod
    def of(cls, tails: Tails, i: int, ordinary: Any) -> Any:
        self = object.__new__(cls)
        object.__setattr__(self, "_origin", (tails, i, ordinary))
        return self

    def __getattr__(self, key: str) -> Any:
        if key not in self._plain.__dataclass_fields__:
            raise AttributeError(f"{self._plain.__name__!r} object has no attribute {key!r}")
        tails, i, ordinary = self._origin
        refined = tails.of_station(i, key) if i >= 0 else tails.of_network(key)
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


class WaitingNetwork(_Waiting, NetworkResult):
    __slots__ = ("_origin",)
    _plain = NetworkResult
