"""Stations kept as columns of numbers. Each becomes a ``Station`` when it is first asked for.

The columns hold the commonest keys. A station with any other, or one that was edited, is an
object that stands in front of its row.
"""

import math
from collections.abc import (
    Callable,
    ItemsView,
    Iterator,
    KeysView,
    Mapping,
    Sequence,
    ValuesView,
)
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from qcore._checks import MAX_CAPACITY, MAX_SERVERS
from qcore._kernels import station_columns as kernel
from qcore.network.fields import ROUNDING
from qcore.network.links import SparseLinks, no_links
from qcore.network.station import Station, build_station
from qcore.processes.laws import MAX_SCV
from qcore.processes.phase_type import MAX_STAGES

RATE, MEAN, SCV, SCV_FIRST, LAW_BITS, SERVERS, ROUTES, OVERFLOW, POSITION = kernel.FLAGS
SERVICE, ARRIVALS = 0, 1
_LIMITS = {
    "least_scv": 1 / MAX_STAGES,
    "most_scv": MAX_SCV,
    "most_capacity": MAX_CAPACITY,
    "most_servers": MAX_SERVERS,
    "rounding": ROUNDING,
}


class Columns:
    """The values of the stations' tables, as they were written. Once filled, they never change.

    ``keys`` has the flags of the keys that were given. ``speed``, a rate or a mean, and ``scv``
    have a row for ``SERVICE`` and one for ``ARRIVALS``, whose flags are shifted by ``LAW_BITS``.
    """

    def __init__(self, names: list[str]) -> None:
        count = len(names)
        self.names = names
        self.keys = np.zeros(count, np.intp)
        self.speed, self.scv = np.zeros((2, count)), np.ones((2, count))
        self.capacity, self.servers = np.full(count, math.inf), np.ones(count)
        self.position = np.zeros((count, 2))
        self.routes = self.overflow = no_links(count)

    @cached_property
    def index(self) -> dict[str, int]:
        return dict(zip(self.names, range(len(self.names)), strict=True))

    @cached_property
    def _made(self) -> dict[int, Station]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {key: x for key, x in vars(self).items() if key not in ("index", "_made")}

    def station(self, i: int) -> Station:
        made = self._made
        return made.get(i) or made.setdefault(i, build_station(self.names[i], self.table(i)))

    def table(self, i: int) -> dict[str, Any]:
        """Row i as a model file has it."""
        keys, table = self.keys.item(i), dict[str, Any]()
        for key, row in (("arrivals", ARRIVALS), ("service", SERVICE)):
            if (flags := keys >> row * LAW_BITS) & (RATE | MEAN):
                speed = {"rate" if flags & RATE else "mean": self.speed.item(row, i)}
                scv = {"scv": self.scv.item(row, i)} if flags & SCV else {}
                table[key] = scv | speed if flags & SCV_FIRST else speed | scv
        if (capacity := self.capacity.item(i)) != math.inf:
            table["capacity"] = _whole(capacity)
        if keys & SERVERS:
            servers = self.servers.item(i)
            table["servers"] = "infinite" if servers == math.inf else _whole(servers)
        if keys & ROUTES:
            table["routes"] = self._shares(self.routes, i)
        if keys & OVERFLOW:
            table["overflow"] = self._shares(self.overflow, i)
        if keys & POSITION:
            table["position"] = self.position[i].tolist()
        return table

    def _shares(self, links: SparseLinks, i: int) -> dict[str, float]:
        starts, targets, shares = links
        row = range(starts.item(i), starts.item(i + 1))
        return {self.names[targets.item(k)]: shares.item(k) for k in row}


def _whole(value: float) -> float:
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


