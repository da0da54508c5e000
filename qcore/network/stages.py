"""A model unfolded into stages: one class at one station, at one hop of its path if it has one.

A job's stage decides all that can happen to it next, so classes, paths and switching all become
plain routing among stages. Only those that a job can reach are made.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from qcore.errors import ModelError
from qcore.network import ordering
from qcore.network.classes import JobClass, StationClass
from qcore.network.fields import fault
from qcore.network.links import Links, numbered
from qcore.processes import Process
from qcore.processes.no_time import BY_CLASS

if TYPE_CHECKING:
    from qcore.network.graph import Graph

MAX_STAGES = 5_000_000
NO_HOP = -1
_PLAIN = StationClass()
_NONE: Links = []


class Branch(NamedTuple):
    """The served jobs of a stage that go on in one class. ``routing`` chooses among ``routes``."""

    share: float
    routes: Links
    leaving: float
    turn: int
    """The class whose own table the routes come from, or -1. Round-robin keeps a turn for each."""
    job_class: int


class Stages:
    """Every list has one entry a stage, and links lead to stages. Do not change them.

    Without classes, stage i is station i, in class 0.

    ``branches`` say where a served job goes; ``routes`` and ``leaving`` are their sum.
    ``overflow``, ``dropped`` and ``backups`` are for a refused job, ``abandon`` and ``gone`` for
    one whose patience ends; ``dropped`` and ``gone`` are the shares that are lost.
    ``patience`` is None where no job can abandon.
    ``sources`` are the stages with ``arrivals``, and those of saturated stations.
    ``starts`` gives the first stage of each closed class, by class.
    """

    def __init__(self, graph: "Graph") -> None:
        self.station: list[int] = []
        self.job_class: list[int] = []
        self.hop: list[int] = []
        self.service: list[Process] = []
        self.patience: list[Process | None] = []
        self.branches: list[tuple[Branch, ...]] = []
        self.routes: list[Links] = []
        self.leaving: list[float] = []
        self.overflow: list[Links] = []
        self.dropped: list[float] = []
        self.backups: list[tuple[int, ...]] = []
        self.abandon: list[Links] = []
        self.gone: list[float] = []
        self.sources: list[int] = []
        self.arrivals: dict[int, Process] = {}
        self.starts: dict[int, int] = {}
        self._stations = len(graph.stations)
        _Unfolding(graph, self).run()

    def __len__(self) -> int:
        return len(self.station)

    @cached_property
    def at_station(self) -> list[list[int]]:
        """The stages of each station."""
        stages: list[list[int]] = [[] for _ in range(self._stations)]
        for k, i in enumerate(self.station):
            stages[i].append(k)
        return stages

    @cached_property
    def successors(self) -> list[list[int]]:
        exits = zip(self.routes, self.overflow, self.abandon, self.backups, strict=True)
        return [[j for j, _ in a + b + c] + list(backups) for a, b, c, backups in exits]

    @cached_property
    def components(self) -> list[list[int]]:
        """The strong components that jobs reach, upstream first."""
        return ordering.components(self.successors, [*self.sources, *self.starts.values()])

    @cached_property
    def chains(self) -> list[list[int]]:
        """The stages of each closed chain: those among which some closed classes' jobs move."""
        starts = set(self.starts.values())
        found = [part for part in self.components if not starts.isdisjoint(part)] if starts else []
        return sorted(map(sorted, found))


