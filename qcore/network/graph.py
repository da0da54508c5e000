"""A network checked as a whole, with its stations numbered and its routes as sparse lists."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

from qcore.errors import ConvergenceError, ModelError
from qcore.network import ordering
from qcore.network.arrays import Arrays
from qcore.network.class_checks import check_class_flows, check_class_names
from qcore.network.classes import JobClass
from qcore.network.features import OPTIONAL_MEASURES, Feature, features_of
from qcore.network.fields import class_fault, fault
from qcore.network.links import Links, numbered, unknown
from qcore.network.stages import Stages
from qcore.network.station import Station
from qcore.processes import Process


class Graph:
    """What solvers and the simulator read. Every list has one entry a station, in model order.

    ``routes``, ``overflow`` and ``abandon`` hold (target, probability) pairs, without zeros.
    ``leaving``, ``dropped`` and ``gone`` are what those leave over: the share of served jobs that
    finish, and the shares of refused and of impatient jobs that are lost. ``backups`` are the
    stations of an ordered overflow. A station that cannot fill has no overflow of either kind.
    ``sources`` are the stations with arrivals, saturated ones included.
    ``components`` are the strong components that jobs reach, upstream first.

    With classes, ``stages`` has the routes. A station's here are a plain mean over its stages,
    which shows only where jobs can go. ``population`` is the total if no class is open.
    """

    def __init__(
        self,
        stations: tuple[Station, ...],
        population: int | None,
        time: str,
        classes: tuple[JobClass, ...] = (),
    ) -> None:
        if not stations:
            raise ModelError("the network has no stations")
        self.stations: tuple[Station, ...] = stations
        self.classes: tuple[JobClass, ...] = classes
        self.population, self.slotted = population, time == "slotted"
        self.names = [station.name for station in stations]
        self.index = {name: number for number, name in enumerate(self.names)}
        self.class_index = {each.name: number for number, each in enumerate(classes)}
        if classes or any(station.classes for station in stations):
            check_class_names(self)
            self.population = self._population_of_classes()
        self._link_stations()
        if classes:
            self._link_stages()
        self.successors = [
            [target for target, _ in routes + overflow + abandon] + backups
            for routes, overflow, abandon, backups in zip(
                self.routes, self.overflow, self.abandon, self.backups, strict=True
            )
        ]
        self.components = ordering.components(self.successors, self._starts())
        self._check_multipliers()
        if classes:
            check_class_flows(self)
        elif population is None:
            self._check_open()
        else:
            self._check_closed(population)

    def _population_of_classes(self) -> int | None:
        if self.population is not None:
            problem = "in a model with classes, a population belongs to a class"
            raise ModelError(f"{problem}; put it in [classes.NAME]", key="population")
        tables = (table for station in self.stations for table in station.classes.values())
        if any(c.arrivals for c in self.classes) or any(t.arrivals or t.saturated for t in tables):
            return None
        return sum(each.population or 0 for each in self.classes) or None

    def _link_stations(self) -> None:
        count, none = len(self.stations), list[tuple[int, float]]()
        self.routes: list[Links] = []
        self.overflow: list[Links] = []
        self.leaving: list[float] = []
        self.dropped: list[float] = []
        self.abandon: list[Links] = [none] * count
        self.gone: list[float] = [1.0] * count
        self.backups: list[list[int]] = [[]] * count
        self.sources: list[int] = []
        for i, station in enumerate(self.stations):
            routes, leaving = self._links(station, "routes", station.routes)
            overflow, dropped = self._links(station, "overflow", station.overflow)
            if station.backups:
                links = self._links(station, "overflow", dict.fromkeys(station.backups, 1.0))[0]
                self.backups[i] = [j for j, _ in links if self.can_fill(station)]
            if overflow and not self.can_fill(station):
                overflow, dropped = [], 1.0
            if station.abandon:
                abandon = self._links(station, "abandon", station.abandon)
                if self.is_impatient(station):
                    self.abandon[i], self.gone[i] = abandon
            self.routes.append(routes)
            self.leaving.append(leaving)
            self.overflow.append(overflow)
            self.dropped.append(dropped)
            if station.arrivals is not None or station.saturated:
                self.sources.append(i)
            self._check_clock(station)

    def _link_stages(self) -> None:
        for each in self.classes:
            if each.arrivals is not None and each.arrivals.is_slotted != self.slotted:
                raise class_fault(each.name, "arrivals", self._other_clock(each.arrivals))
        stages = self.stages
        self.sources = sorted({stages.station[k] for k in stages.sources})
        for i, members in enumerate(stages.at_station):
            shares: dict[int, float] = {}
            for k in members:
                for j, p in stages.routes[k]:
                    target = stages.station[j]
                    shares[target] = shares.get(target, 0.0) + p / len(members)
            self.routes[i] = list(shares.items())
            self.leaving[i] = sum(stages.leaving[k] / len(members) for k in members or ())
            if not any(stages.abandon[k] for k in members):
                self.abandon[i], self.gone[i] = [], 1.0

    def _starts(self) -> Sequence[int]:
        if self.classes:
            return [*self.sources, *(self.stages.station[k] for k in self.stages.starts.values())]
        return self.sources if self.population is None else range(len(self.stations))

    @cached_property
    def arrays(self) -> Arrays:
        return Arrays(self)

    @cached_property
    def stages(self) -> Stages:
        return Stages(self)

    def can_fill(self, station: Station) -> bool:
        """Whether a job can ever find the station full."""
        if station.capacity is None or station.saturated:
            return False
        return station.capacity < (self.population or math.inf)

    def can_wait(self, station: Station) -> bool:
        """Whether a job can ever find no server there."""
        if station.saturated or station.instant:
            return False
        most = min(station.capacity or math.inf, self.population or math.inf)
        return station.servers < most or bool(station.failures and station.failures.always)

    def is_impatient(self, station: Station) -> bool:
        """Whether a job can abandon it. Under processor sharing, every service begins at once."""
        tables = station.classes.values()
        if station.patience is None and not any(table.patience for table in tables):
            return False
        return self.can_wait(station) and station.discipline != "ps"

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
                raise fault(station.name, key, unknown(target, self.names))
        return numbered(shares, self.index)

    def _other_clock(self, process: Process) -> str:
        if self.slotted:
            return 'time = "slotted" takes only the types "mmbp" and "geometric"'
        return f'type {process.table["type"]!r} needs time = "slotted"'

    def _check_clock(self, station: Station) -> None:
        for process in station.processes:
            if process.is_slotted != self.slotted:
                keys = (
                    k for k in ("arrivals", "service", "patience") if station.given(k) is process
                )
                in_class = any(process in each.processes for each in station.classes.values())
                key = next(keys, "classes" if in_class else "failures")
                raise fault(station.name, key, self._other_clock(process))

    def _check_multipliers(self) -> None:
        if self.classes:
            closed = {self.stages.station[k] for chain in self.stages.chains for k in chain}
        else:
            closed = set(range(len(self.stations)) if self.population else ())
        for station in map(self.stations.__getitem__, sorted(closed)):
            if station.multiplier != 1:
                raise fault(station.name, "multiplier", "it would change a closed population")

    def leak(self, i: int, dropped: float, gone: float) -> tuple[str, str] | None:
        """The key by which station i would lose jobs of a population, and what to do about it."""
        station, most = self.stations[i], self.population or math.inf
        if gone > 0 and self.is_impatient(station):
            return "abandon", f"it sums to {1 - gone:.12g}, but jobs of a population need 1"
        if not self.can_fill(station) or station.when_full != "drop" or not dropped:
            return None
        room = sum(self.stations[j].capacity or math.inf for j in (i, *self.backups[i]))
        if room >= most:
            return None
        below = f"is below the population of {most}" if self.population else "can fill"
        return "capacity", (
            f"{station.capacity} {below}, so jobs would be "
            'lost; set when_full = "block", or send all its overflow somewhere'
        )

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
            overflow = station.overflow or dict.fromkeys(station.backups, 1.0)
            exits = {"routes": station.routes, "overflow": overflow, "abandon": station.abandon}
            for key, shares in exits.items():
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
            if leak := self.leak(i, self.dropped[i], self.gone[i]):
                raise fault(station.name, *leak)
        if len(self.components) > 1:
            first, last = self.names[self.components[0][0]], self.names[self.components[-1][0]]
            problem = f"they never lead to {first!r}; a closed network must be connected"
            raise fault(last, "routes", problem)
        room = sum(0 if s.instant else s.capacity or math.inf for s in self.stations)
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
