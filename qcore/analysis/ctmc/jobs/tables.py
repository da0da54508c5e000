"""The kernel's tables for one model."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels.job_chain import Explorer
from qcore.analysis.ctmc.jobs.model import UNIT, Model, as_fraction, has_memory
from qcore.errors import UnsupportedError
from qcore.network import ordering
from qcore.network.links import Links
from qcore.processes import MAP
from qcore.processes.batch import blocks_of
from qcore.queues.failures import server_phases

Entry = tuple[int, int, float]
"""A target, a size, and a rate or a chance."""
Limits = tuple[int, int, int]
"""The most states, transitions and bytes."""
_RULES = ("fcfs", "lcfs", "ps", "priority", "preemptive", "instant")
_RANDOM, _BY_QUEUES = -1, {"shortest-queue": -2, "power-of-two": -3}
_NONE = -1


class StationRow(NamedTuple):
    """A server's state is its phase among the ``periods``, and then a digit for each memory."""

    servers: int
    capacity: int
    rule: int
    blocks: int
    holds: int
    """Whether its servers can be blocked."""
    saturated: int
    cycle: int
    """The lists of moves among the periods. A server is up in the first ``working`` of them."""
    periods: int
    working: int
    always: int
    tracked: int
    """Whether its servers differ, so that the idle ones need records."""
    speeds: int
    gain: int
    """The multiplier is gain / per, and ``counter`` the register of what is left over."""
    per: int
    counter: int
    total: int
    """The group of all its jobs."""


class StageRow(NamedTuple):
    """From ``moves`` on, most are the numbers of lists: one, or the first of one a phase."""

    station: int
    level: int = 0
    ordered: int = 0
    """Whether the order of its jobs in service matters."""
    moves: int = _NONE
    ends: int = _NONE
    starts: int = _NONE
    stride: int = 1
    """The place in a server's state of the digit for its service, which has ``memory`` values."""
    memory: int = 1
    copy: int = _NONE
    """The register that holds that phase instead, if the station has one copy of the process."""
    patience: int = _NONE
    """The list of first phases, and after it those of the moves; -1 is the end."""
    branches: int = _NONE
    """Each entry has a list of routes, or -1 for the way out, and the rule that picks from it."""
    overflow: int = _NONE
    backups: int = _NONE
    abandon: int = _NONE
    arrivals: int = _NONE
    source: int = _NONE
    """The register with the phase of its arrivals."""
    closed: int = 0
    group: int = 0
    """That of its class at its station."""