class _Unfolding:
    def __init__(self, graph: "Graph", stages: Stages) -> None:
        self.graph, self.stages = graph, stages
        self.classes = graph.classes or (JobClass("", population=graph.population),)
        self.paths = [[graph.index[name] for name in each.path] for each in self.classes]
        self.numbers: dict[tuple[int, int, int], int] = {}

    def run(self) -> None:
        graph, stages = self.graph, self.stages
        if graph.classes:
            self._enter_classes()
        else:
            for i, station in enumerate(graph.stations):
                self._source(self._stage(0, i), station.arrivals, station.saturated)
        for c, each in enumerate(self.classes):
            if each.population is not None:
                path = self.paths[c]
                i = graph.index[each.reference] if each.reference else path[0] if path else 0
                stages.starts[c] = self._stage(c, i, path.index(i) if path else NO_HOP)
        for c, i, hop in zip(stages.job_class, stages.station, stages.hop, strict=True):
            self._describe(c, i, hop)  # which may add to the three lists

    def _enter_classes(self) -> None:
        for c, each in enumerate(self.classes):
            if each.arrivals is not None:
                self._source(self._stage(c, self.paths[c][0], 0), each.arrivals, False)
        for i, station in enumerate(self.graph.stations):
            for name, table in station.classes.items():
                if table.arrivals is not None or table.saturated:
                    k = self._stage(self.graph.class_index[name], i)
                    self._source(k, table.arrivals, table.saturated)

    def _source(self, k: int, arrivals: Process | None, saturated: bool) -> None:
        if arrivals is not None:
            self.stages.arrivals[k] = arrivals
        if arrivals is not None or saturated:
            self.stages.sources.append(k)

    def _stage(self, c: int, i: int, hop: int = NO_HOP) -> int:
        stages = self.stages
        k = self.numbers.setdefault((c, i, hop), len(stages.station))
        if k == len(stages.station):
            if k == MAX_STAGES:
                raise ModelError(f"the classes make more than {MAX_STAGES:,} visits to stations")
            stages.station.append(i)
            stages.job_class.append(c)
            stages.hop.append(hop)
        return k

    def _sent(self, c: int, target: int, hop: int) -> int:
        """A job off its path rejoins it at the station that it missed, or at a later one."""
        if hop != NO_HOP and target in self.paths[c][hop:]:
            hop = self.paths[c].index(target, hop)
        return self._stage(c, target, hop)

    def _all_sent(self, c: int, links: Links, hop: int) -> Links:
        return [(self._sent(c, target, hop), p) for target, p in links] if links else _NONE

    def _links(self, c: int, shares: Mapping[str, float], hop: int) -> tuple[Links, float]:
        links, rest = numbered(shares, self.graph.index)
        return self._all_sent(c, links, hop), rest

    def _describe(self, c: int, i: int, hop: int) -> None:
        graph, stages, station = self.graph, self.stages, self.graph.stations[i]
        table = station.classes.get(self.classes[c].name, _PLAIN)
        service, patience = table.service or station.service, table.patience or station.patience
        if service is BY_CLASS:
            problem = f"class {self.classes[c].name!r} comes here, but has none"
            if stages.starts.get(c) == len(stages.service) and not self.classes[c].reference:
                problem += "; to start its jobs elsewhere, give it a reference"
            raise fault(station.name, "service", problem)
        stages.service.append(service)
        switches, kept = numbered(table.becomes, graph.class_index)
        branches = [self._branch(p, new, i, NO_HOP) for new, p in switches]
        if kept:
            branches.append(self._branch(kept, c, i, hop))
        stages.branches.append(tuple(branches))
        stages.routes.append(_summed(branches) if switches else branches[0].routes)
        stages.leaving.append(sum(branch.share * branch.leaving for branch in branches))
        fills = graph.can_fill(station)
        overflow, dropped = self._links(c, station.overflow, hop) if fills else (_NONE, 1.0)
        stages.overflow.append(overflow)
        stages.dropped.append(dropped)
        stages.backups.append(tuple(self._sent(c, j, hop) for j in graph.backups[i]))
        impatient = patience is not None and graph.is_impatient(station)
        abandon, gone = self._links(c, station.abandon, hop) if impatient else (_NONE, 1.0)
        stages.patience.append(patience if impatient else None)
        stages.abandon.append(abandon)
        stages.gone.append(gone)

    def _branch(self, share: float, c: int, i: int, hop: int) -> Branch:
        """For a job that leaves station i in class c. It has no hop if it has just switched."""
        path, station = self.paths[c], self.graph.stations[i]
        if path and (hop == NO_HOP or path[hop] == i):
            routes, rest, turn = _NONE, 1.0, -1
        else:
            own = station.classes.get(self.classes[c].name, _PLAIN).routes
            routes, rest = self._links(c, station.routes if own is None else own, hop)
            turn = -1 if own is None else c
        if path and rest and (hop + 1 < len(path) or self.classes[c].population):
            following = (hop + 1) % len(path)
            routes, rest = [*routes, (self._stage(c, path[following], following), rest)], 0.0
        return Branch(share, routes, rest, turn, c)


def _summed(branches: list[Branch]) -> Links:
    shares: dict[int, float] = {}
    for branch in branches:
        for target, p in branch.routes:
            shares[target] = shares.get(target, 0.0) + branch.share * p
    return list(shares.items())
