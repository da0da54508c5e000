"""The stages of a model, with its disciplines and routing rules, laid out for the kernel."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcore._checks import Array
from qcore._kernels import sampling
from qcore._kernels import simulator as kernel
from qcore.network import ordering
from qcore.network.graph import Graph
from qcore.network.links import Links
from qcore.network.stages import Branch
from qcore.network.station import Station
from qcore.processes import Process
from qcore.simulation.distributions import Binning
from qcore.simulation.streams import Streams, Use, has_memory

# The columns of StageLayout.rows and of StageLayout.rules. The kernel's records describe them.
STATION, ACCOUNT, NEXT, CLOSES, RANK, JOB_CLASS, FREES, _FIRST_BACKUP, _BACKUPS = range(9)
INSTANT, CAN_BE_HELD, DISCIPLINE, LAST_RANK, FED, PACED, _FIRST_SPEED, _SPEEDS = range(8)
OUT, _DRAWN, FIRST_BALANCER = -1, -2, -3
_DISCIPLINES = {
    "fcfs": kernel.FCFS,
    "lcfs": kernel.LCFS,
    "ps": kernel.SHARING,
    "priority": kernel.PRIORITY,
    "preemptive": kernel.PREEMPTIVE,
}
_RULES = {
    "round-robin": kernel.ROUND_ROBIN,
    "shortest-queue": kernel.SHORTEST_QUEUE,
    "power-of-two": kernel.POWER_OF_TWO,
}
# Among fewer targets, a look at each is faster than keeping them in order.
_RANKED = 8
# Classes are many, so their histograms are those of a network with this many times more stations.
_CROWDING = 4


def discipline_of(graph: Graph, station: Station) -> int:
    """First come, first served wherever the discipline makes no difference."""
    among_classes = station.discipline in ("priority", "preemptive")
    if station.discipline == "fcfs" or (among_classes and not graph.classes):
        return kernel.FCFS
    return _DISCIPLINES[station.discipline] if graph.can_wait(station) else kernel.FCFS


def blocking_ahead(graph: Graph) -> list[bool]:
    """The stations that can block a sender, and the routers that lead to them."""
    routers = [graph.successors[i] if s.instant else [] for i, s in enumerate(graph.stations)]
    return ordering.reachable(ordering.reversed_edges(routers), graph.blocking)


def _geometric_means(groups: NDArray[np.int64], values: Array, count: int) -> Array:
    """Of each group's positive values; where it has none, of everyone's."""
    groups, logs = groups[values > 0], np.log(values[values > 0])
    sizes = np.bincount(groups, minlength=count)
    means = np.bincount(groups, logs, count) / np.maximum(sizes, 1)
    return np.exp(np.where(sizes, means, logs.mean() if len(logs) else 0))


class StageLayout:
    """The stages at the stations of ``number``, which maps their places in the model to the plan's.

    A job that goes to any other station leaves. Stages are numbered so that a flow's lie together,
    downstream first; ``order`` gives the place of each in ``graph.stages``. An account is a class
    at a station, and ``accounts`` has the station and the class of each. With ``copied``, all
    state is kept where splitting can copy it, and nothing is measured by class.
    """

    def __init__(self, graph: Graph, number: dict[int, int], *, copied: bool) -> None:
        stages, self.copied = graph.stages, copied
        self.order = sorted(
            (k for k, i in enumerate(stages.station) if i in number),
            key=lambda k: (stages.job_class[k], -stages.hop[k], number[stages.station[k]]),
        )
        self.number = {k: n for n, k in enumerate(self.order)}
        self.rows = np.zeros((len(self.order), 9), dtype=np.int64)
        self.station, self.job_class = self.rows[:, STATION], self.rows[:, JOB_CLASS]
        self.station[:] = [number[stages.station[k]] for k in self.order]
        self.job_class[:] = [stages.job_class[k] for k in self.order]
        self.accounts = np.zeros((0, 2), dtype=np.int64)
        if graph.classes and not copied:
            pairs, self.rows[:, ACCOUNT] = np.unique(
                self.station * len(graph.classes) + self.job_class, return_inverse=True
            )
            self.accounts = np.column_stack(np.divmod(pairs, len(graph.classes)))
        self.class_names = [each.name for each in graph.classes]
        self.first_jobs = np.zeros((0, 3), dtype=np.int64)
        self._lists: list[int] = []
        self._marks: list[int] = [0]
        self._lay_out_rules(graph, number)
        self._lay_out_populations(graph, number)
        self._lay_out_exits(graph)
        self._find_refusals(graph)

    def _lay_out_rules(self, graph: Graph, number: dict[int, int]) -> None:
        stages, stations = graph.stages, [graph.stations[i] for i in number]
        blocks = blocking_ahead(graph)
        rows, speeds = [], [1.0]
        for i, station in zip(number, stations, strict=True):
            discipline, members, last = discipline_of(graph, station), stages.at_station[i], 0
            if discipline in (kernel.PRIORITY, kernel.PREEMPTIVE):
                priorities = [graph.classes[stages.job_class[k]].priority for k in members]
                ranks = {p: rank for rank, p in enumerate(sorted(set(priorities), reverse=True))}
                self.rows[[self.number[k] for k in members], RANK] = [ranks[p] for p in priorities]
                last = len(ranks) - 1
            own = station.speeds if any(speed != 1 for speed in station.speeds) else ()
            held = any(blocks[j] for j, _ in graph.routes[i] if j != i)
            fed = self.number[members[0]] if station.saturated else -1
            paced = bool(own) or discipline == kernel.SHARING
            place = (len(speeds), len(own)) if own else (0, 1)
            rows.append((station.instant, held, discipline, last, fed, paced, *place))
            speeds += own
        self.rules, self.speeds = np.array(rows, dtype=np.int64), np.array(speeds)
        self.multipliers = np.array([station.multiplier for station in stations], dtype=float)
        self.impatient = np.array([stages.patience[k] is not None for k in self.order])
        # Whether a station needs more than a queue in order of arrival.
        self.special = self.rules[:, [INSTANT, CAN_BE_HELD, PACED]].any(axis=1)
        self.special |= (self.rules[:, DISCIPLINE] == kernel.LCFS) | (self.rules[:, LAST_RANK] > 0)
        self.special |= (self.multipliers != 1) | self.at_stations(self.impatient)

    def at_stations(self, marks: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The stations that have a marked stage."""
        return np.bincount(self.station[marks], minlength=len(self.rules)) > 0

    def in_accounts(self, marks: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return np.bincount(self.rows[marks, ACCOUNT], minlength=len(self.accounts)) > 0

    def speed_with(self, jobs: Any) -> Array:
        """Each station's speed with so many jobs."""
        return self.speeds[
            self.rules[:, _FIRST_SPEED] + np.minimum(jobs, self.rules[:, _SPEEDS]) - 1
        ]

    def _lay_out_populations(self, graph: Graph, number: dict[int, int]) -> None:
        """``chains`` has the stages of each closed chain, and its (class, first stage, jobs)."""
        stages = graph.stages
        self.references = np.full(len(graph.classes) or 1, -1, dtype=np.int64)
        self.populations = np.zeros(len(self.references), dtype=np.int64)
        self.closed = np.zeros(len(self.order), dtype=bool)
        chains = [chain for chain in stages.chains if chain[0] in self.number]
        self.chains: list[tuple[NDArray[np.int64], list[tuple[int, int, int]]]] = [
            (np.array([self.number[k] for k in chain]), []) for chain in chains
        ]
        chain_of = {k: n for n, chain in enumerate(chains) for k in chain}
        for c, k in stages.starts.items():
            if k in chain_of:
                jobs = (graph.classes[c].population if graph.classes else graph.population) or 0
                self.references[c], self.populations[c] = number[stages.station[k]], jobs
                self.chains[chain_of[k]][1].append((c, self.number[k], jobs))
        self.closed[[self.number[k] for k in chain_of]] = True
        self.rows[:, CLOSES] = self.closed & np.isin(self.station, self.references)

    def _targets(self, links: Links, rest: float) -> Links:
        targets = [(self.number.get(k, OUT), p) for k, p in links]
        return [*targets, (OUT, rest)] if rest > 0 else targets

    def _balanced(self, graph: Graph, i: int, branch: Branch) -> Links:
        """The branch, with one link to a balancer for those of its table."""
        station, links = graph.stations[i], self._targets(branch.routes, branch.leaving)
        table = station.routes
        if branch.turn >= 0:
            table = station.classes[graph.classes[branch.turn].name].routes or {}
        # A job on its path has one route. One that is off it has a last, by which it returns.
        count = min(sum(share > 0 for share in table.values()), len(branch.routes))
        if count < 2:
            return links
        targets = tuple(k for k, _ in links[:count])
        key = _RULES[station.routing], i, branch.turn, targets
        if (i, branch.turn) not in self._turns:
            self._turns[i, branch.turn] = len(self._marks)
            self._marks.append(0)
        balancer = self._balancers.setdefault(key, len(self._balancers))
        return [(FIRST_BALANCER - balancer, sum(p for _, p in links[:count])), *links[count:]]

    def _lay_out_exits(self, graph: Graph) -> None:
        """Three alias tables for each stage: its routes, its overflow and where jobs abandon to."""
        stages, none = graph.stages, list[tuple[int, float]]()
        self._balancers: dict[tuple[int, int, int, tuple[int, ...]], int] = {}
        self._turns: dict[tuple[int, int], int] = {}
        tables, rows = list[Links](), []
        for k in self.order:
            i, backups = stages.station[k], stages.backups[k]
            if graph.stations[i].routing == "random":
                routes = self._targets(stages.routes[k], stages.leaving[k])
            else:
                routes = [
                    (target, branch.share * p)
                    for branch in stages.branches[k]
                    for target, p in self._balanced(graph, i, branch)
                ]
            overflow, abandon = stages.overflow[k], stages.abandon[k]
            tables += (
                routes,
                self._targets(overflow, stages.dropped[k]) if overflow else none,
                self._targets(abandon, stages.gone[k]) if abandon else none,
            )
            frees = stages.gone[k] > 0 or any(stages.station[j] != i for j, _ in abandon)
            following = routes[0][0] if len(routes) == 1 else _DRAWN
            rows.append((following, frees, len(self._lists), len(backups)))
            self._lists += (self.number.get(j, OUT) for j in backups)
        self.rows[:, [NEXT, FREES, _FIRST_BACKUP, _BACKUPS]] = rows
        self.table_starts = np.cumsum([0, *map(len, tables)], dtype=np.int64)
        self.outcomes = np.array([k for table in tables for k, _ in table], dtype=np.int32)
        self.weights = np.array([p for table in tables for _, p in table], dtype=np.float64)
        self.columns = sampling.alias_tables(self.weights, self.outcomes, self.table_starts)
        self._lay_out_balancers()

    def _lay_out_balancers(self) -> None:
        """A row is a rule, the place and number of its targets, its turn and its ranking."""
        rankings: dict[tuple[int, ...], int] = {}
        rows, stations = [], self.station.tolist()
        for rule, i, turn, targets in self._balancers:
            ranking = -1
            if rule == kernel.SHORTEST_QUEUE and len(targets) >= _RANKED and not self.copied:
                ranking = rankings.setdefault(tuple(stations[k] for k in targets), len(rankings))
            rows.append((rule, len(self._lists), len(targets), self._turns[i, turn], ranking))
            self._lists += targets
        self.balancers = np.array(rows, dtype=np.int64).reshape(-1, 5)
        self.lists = np.array([*self._lists, OUT], dtype=np.int32)
        self.ranking_sizes = [len(members) for members in rankings]
        places = sorted(
            (n, ranking, place)
            for members, ranking in rankings.items()
            for place, n in enumerate(members)
        )
        table = np.array(places, dtype=np.int32).reshape(-1, 3)
        self.memberships = table[:, 1:].copy()
        firsts = table[:, 0].searchsorted(np.arange(len(self.rules) + 1))
        self.first_memberships = firsts.astype(np.int32)
        del self._balancers, self._turns, self._lists

    def _find_refusals(self, graph: Graph) -> None:
        """``unheld`` marks the stages that jobs come to which no server can hold, and ``sheds``
        those whose queues impatience keeps short."""
        stages, order = graph.stages, self.order
        self.unheld = self.sheds = np.zeros(len(order), dtype=bool)
        if graph.blocking:
            starts = [*stages.arrivals, *(j for backups in stages.backups for j in backups)]
            starts += (j for links in stages.overflow for j, _ in links)
            for i, links in zip(stages.station, stages.abandon, strict=True):
                starts += (j for j, _ in links if stages.station[j] != i)
            onward = [
                successors if graph.stations[i].instant else []
                for i, successors in zip(stages.station, stages.successors, strict=True)
            ]
            self.unheld = np.array(ordering.reachable(onward, starts))[order]
        if self.impatient.any():
            onward = [[j for j, _ in links] for links in stages.abandon]
            ends = (k for k, gone in enumerate(stages.gone) if gone > 0)
            sheds = ordering.reachable(ordering.reversed_edges(onward), ends)
            self.sheds = self.impatient & np.array(sheds)[order]

    def laws(self, graph: Graph, key: str) -> list[Any]:
        """The ``service`` or the ``patience`` of each stage."""
        return list(map(getattr(graph.stages, key).__getitem__, self.order))

    def lay_out_times(
        self, graph: Graph, names: list[str], streams: Streams, services: Sequence[Use]
    ) -> None:
        """``services`` and ``patiences`` get a stream, a way to draw and a first phase a stage."""
        stations = [graph.stations[graph.index[name]] for name in names]
        sharing = np.isin(self.rules[:, DISCIPLINE], (kernel.SHARING, kernel.PREEMPTIVE)).tolist()
        copies = [1 if one else s.servers for s, one in zip(stations, sharing, strict=True)]
        numbers, patiences = self.station.tolist(), self.laws(graph, "patience")
        waits = [
            streams.use(law, names[n], "patience") if law else (-1, 0.0, 0.0)
            for law, n in zip(patiences, numbers, strict=True)
        ]
        laws = self.laws(graph, "service")
        self.services = self._drawn(streams, services, laws, lambda k: copies[numbers[k]])
        self.patiences = self._drawn(streams, waits, patiences, lambda _: 1)
        values = np.array([services, waits])
        self.scales = values[:, :, 1].T.copy()
        self.means, self.mean_patiences = values[:, :, 2]
        self.marks = np.array(self._marks, dtype=np.int32)
        self.numbers_servers = self.at_stations(self.services[:, 1] == kernel.PER_SERVER)

    def _drawn(
        self,
        streams: Streams,
        uses: Iterable[Use],
        laws: Iterable[Process | None],
        copies_at: Callable[[int], float],
    ) -> NDArray[np.int64]:
        rows, firsts = [], dict[int, int]()
        for k, ((stream, _, _), law) in enumerate(zip(uses, laws, strict=True)):
            lasting = law is not None and has_memory(type(law))
            if not (lasting and copies_at(k) > 1) and not (
                self.copied and law and streams.is_chain(stream)
            ):
                rows.append((stream, kernel.STREAMED, 0))
            elif not lasting or (copies := copies_at(k)) == math.inf:
                rows.append((stream, kernel.FRESH, 0))
            else:
                if stream not in firsts:
                    firsts[stream] = len(self._marks)
                    self._marks += [-1] * int(copies)
                way = kernel.PER_SERVER if copies > 1 else kernel.PER_STATION
                rows.append((stream, way, firsts[stream]))
        return np.array(rows, dtype=np.int64)

    def choose_scales(self) -> Array:
        """Set the histograms of the classes. Returns each station's typical service time."""
        times = self.means / self.speed_with(1)[self.station]
        if len(self.accounts):
            means = _geometric_means(self.rows[:, ACCOUNT], times, len(self.accounts))
            self.binning = Binning.around(means, _CROWDING)
            means = _geometric_means(self.job_class, times, len(self.references))
            self.journey_binning = Binning.around(means)
        return _geometric_means(self.station, times, len(self.rules))
