"""A checked network as arrays, for kernels and for whatever must not loop over stations."""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcore._checks import Array
from qcore.network.links import Links
from qcore.network.shapes import Shapes, fitted_scv, shape_key
from qcore.network.station import Station
from qcore.processes import Process
from qcore.processes.no_time import NoTime

if TYPE_CHECKING:
    from qcore.network.graph import Graph

Indices = NDArray[np.intp]


class SparseLinks(NamedTuple):
    """Compressed rows: the links of station i are those from ``starts[i]`` to ``starts[i + 1]``."""

    starts: Indices
    stations: Indices
    """The station at the other end."""
    shares: Array

    def reversed(self) -> "SparseLinks":
        """The same links by their targets, each row in the order of its senders."""
        count, order = len(self.starts) - 1, np.argsort(self.stations, kind="stable")
        senders = np.repeat(np.arange(count), np.diff(self.starts))
        starts = np.searchsorted(self.stations[order], np.arange(count + 1))
        return SparseLinks(starts, senders[order], self.shares[order])


class Groups(NamedTuple):
    """Group k is ``stations[starts[k]:starts[k + 1]]``."""

    starts: Indices
    stations: Indices


class Arrays:
    """``Graph`` in contiguous arrays of float64, intp or bool. Do not change them.

    ``capacity`` and ``servers`` are infinite where there is no limit. ``service_shape`` and
    ``arrival_shape`` index ``shapes``, and are -1 where the station has no process of its own;
    ``service_mean`` and ``arrival_rate`` are then 0, and for a sampler NaN. ``special`` marks the
    stations that need more than these arrays say.
    """

    def __init__(self, graph: "Graph") -> None:
        stations = graph.stations
        self.capacity = np.array([s.capacity or math.inf for s in stations], float)
        self.servers = np.array([s.servers for s in stations], float)
        self.can_fill = np.array([graph.can_fill(s) for s in stations])
        self.special = np.array([_is_special(s) for s in stations])
        self.routes, self.overflow = _sparse(graph.routes), _sparse(graph.overflow)
        self.leaving, self.dropped = np.array(graph.leaving, float), np.array(graph.dropped, float)
        self.sources = np.array(graph.sources, np.intp)
        members = np.array([i for part in graph.components for i in part], np.intp)
        self.components = Groups(_starts(graph.components), members)
        services = [None if isinstance(s.service, NoTime) else s.service for s in stations]
        arrivals = [s.arrivals for s in stations]
        self.shapes, shape = _shapes(services + arrivals)
        self.service_shape, self.arrival_shape = shape[: len(stations)], shape[len(stations) :]
        self.service_mean = np.array([_speed(law, "mean") for law in services])
        self.arrival_rate = np.array([_speed(law, "rate") for law in arrivals])

    def __len__(self) -> int:
        return len(self.capacity)

    @cached_property
    def routes_in(self) -> SparseLinks:
        return self.routes.reversed()

    @cached_property
    def overflow_in(self) -> SparseLinks:
        return self.overflow.reversed()

    @cached_property
    def component_of(self) -> Indices:
        """The number of each station's component; -1 if no job gets there."""
        starts, members = self.components
        numbers = np.full(len(self), -1, np.intp)
        numbers[members] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        return numbers


def _is_special(s: Station) -> bool:
    rules = (s.when_full, s.discipline, s.routing, s.multiplier) != ("drop", "fcfs", "random", 1)
    tables = s.failures or s.classes or s.patience or s.speeds or s.backups
    return bool(rules or tables or s.saturated or s.instant)


def _starts(rows: Sequence[Sequence[object]]) -> Indices:
    return np.cumsum([0, *map(len, rows)], dtype=np.intp)


def _sparse(rows: list[Links]) -> SparseLinks:
    targets = np.array([j for row in rows for j, _ in row], np.intp)
    return SparseLinks(_starts(rows), targets, np.array([p for row in rows for _, p in row], float))


def _speed(law: Process | None, key: str) -> float:
    if law is None or not law.can_be_analysed:
        return 0.0 if law is None else math.nan
    if not law.given_by_moments:
        return getattr(law, key)
    return law.table.get(key) or 1 / law.table["rate" if key == "mean" else "mean"]


def _shapes(laws: list[Process | None]) -> tuple[Shapes, Indices]:
    scvs = [None if law is None else fitted_scv(law) for law in laws]
    fitted = {scv: k for k, scv in enumerate(sorted({x for x in scvs if x is not None}))}
    numbers: dict[Hashable, int] = {}
    shape, others = [], []
    for law, scv in zip(laws, scvs, strict=True):
        if law is None or scv is not None:
            shape.append(-1 if scv is None else fitted[scv])
            continue
        k = numbers.setdefault(shape_key(law), len(others))
        if k == len(others):
            others.append(law)
        shape.append(len(fitted) + k)
    return Shapes(np.array(list(fitted), float), others), np.array(shape, np.intp)
