"""A network checked as a whole, with its stations numbered and its routes as sparse lists."""

import math
import unicodedata
from collections.abc import Mapping
from functools import cached_property

from qcore import _checks as check
from qcore.errors import ConvergenceError, ModelError
from qcore.network import ordering
from qcore.network.features import OPTIONAL_MEASURES, Feature, features_of
from qcore.network.station import ROUNDING, Station, fault

Links = list[tuple[int, float]]


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)


class Graph:
    """What solvers and the simulator read. Every list has one entry a station, in model order.

    ``routes`` and ``overflow`` hold (target, probability) pairs, without zeros. ``leaving`` and
    ``dropped`` are what those leave over: the share of served jobs that finish, and the share of
    refused jobs that are lost. A station without a capacity has no overflow links.
    ``sources`` are the stations with arrivals, saturated ones included.
    ``components`` are the strong components that jobs reach, upstream first.
    """

    def __init__(self, stations: tuple[Station, ...], population: int | None, time: str) -> None:
        if not stations:
            raise ModelError("the network has no stations")
        self.stations: tuple[Station, ...] = stations
        self.population, self.slotted = population, time == "slotted"
        self.names = [station.name for station in stations]
        self.index = {name: number for number, name in enumerate(self.names)}
        self.routes: list[Links] = []
        self.overflow: list[Links] = []
        self.leaving: list[float] = []
        self.dropped: list[float] = []
        for station in stations:
            routes, leaving = self._links(station, "routes", station.routes)
            overflow, dropped = self._links(station, "overflow", station.overflow)
            if not self.can_fill(station):
                overflow, dropped = [], 1.0
            self.routes.append(routes)
            self.leaving.append(leaving)
            self.overflow.append(overflow)
            self.dropped.append(dropped)
            self._check_clock(station)
        self.successors = [
            [target for target, _ in routes + overflow]
            for routes, overflow in zip(self.routes, self.overflow, strict=True)
        ]
        self.sources: list[int] = [
            i for i, s in enumerate(stations) if s.arrivals is not None or s.saturated
        ]
        starts = self.sources if population is None else range(len(stations))
        self.components = ordering.components(self.successors, starts)
        if population is None:
            self._check_open()
        else:
            self._check_closed(population)

    def can_fill(self, station: Station) -> bool:
        """Whether a job can ever find the station full."""
        if station.capacity is None or station.saturated:
            return False
        return station.capacity < (self.population or math.inf)

    @cached_property
    def features(self) -> dict[Feature, str]:
        """Those that the model uses, each with a clause that says where."""
        return features_of(self)

    @cached_property
    def optional_measures(self) -> tuple[str, ...]:
        """Those that the model's results show beside the usual ones."""
        return tuple(key for key, feature in OPTIONAL_MEASURES.items() if feature in self.features)

    @cached_property
    def blocking(self) -> list[int]:
        """The stations that can make a sender hold its job."""
        if all(station.when_full == "drop" for station in self.stations):
            return []
        targets = {j for i, links in enumerate(self.routes) for j, _ in links if j != i}
        return [
            i
            for i, station in enumerate(self.stations)
            if station.when_full == "block" and i in targets and self.can_fill(station)
        ]

    def _links(
        self, station: Station, key: str, shares: Mapping[str, float]
    ) -> tuple[Links, float]:
        if not shares:
            return [], 1.0
        for target in shares:
            if target not in self.index:
                hint = check.suggestion(target, self.names)
                if _composed(target) in map(_composed, self.names):
                    hint = "one looks the same, but encodes its accents differently; retype both"
                raise fault(station.name, key, f"there is no station {target!r}; {hint}")
        total = math.fsum(shares.values())
        scale, rest = (total, 0.0) if total >= 1 - ROUNDING else (1.0, 1 - total)
        return [(self.index[name], p / scale) for name, p in shares.items() if p > 0], rest

    def _check_clock(self, station: Station) -> None:
        timed = [("arrivals", station.arrivals), ("service", station.service)]
        if station.failures:
            timed += [("failures", station.failures.up), ("failures", station.failures.repair)]
        for key, process in timed:
            if process is None or process.is_slotted == self.slotted:
                continue
            needed = 'time = "slotted" takes only the types "mmbp" and "geometric"'
            if not self.slotted:
                needed = f'type {process.table["type"]!r} needs time = "slotted"'
            raise fault(station.name, key, needed)

    def _check_open(self) -> None:
        if not self.sources:
            raise ModelError(
                "no station has arrivals; give one some, or set population for a closed network"
            )
        self._check_saturated()
        exits = (i for i, share in enumerate(self.leaving) if share > 0)
        can_finish = ordering.reachable(ordering.reversed_edges(self.successors), exits)
        for component in reversed(self.components):
            if not can_finish[component[0]]:
                raise fault(
                    self.names[component[0]],
                    "routes",
                    "jobs that get here can never leave the network; "
                    "the routes of some station on their way must sum to less than 1",
                )

    def _check_saturated(self) -> None:
        saturated = {self.names[i] for i in self.sources if self.stations[i].saturated}
        for station in self.stations if saturated else ():
            for key, shares in (("routes", station.routes), ("overflow", station.overflow)):
                for target, share in shares.items():
                    if share and target in saturated:
                        problem = f"{target!r} is saturated, so it takes no jobs from any station"
                        raise fault(station.name, key, problem)

    def _check_closed(self, population: int) -> None:
        for i, station in enumerate(self.stations):
            if station.arrivals is not None or station.saturated:
                raise fault(station.name, "arrivals", "a network with a population has none")
            if self.leaving[i] > 0:
                problem = f"they sum to {1 - self.leaving[i]:.12g}, but a closed network needs 1"
                raise fault(station.name, "routes", problem)
            if self.can_fill(station) and station.when_full == "drop" and self.dropped[i] > 0:
                raise fault(
                    station.name,
                    "capacity",
                    f"{station.capacity} is below the population of {population}, so jobs would be "
                    'lost; set when_full = "block", or send all its overflow somewhere',
                )
        if len(self.components) > 1:
            first, last = self.names[self.components[0][0]], self.names[self.components[-1][0]]
            problem = f"they never lead to {first!r}; a closed network must be connected"
            raise fault(last, "routes", problem)
        room = sum(station.capacity or math.inf for station in self.stations)
        if room < population:
            raise ModelError(
                f"population is {population}, but the stations hold only {room} jobs",
                key="population",
            )

    def check_overflow_ends(self) -> None:
        """Refuse a circle of overflow routes that a refused job could follow for ever."""
        if not any(self.overflow):
            return
        links = [[target for target, _ in overflow] for overflow in self.overflow]
        ends = (i for i, share in enumerate(self.dropped) if share > 0)
        can_end = ordering.reachable(ordering.reversed_edges(links), ends)
        stuck = [i for component in self.components for i in component if not can_end[i]]
        if not stuck:
            return
        circle = ordering.components(links, stuck)[-1]
        if sum(self.stations[i].capacity or 0 for i in circle) >= (self.population or math.inf):
            return
        raise ConvergenceError(
            f"the overflow of {', '.join(repr(self.names[i]) for i in sorted(circle)[:10])} goes "
            "round in a circle: when all are full a refused job is offered again for ever, and the "
            "offered rate diverges; let some of the overflow be lost"
        )
