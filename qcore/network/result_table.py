"""Stations' results kept in one array, from which objects are made only when they are asked for."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, wraps
from operator import attrgetter
from typing import Any, overload

import numpy as np

from qcore._checks import Array
from qcore.network.results import STATION_MEASURES, StationDetail, StationResult, StationResults

COLUMNS = (*STATION_MEASURES, "blocked_share", "down_share", "abandon_probability")
_row_of = attrgetter(*COLUMNS)
_ROW = np.dtype((float, len(COLUMNS)))


class ResultTable(Sequence[StationResult]):
    """The results of all stations, in the order of the model. It pickles as a list.

    ``values`` has a row for each station, with the ``COLUMNS``. ``detail`` gives a station's
    distributions. The stations in ``given`` have their objects already, which fill their rows.
    ``shown`` are the optional measures that the model uses.
    """

    def __init__(
        self,
        values: Array,
        detail: Callable[[int], StationDetail | None] | None = None,
        given: Mapping[int, StationResult] | None = None,
        shown: tuple[str, ...] = (),
    ) -> None:
        self.values, self.detail, self.given, self.shown = values, detail, given or {}, shown
        self._made = dict(self.given)
        if given:
            values[list(given)] = np.fromiter(map(_row_of, given.values()), _ROW, len(given))

    @staticmethod
    def of(results: Sequence[StationResult]) -> "ResultTable":
        if isinstance(results, ResultTable):
            return results
        values = np.empty((len(results), len(COLUMNS)))
        return ResultTable(values, None, dict(enumerate(results)), results[0].optional_measures)

    def column(self, key: str) -> Array:
        return self.values[:, COLUMNS.index(key)]

    def make(self, i: int) -> StationResult:
        row: list[Any] = self.values[i].tolist()
        row[8:8] = [self.detail and self.detail(i)]
        row[11:11] = [self.shown]
        return StationResult(*row)

    @overload
    def __getitem__(self, i: int) -> StationResult: ...

    @overload
    def __getitem__(self, i: slice) -> list[StationResult]: ...

    def __getitem__(self, i: int | slice) -> StationResult | list[StationResult]:
        place = range(len(self))[i]
        if isinstance(place, range):
            return [self[k] for k in place]
        return self._made.get(place) or self._made.setdefault(place, self.make(place))

    def __iter__(self) -> Iterator[StationResult]:
        made = self._made
        return (made.get(i) or made.setdefault(i, self.make(i)) for i in range(len(self)))

    def __len__(self) -> int:
        return len(self.values)

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)

    def named(self, names: Sequence[str]) -> StationResults:
        results = dict.__new__(_Unmade)
        dict.update(results, dict.fromkeys(names))
        results.table = self
        return results


def table_of(stations: Mapping[str, StationResult]) -> ResultTable:
    if isinstance(stations, _Unmade):
        return stations.table
    return ResultTable.of(list(stations.values()))


def _after_making(method: Any) -> Any:
    @wraps(method)
    def call(self: "_Unmade", *args: Any, **keywords: Any) -> Any:
        for each in self, *args:
            if isinstance(each, _Unmade):
                _Unmade.make_all(each)
        return method(self, *args, **keywords)

    return call


class _Unmade(StationResults):
    """It holds the names only, and turns into a plain one once all values are needed.

    It is a ``dict`` because programs may rely on that.
    """

    table: ResultTable

    def __new__(cls, *entries: Any) -> Any:
        """``dataclasses.asdict`` builds a dictionary of the same type, from entries."""
        return StationResults(*entries)

    @cached_property
    def _places(self) -> dict[str, int]:
        return dict(zip(self, range(len(self)), strict=True))

    def make_all(self) -> None:
        dict.update(self, list(zip(self, self.table, strict=True)))
        self.__class__ = StationResults  # type: ignore[assignment]

    def columns(self) -> dict[str, Array]:
        return {key: self.table.column(key) for key in STATION_MEASURES + self.table.shown}

    def __getitem__(self, name: str) -> StationResult:
        return self.table[self._places[name]] if name in self else self.__missing__(name)

    def get(self, name: str, default: Any = None) -> Any:
        place = self._places.get(name)
        return default if place is None else self.table[place]

    def __iter__(self) -> Iterator[str]:
        """Without this, ``dict(results)`` would copy the entries as they are stored."""
        return iter(self.keys())

    values, items, copy = map(_after_making, (dict.values, dict.items, dict.copy))
    __eq__, __ne__, __repr__ = map(_after_making, (dict.__eq__, dict.__ne__, dict.__repr__))
    __or__, __ror__, __ior__ = map(_after_making, (dict.__or__, dict.__ror__, dict.__ior__))
    __setitem__, __delitem__ = map(_after_making, (dict.__setitem__, dict.__delitem__))
    pop, popitem, clear = map(_after_making, (dict.pop, dict.popitem, dict.clear))
    update, setdefault = map(_after_making, (dict.update, dict.setdefault))
    __reduce_ex__ = _after_making(StationResults.__reduce_ex__)