class Tables:
    """``groups`` are the sets of jobs that have a distribution: (station, class or None)."""

    def __init__(self, model: Model) -> None:
        self.model, self._shape, self._graph = model, model.shape, model.graph
        self._starts, self._entries = [0], list[Entry]()
        self._registers: list[int] = []
        self._numbers: dict[tuple[int, ...], int] = {}
        self._services: dict[tuple[int, bool], tuple[int, int, int]] = {}
        self.groups: dict[tuple[int, int | None], int] = {}
        self.routes: dict[int, list[tuple[int, int]]] = {}
        """For each stage, the entries of its routes and their targets; likewise ``backups``."""
        self.backups: dict[int, list[tuple[int, int]]] = {}
        stations = [self._station(i) for i in range(len(self._graph.stations))]
        stages = [StageRow(i) for i in self._graph.stages.station]
        for k in self._shape.reached:
            stages[k] = self._stage(k)
        targets, sizes, values = zip(*self._entries, strict=True)
        integers = (np.array(x, np.int64) for x in (stations, stages, self._starts, targets, sizes))
        self.arrays = (*integers, np.array(values, float))

    def explorer(self, limits: Limits) -> Explorer:
        """With the state in which the network starts."""
        explorer = Explorer(self.arrays, limits)
        explorer.begin(self._registers, self._first_jobs())
        return explorer

    def _first_jobs(self) -> list[tuple[int, int]]:
        """A population fills its reference station, and then those that come next."""
        stages, rooms = self._graph.stages, list(self._shape.rooms)
        jobs = [(k, rooms[stages.station[k]]) for k in stages.sources if k not in stages.arrivals]
        ways = {
            c: ordering.spread(stages.successors, [k], [False] * len(stages))
            for c, k in stages.starts.items()
        }
        # A class that has few places must not find them taken.
        for c in sorted(ways, key=lambda c: self._has_choice(ways[c])):
            left = self._shape.population(c)
            for k in ways[c]:
                if placed := min(left, rooms[stages.station[k]]):
                    rooms[stages.station[k]] -= placed
                    left -= placed
                    jobs.append((k, placed))
            if left:
                raise UnsupportedError(
                    f"exact finds no room in which the jobs of class "
                    f"{self._graph.classes[c].name!r} could start; give it another reference"
                )
        return jobs

    def _has_choice(self, members: list[int]) -> int:
        """The places on a way, up to as many as would hold every closed job."""
        stations = (
            self._graph.stations[i] for i in {self._graph.stages.station[k] for k in members}
        )
        everyone = sum(self._shape.populations)
        return min(sum(0 if s.instant else s.capacity or everyone for s in stations), everyone)

    def _list(self, entries: Iterable[Entry]) -> int:
        self._entries += (entry for entry in entries if entry[2] > 0)
        self._starts.append(len(self._entries))
        return len(self._starts) - 2

    def _rows(self, blocks: Array, *, silent: bool = False) -> int:
        """A list for each row of a stack of matrices; ``silent`` drops the first diagonal."""
        first = len(self._starts) - 1
        for phase, rows in enumerate(blocks.transpose(1, 0, 2)):
            entries = ((j, n, rows[n, j]) for n, j in np.argwhere(rows > 0).tolist())
            self._list(x for x in entries if not (silent and x[:2] == (phase, 0)))
        return first

    def _links(self, links: Links, rest: float) -> int:
        return self._list([*((j, 0, p) for j, p in links), (_NONE, 0, rest)])

    def _placed(self, row: int) -> list[tuple[int, int]]:
        return [(e, self._entries[e][0]) for e in range(*self._starts[row : row + 2])]

    def _register(self, *key: int, first: int = 0) -> int:
        if key not in self._numbers:
            self._numbers[key] = len(self._registers)
            self._registers.append(first)
        return self._numbers[key]

    def _group(self, i: int, c: int | None) -> int:
        return self.groups.setdefault((i, c), len(self.groups))

    def _blocks(self, i: int) -> bool:
        station = self._graph.stations[i]
        return station.when_full == "block" and self._graph.can_fill(station)

    def _can_be_held(self, i: int) -> bool:
        stages, ahead = self._graph.stages, list(self._shape.members[i])
        seen = set(ahead)
        for k in ahead:  # grows as it is read
            for j, _ in stages.routes[k]:
                stays = stages.station[j] == stages.station[k]
                if not stays and self._blocks(stages.station[j]):
                    return True
                if self._shape.rules[stages.station[j]] == "instant" and j not in seen:
                    seen.add(j)
                    ahead.append(j)
        return False

    def _station(self, i: int) -> StationRow:
        model, station, room = self.model, self._graph.stations[i], self._shape.rooms[i]
        failures, cycle, working = model.failures.get(i), _NONE, 1
        if failures:
            server = server_phases(UNIT, failures)
            cycle, working = self._rows(server.moves[None], silent=True), server.ready
        speeds = station.speeds[: max(room, 1)]
        gain, per = (as_fraction(station.multiplier) or 1).as_integer_ratio()
        return StationRow(
            servers=model.servers(i),
            capacity=room,
            rule=_RULES.index(self._shape.rules[i]),
            blocks=self._blocks(i),
            holds=self._can_be_held(i),
            saturated=station.saturated,
            cycle=cycle,
            periods=model.periods(i),
            working=working,
            always=bool(failures and failures.always),
            tracked=model.server_states(i) > 1,
            speeds=self._list((0, 0, speed) for speed in speeds) if speeds else _NONE,
            gain=gain,
            per=per,
            counter=self._register(0, i) if per > 1 else _NONE,
            total=self._group(i, None),
        )

    def _stage(self, k: int) -> StageRow:
        stages, shape = self._graph.stages, self._shape
        i = stages.station[k]
        levels = sorted({shape.priority(j) for j in shape.members[i]})
        level = levels.index(shape.priority(k))
        backups = self._list((j, 0, 1.0) for j in stages.backups[k])
        self.backups[k] = self._placed(backups)
        row = StageRow(
            station=i,
            level=level,
            ordered=shape.rules[i] == "preemptive" and level < len(levels) - 1,
            branches=self._branches(k),
            overflow=self._links(stages.overflow[k], stages.dropped[k]),
            backups=backups,
            closed=k in shape.chain_of,
            group=self._group(i, stages.job_class[k]),
        )
        if law := self.model.services.get(k):
            row = row._replace(**self._service(i, law))
        if law := self.model.patience.get(k):
            first = self._rows(law.alpha[None, None])
            for phase, (rates, ending) in enumerate(zip(law.D0, law.D1.sum(axis=1), strict=True)):
                self._links([(j, x) for j, x in enumerate(rates) if j != phase], ending)
            row = row._replace(
                patience=first, abandon=self._links(stages.abandon[k], stages.gone[k])
            )
        if source := self.model.arrivals.get(k):
            blocks = blocks_of(source)
            likeliest = int(np.argmax(source.phase_distribution)) if len(blocks[0]) > 1 else 0
            phase = self._register(1, k, first=likeliest)
            row = row._replace(arrivals=self._rows(blocks, silent=True), source=phase)
        return row

    def _service(self, i: int, law: MAP) -> dict[str, Any]:
        whole = has_memory(law) and self.model.has_one_copy(i)
        if (id(law), whole) not in self._services:
            moves, ends, starts = _drawn_whole(law) if whole else _drawn_as_served(law)
            lists = self._rows(moves[None], silent=True), self._rows(ends[None]), self._rows(starts)
            self._services[id(law), whole] = lists
        columns = dict(
            zip(("moves", "ends", "starts"), self._services[id(law), whole], strict=True)
        )
        if whole:
            return columns | {"copy": self._register(2, i, id(law))}
        stride = self.model.periods(i)
        for other in self.model.correlated(i) if has_memory(law) else ():
            if other is law:
                return columns | {"stride": stride, "memory": law.phases}
            stride *= other.phases
        return columns

    def _branches(self, k: int) -> int:
        graph, stages = self._graph, self._graph.stages
        station = graph.stations[i := stages.station[k]]
        by_chance, ruled = list[tuple[int, float]](), []
        for branch in stages.branches[k]:
            share, routes, turn = branch.share, branch.routes, branch.turn
            table = station.routes if turn < 0 else station.classes[graph.classes[turn].name].routes
            # Beyond the table's targets there may be the next station of a path.
            count = sum(p > 0 for p in (table or {}).values())
            if station.routing != "random" and 1 < count <= len(routes):
                rule = _BY_QUEUES.get(station.routing) or self._register(3, i, turn)
                ruled.append((routes[:count], rule, share))
                routes = routes[count:]
            by_chance += [(j, share * p) for j, p in routes]
        entries: list[Entry] = [(_NONE, 0, stages.leaving[k])]
        self.routes[k] = []
        for routes, rule, share in [*ruled, *[(by_chance, _RANDOM, 1.0)] * bool(by_chance)]:
            total = sum(p for _, p in routes)
            row = self._list((j, 0, p / total) for j, p in routes)
            self.routes[k] += self._placed(row)
            entries.append((row, rule, share * total))
        return self._list(entries)


