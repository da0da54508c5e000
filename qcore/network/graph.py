"""A network checked as a whole, with its stations numbered and its routes as sparse rows."""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from qcore._kernels import topology
from qcore.errors import ConvergenceError, ModelError
from qcore.network import ordering
from qcore.network.arrays import Arrays, Groups
from qcore.network.class_checks import check_class_flows, check_class_names
from qcore.network.classes import JobClass
from qcore.network.columns import StationList
from qcore.network.features import OPTIONAL_MEASURES, Feature, features_of
from qcore.network.fields import class_fault, fault
from qcore.network.links import Indices, Links, numbered, sparse_links, unknown
from qcore.network.stages import Stages
from qcore.network.station import Station
from qcore.processes import Process


class Graph:
    """What solvers and the simulator read. Every list has one entry a station, in model order.

    The checks work on ``arrays``. The lists are made from those when they are first read, and so
    is each of the ``stations`` of a network that is kept as columns.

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
        stations: Sequence[Station],
        population: int | None,
        time: str,
        classes: tuple[JobClass, ...] = (),
    ) -> None:
        if not stations:
            raise ModelError("the network has no stations")
        self.stations: Sequence[Station] = stations
        self.classes: tuple[JobClass, ...] = classes
        self.population, self.slotted = population, time == "slotted"
        index: Mapping[str, int]
        if type(stations) is StationList:
            self.names = stations.names
            index = self.index if any(stations.objects) else {}
        else:
            self.names = [station.name for station in stations]
            self.index = index = {name: number for number, name in enumerate(self.names)}
        self.class_index: dict[str, int] = {}
        if classes:
            self.class_index = {each.name: number for number, each in enumerate(classes)}
            check_class_names(self)
            self.population = self._population_of_classes()
        try:
            self.arrays = arrays = Arrays(stations, index, self.population)
        except KeyError:
            self._check_targets()
            raise
        self._has_detours = False
        if arrays.specials:
            self._link_specials()
        for i in range(len(stations)) if self.slotted else arrays.unusual:
            self._check_clock(stations[i])
        if classes:
            self._link_stages()
        self._successors = self._all_links()
        starts, members, arrays.component_of = topology.components(self._successors, self._starts())
        arrays.components = Groups(starts, members)
        if arrays.specials:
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

    def _check_targets(self) -> None:
        objects = getattr(self.stations, "objects", self.stations)
        for station in filter(None, objects):
            self._links(station, "routes", station.routes)
            self._links(station, "overflow", station.overflow)

    def _link_specials(self) -> None:
        for i in self.arrays.specials:
            station = self.stations[i]
            if station.classes and not self.classes:
                check_class_names(self)
            if station.backups:
                links = self._links(station, "overflow", dict.fromkeys(station.backups, 1.0))[0]
                self.backups[i] = [j for j, _ in links if self.can_fill(station)]
                self._has_detours = True
            if station.abandon:
                abandon = self._links(station, "abandon", station.abandon)
                if self.is_impatient(station):
                    self.abandon[i], self.gone[i] = abandon
                    self._has_detours = True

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
        arrays = self.arrays
        arrays.routes, arrays.leaving = sparse_links(self.routes), np.array(self.leaving, float)
        arrays.sources = np.array(self.sources, np.intp)

    def _all_links(self) -> tuple[Indices, Indices]:
        links, overflow = self.arrays.routes[:2], self.arrays.overflow
        if len(overflow.stations):
            links = topology.joined(links, overflow)
        if self._has_detours:
            pairs = zip(self.abandon, self.backups, strict=True)
            detours = [[j for j, _ in abandon] + backups for abandon, backups in pairs]
            links = topology.joined(links, topology.packed(detours))
        return links

    def _starts(self) -> Indices:
        if self.classes:
            homes = (self.stages.station[k] for k in self.stages.starts.values())
            return np.array([*self.sources, *homes], np.intp)
        if self.population is None:
            return self.arrays.sources
        return np.arange(len(self.names), dtype=np.intp)

    def relinked(
        self, stations: Sequence[Station], routes: list[Links], overflow: list[Links]
    ) -> "Graph":
        """An unchecked twin with other stations and links, but these sources, exits and order."""
        twin = copy.copy(self)
        for key in ("index", "sources", "leaving", "dropped", "components"):
            setattr(twin, key, getattr(self, key))
        twin.stations, twin.routes, twin.overflow = stations, routes, overflow
        del twin.arrays
        return twin

    @cached_property
    def arrays(self) -> Arrays:
        """The constructor sets them. Those of a twin, or of an old pickle, come from its lists."""
        arrays = Arrays(self.stations, self.index, self.population)
        arrays.routes, arrays.overflow = sparse_links(self.routes), sparse_links(self.overflow)
        arrays.leaving = np.array(self.leaving, float)
        arrays.dropped = np.array(self.dropped, float)
        arrays.sources = np.array(self.sources, np.intp)
        sizes = list(map(len, self.components))
        members = np.array([i for part in self.components for i in part], np.intp)
        arrays.components = Groups(np.cumsum([0, *sizes], dtype=np.intp), members)
        arrays.component_of = np.full(len(arrays), -1, np.intp)
        arrays.component_of[members] = np.repeat(np.arange(len(sizes)), sizes)
        return arrays

    @cached_property
    def index(self) -> dict[str, int]:
        return cast(StationList, self.stations).numbers

    @cached_property
    def routes(self) -> list[Links]:
        return topology.unpacked(self.arrays.routes)

    @cached_property
    def overflow(self) -> list[Links]:
        return topology.unpacked(self.arrays.overflow)

    @cached_property
    def abandon(self) -> list[Links]:
        return [[]] * len(self.names)

    @cached_property
    def backups(self) -> list[list[int]]:
        return [[]] * len(self.names)

    @cached_property
    def leaving(self) -> list[float]:
        return self.arrays.leaving.tolist()

    @cached_property
    def dropped(self) -> list[float]:
        return self.arrays.dropped.tolist()

    @cached_property
    def gone(self) -> list[float]:
        return [1.0] * len(self.names)

    @cached_property
    def sources(self) -> list[int]:
        return self.arrays.sources.tolist()

    @cached_property
    def successors(self) -> list[list[int]]:
        return topology.unpacked(self._successors)

    @cached_property
    def components(self) -> list[list[int]]:
        return topology.unpacked(self.arrays.components)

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
        arrays = self.arrays
        blockers = [i for i in arrays.specials if self.stations[i].when_full == "block"]
        if not blockers:
            return []
        targets = {j for i, links in enumerate(self.routes) for j, _ in links if j != i}
        return [i for i in blockers if i in targets and arrays.can_fill[i]]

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
        multiplying = [i for i in self.arrays.specials if self.stations[i].multiplier != 1]
        if self.classes and multiplying:
            closed = {self.stages.station[k] for chain in self.stages.chains for k in chain}
        else:
            closed = set(multiplying if self.population else ())
        for i in multiplying:
            if i in closed:
                raise fault(self.names[i], "multiplier", "it would change a closed population")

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
        arrays = self.arrays
        if not len(arrays.sources):
            raise ModelError(
                "no station has arrivals; give one some, or set population for a closed network"
            )
        if arrays.specials:
            self._check_saturated()
        trap = topology.last_trap(
            self._successors, arrays.components, arrays.component_of, arrays.leaving
        )
        if trap >= 0:
            raise fault(
                self.names[trap],
                "routes",
                "jobs that get here can never leave the network; "
                "the routes of some station on their way must sum to less than 1",
            )

    def _check_saturated(self) -> None:
        saturated = {self.names[i] for i in self.arrays.specials if self.stations[i].saturated}
        for station in self.stations if saturated else ():
            overflow = station.overflow or dict.fromkeys(station.backups, 1.0)
            exits = {"routes": station.routes, "overflow": overflow, "abandon": station.abandon}
            for key, shares in exits.items():
                for target, share in shares.items():
                    if share and target in saturated:
                        problem = f"{target!r} is saturated, so it takes no jobs from any station"
                        raise fault(station.name, key, problem)

    def _check_closed(self, population: int) -> None:
        arrays = self.arrays
        doubtful = np.logical_or(arrays.leaving, arrays.can_fill * arrays.dropped).nonzero()[0]
        for i in sorted({*doubtful.tolist(), *self.sources, *arrays.specials}):
            station = self.stations[i]
            if station.arrivals is not None or station.saturated:
                raise fault(station.name, "arrivals", "a network with a population has none")
            if self.leaving[i] > 0:
                problem = f"they sum to {1 - self.leaving[i]:.12g}, but a closed network needs 1"
                raise fault(station.name, "routes", problem)
            if leak := self.leak(i, self.dropped[i], self.gone[i]):
                raise fault(station.name, *leak)
        if len(arrays.components.starts) > 2:
            first, last = self.names[self.components[0][0]], self.names[self.components[-1][0]]
            problem = f"they never lead to {first!r}; a closed network must be connected"
            raise fault(last, "routes", problem)
        rooms = arrays.capacity.tolist()
        for i in arrays.specials:
            if self.stations[i].instant:
                rooms[i] = 0
        room = sum(rooms)
        if room < population:
            raise ModelError(
                f"population is {population}, but the stations hold only {room:.0f} jobs",
                key="population",
            )

    def check_overflow_ends(self) -> None:
        """Refuse a circle of overflow routes that a refused job could follow for ever."""
        if not len(self.arrays.overflow.stations) or self.arrays.dropped.all():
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