class StationList(Sequence[Station]):
    """A network's stations by number, as they were when it was checked."""

    def __init__(self, columns: Columns, objects: Mapping[str, Station]) -> None:
        self.columns, self.names = columns, columns.names
        self.objects: list[Station | None] = [None] * len(self.names)
        """None for each station that its row describes."""
        added = []
        for name, station in objects.items():
            if (i := columns.index.get(name)) is None:
                added.append(name)
                self.objects.append(station)
            else:
                self.objects[i] = station
        if added:
            self.names = self.names + added

    @cached_property
    def numbers(self) -> dict[str, int]:
        rows = len(self.columns.names)
        added = {name: i for i, name in enumerate(self.names[rows:], rows)}
        return self.columns.index | added if added else self.columns.index

    @cached_property
    def _known(self) -> list[Station | None]:
        return self.objects.copy()

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, i: Any) -> Any:
        if isinstance(i, slice):
            return tuple(map(self.__getitem__, range(len(self))[i]))
        if (station := self._known[i]) is None:
            station = self._known[i] = self.columns.station(int(i) % len(self))
        return station

    def __iter__(self) -> Iterator[Station]:
        return (station or self[i] for i, station in enumerate(self._known))


class StationTable(Mapping[str, Station]):
    """A network's stations by name. It serves where a small network has a dictionary."""

    def __init__(self, columns: Columns, objects: dict[str, Station]) -> None:
        self.columns, self.objects = columns, objects
        self._added = [name for name in objects if name not in columns.index]

    def __len__(self) -> int:
        return len(self.columns.names) + len(self._added)

    def __iter__(self) -> Iterator[str]:
        yield from self.columns.names
        yield from self._added

    def __reversed__(self) -> Iterator[str]:
        return reversed(list(self))

    def __contains__(self, name: object) -> bool:
        return name in self.objects or name in self.columns.index

    def __getitem__(self, name: str) -> Station:
        return self.objects.get(name) or self.columns.station(self.columns.index[name])

    def __setitem__(self, name: str, station: Station) -> None:
        if name not in self:
            self._added.append(name)
        self.objects[name] = station

    def __copy__(self) -> "StationTable":
        return StationTable(self.columns, dict(self.objects))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, StationTable):
            return super().__eq__(other)
        return len(self) == len(other) and all(
            name in other and (self._has_row_of(other, name) or self[name] == other[name])
            for name in self
        )

    def _has_row_of(self, other: "StationTable", name: str) -> bool:
        if name in self.objects or name in other.objects:
            return False
        ours, theirs = self.columns, other.columns
        return ours is theirs or ours.table(ours.index[name]) == theirs.table(theirs.index[name])

    # What else a read-only view of a dictionary offers.
    def keys(self) -> Any:
        return _Keys(self)

    def values(self) -> Any:
        return _Values(self)

    def items(self) -> Any:
        return _Items(self)

    def copy(self) -> dict[str, Station]:
        return dict(self.items())

    def __or__(self, other: Mapping[str, Station]) -> dict[str, Station]:
        return {**self, **other}

    def __ror__(self, other: Mapping[str, Station]) -> dict[str, Station]:
        return {**other, **self}

    def __repr__(self) -> str:
        return repr(self.copy())

    def tables(self, of_object: Callable[[Station], dict[str, Any]]) -> dict[str, dict[str, Any]]:
        """Each station's table, without making any. Those that are objects go to ``of_object``."""
        objects, row = self.objects, self.columns.table
        return {
            name: of_object(objects[name]) if name in objects else row(i)
            for i, name in enumerate(self)
        }


class _Reversible:
    def __reversed__(self: Any) -> Iterator[Any]:
        return reversed(list(self))


class _Keys(_Reversible, KeysView[str]): ...


class _Values(_Reversible, ValuesView[Station]): ...


class _Items(_Reversible, ItemsView[str, Station]): ...


def checked(
    columns: Columns, table: Callable[[int], Any], folder: Path | None = None
) -> StationTable:
    """The stations of these columns. A doubtful row is built from its ``table``, or refused."""
    names = columns.names
    rows = kernel.doubtful_rows(columns, _LIMITS)
    objects = {names[i]: build_station(names[i], table(i), folder=folder) for i in rows}
    return StationTable(columns, objects)


def from_tables(stations: Mapping[str, Any], folder: Path | None) -> StationTable:
    """The checked stations of a model file. Their names must be valid."""
    columns, tables = Columns(list(stations)), list(stations.values())
    routes, overflow = kernel.read_tables(tables, columns.index, columns)
    columns.routes, columns.overflow = SparseLinks(*routes), SparseLinks(*overflow)
    return checked(columns, tables.__getitem__, folder)
