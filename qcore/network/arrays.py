"""A checked network as arrays, for kernels and for whatever must not loop over stations."""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcore._checks import Array
from qcore._kernels import station_columns
from qcore.network.columns import StationList
from qcore.network.fields import ROUNDING
from qcore.network.links import Indices, SparseLinks
from qcore.network.shapes import Shapes, fitted_scv, shape_key
from qcore.network.station import Station
from qcore.processes import Process
from qcore.processes.no_time import INSTANT, NoTime

__all__ = ["Arrays", "Groups", "Indices", "SparseLinks"]


class Groups(NamedTuple):
    """Group k is ``stations[starts[k]:starts[k + 1]]``."""

    starts: Indices
    stations: Indices


class Arrays:
    """``Graph`` in contiguous arrays of float64, intp or bool. Do not change them.

    ``capacity`` and ``servers`` are infinite where there is no limit. ``service_shape`` and
    ``arrival_shape`` index ``shapes``, and are -1 where the station has no process of its own;
    ``service_mean`` and ``arrival_rate`` are then 0, and for a sampler NaN. ``special`` marks the
    stations that need more than these arrays say, and ``specials`` lists them. ``unusual`` lists
    those and the stations with a law that is not given by a mean and an SCV.
    ``component_of`` is the number of each station's component, or -1 if no job gets there.
    """

    capacity: Array
    servers: Array
    can_fill: NDArray[np.bool_]
    special: NDArray[np.bool_]
    leaving: Array
    dropped: Array
    sources: Indices
    components: Groups
    component_of: Indices

    def __init__(
        self, stations: Sequence[Station], index: Mapping[str, int], population: int | None
    ) -> None:
        """All but the components, which the graph adds. ``index`` is read for objects only."""
        columns, objects = None, stations
        if type(stations) is StationList:
            columns, objects = stations.columns, stations.objects  # type: ignore[assignment]
        routes, overflow, means, rates, self._scvs, self.specials, others = station_columns.gather(
            self, columns, objects, index, population or math.inf, ROUNDING, INSTANT
        )
        self.routes, self.overflow = SparseLinks(*routes), SparseLinks(*overflow)
        self.unusual = self.specials
        self._other_laws: dict[int, Process] = {}
        """By their place among the services and then the arrivals."""
        if not others:
            self.service_mean, self.arrival_rate = means, rates
            return
        count, self._speeds = len(stations), (means, rates)
        self.unusual = sorted({*self.specials, *(k % count for k in others)})
        for k in sorted(others):
            law = stations[k].service if k < count else stations[k - count].arrivals
            if law is not None and not isinstance(law, NoTime):
                self._other_laws[k] = law

    def __len__(self) -> int:
        return len(self.capacity)

    @cached_property
    def routes_in(self) -> SparseLinks:
        return self.routes.reversed()

    @cached_property
    def overflow_in(self) -> SparseLinks:
        return self.overflow.reversed()

    # The moments of other laws can be costly, and a simulation may never need them.
    @cached_property
    def service_mean(self) -> Array:
        return self._completed(0, "mean")

    @cached_property
    def arrival_rate(self) -> Array:
        return self._completed(1, "rate")

    def _completed(self, row: int, key: str) -> Array:
        values, count = self._speeds[row], len(self)
        for k, law in self._other_laws.items():
            if k // count == row:
                values[k % count] = _speed(law, key)
        return values

    @property
    def shapes(self) -> Shapes:
        return self._shapes[0]

    @property
    def service_shape(self) -> Indices:
        return self._shapes[1]

    @property
    def arrival_shape(self) -> Indices:
        return self._shapes[2]

    @cached_property
    def _shapes(self) -> tuple[Shapes, Indices, Indices]:
        unfitted = {}
        for k, law in self._other_laws.items():
            if (scv := fitted_scv(law)) is None:
                unfitted[k] = law
            else:
                self._scvs[k] = scv
        scvs, shape = station_columns.distinct(self._scvs)
        numbers: dict[Hashable, int] = {}
        others: list[Process] = []
        for k, law in unfitted.items():
            number = numbers.setdefault(shape_key(law), len(others))
            if number == len(others):
                others.append(law)
            shape[k] = len(scvs) + number
        count = len(self.capacity)
        return Shapes(scvs, others), shape[:count], shape[count:]


def _speed(law: Process, key: str) -> float:
    if not law.can_be_analysed:
        return math.nan
    if not law.given_by_moments:
        return getattr(law, key)
    return law.table.get(key) or 1 / law.table["rate" if key == "mean" else "mean"]