def _drawn_as_served(law: MAP) -> tuple[Array, Array, Array]:
    """A service's moves; its ends, by the phase that is remembered; and its starts from those."""
    if has_memory(law):
        return law.D0, law.D1, np.eye(law.phases)[None]
    return law.D0, law.D1.sum(axis=1, keepdims=True), law.alpha[None, None]


def _drawn_whole(law: MAP) -> tuple[Array, Array, Array]:
    """The same if the next job can start before this one ends, and so needs its last phase.

    That is drawn first. Phase j m + i is phase i of a time that is bound to end in phase j.
    """
    m = law.phases
    bound = np.maximum(np.linalg.solve(-law.D0, law.D1), 0)
    reaches = law.D1 > 0
    for _ in range(m):
        reaches |= (law.D0 > 0) @ reaches
    bound *= reaches
    moves, ends, starts = np.zeros((m * m, m * m)), np.zeros((m * m, 1)), np.zeros((m, m, m * m))
    for j, chances in enumerate(bound.T):
        own, scale = slice(j * m, j * m + m), np.divide(1, chances, np.zeros(m), where=chances > 0)
        moves[own, own] = scale[:, None] * law.D0 * chances
        ends[own, 0] = scale * law.D1[:, j]
        starts[j, :, own] = np.diag(chances)
    return moves, ends, starts
