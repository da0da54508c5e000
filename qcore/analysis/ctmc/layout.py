"""How a network's Markov chain is laid out for the kernel, and how many states it has."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels.state_space import Explorer
from qcore.network.graph import Graph
from qcore.network.links import Links
from qcore.network.station import Station
from qcore.processes import BMAP, MAP
from qcore.processes.batch import blocks_of
from qcore.processes.matrices import MAX_PHASES
from qcore.queues.failures import Failures, PhaseNumbers, ServerPhases, phase_numbers, server_phases


class Place(NamedTuple):
    """A station's row in the kernel's table: its sizes, its fields and its lists of moves."""

    servers: int
    capacity: int
    blocks: int
    phases: int
    jobs: int
    busy: int
    """The first of one field a phase, which count the servers at work."""
    idle: int
    """Likewise for the servers without a job, if they have several resting phases; else -1."""
    held: int
    """The number of servers that hold a blocked job."""
    line: int
    """The first of the fields that list who is blocked on this station, in order.

    Each holds the sender's number plus 1, and in the bits above that its server's resting phase.
    """
    source: int
    moves: int
    ends: int
    starts: int
    routes: int
    overflow: int
    arrivals: int
    seen: int
    """Where the station's part of the tally of what arrivals find begins."""
    resting: int
    """The number of resting phases; a server is up in the first ``ready`` of them."""
    ready: int
    drift: int
    """The lists of moves among the resting phases, or -1 if there are none."""
    saturated: int

    @property
    def found_phases(self) -> int:
        """The columns of the tally: the busy phases, then the resting ones."""
        return self.phases + self.resting


@dataclass(frozen=True)
class Markovian:
    """The stations that jobs reach, with the processes that the chain uses for them."""

    graph: Graph
    members: Sequence[int]
    services: Sequence[MAP]
    arrivals: Sequence[MAP | BMAP | None]
    failures: Sequence[Failures | None]

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"failures": [None] * len(state["members"])}, **state)

    @cached_property
    def numbers(self) -> list[PhaseNumbers]:
        return list(map(phase_numbers, self.services, self.failures))

    def phases(self, k: int) -> ServerPhases:
        return server_phases(self.services[k], self.failures[k])


def room(graph: Graph, station: Station) -> int:
    """The most jobs that a station of a finite network holds."""
    if station.saturated:
        return int(station.servers)
    return int(min(station.capacity or math.inf, graph.population or math.inf))


def _servers(graph: Graph, station: Station) -> int:
    """Those that matter. One that can never get a job still stands in for one that is down."""
    return int(station.servers if station.failures else min(station.servers, room(graph, station)))


def spreads(most: int, bins: float) -> Array:
    """The number of ways to put k jobs into ``bins`` bins, for k = 0 to ``most``."""
    k = np.arange(1, most + 1)
    return np.concatenate([[1.0], np.cumprod((k + bins - 1) / k)])


def _states_by_jobs(servers: int, numbers: PhaseNumbers, most: int, held: float) -> Array:
    ways = taken = spreads(servers, numbers.busy + held * numbers.resting)
    if numbers.resting > 1:
        ways = taken * spreads(servers, numbers.resting)[::-1]
    if down := numbers.resting - numbers.ready:  # jobs may wait beside servers that are down
        ways[1:] += np.cumsum(taken * spreads(servers, down)[::-1])[:-1]
    return np.concatenate([ways[: most + 1], np.full(max(most - servers, 0), ways[-1])])


def count_states(model: Markovian, limit: float) -> float:
    """The number of states, or any number above ``limit``. With blocking it is an estimate."""
    graph, population = model.graph, model.graph.population
    blockers = set(graph.blocking)
    if max(numbers.busy for numbers in model.numbers) > MAX_PHASES:
        return math.inf
    rooms = [room(graph, graph.stations[i]) for i in model.members]
    # A closed network is counted by its jobs or by its free places, whichever are fewer.
    target = 0 if population is None else min(population, sum(rooms) - population)
    if min(target, max(rooms)) > limit or (population is None and max(rooms) > limit):
        return math.inf
    counts, later = np.ones(1), sum(rooms)
    for i, most, numbers, source in zip(
        model.members, rooms, model.numbers, model.arrivals, strict=True
    ):
        # Being blocked is one more phase, in the share of the states in which a target is full.
        targets = [graph.stations[j] for j, _ in graph.routes[i] if j in blockers and j != i]
        held = sum(1 / (room(graph, station) + 1) for station in targets)
        with np.errstate(over="ignore", invalid="ignore"):
            if graph.stations[i].saturated:
                ways = spreads(most, numbers.busy + held * numbers.resting)[-1:]
            else:
                ways = _states_by_jobs(_servers(graph, graph.stations[i]), numbers, most, held)
            ways = np.minimum(ways, 2 * limit)
        if population is None:
            counts = counts * ways.sum() * getattr(source, "phases", 1)
        else:
            later -= most
            ways = (ways if target == population else ways[::-1])[: target + 1]
            counts = convolve(counts, ways, target + 1)
            counts[: max(target - later, 0)] = 0
        if not counts.sum() <= limit:
            return math.inf
    return float(counts.sum())


def convolve(a: Array, b: Array, length: int) -> Array:
    if len(a) * len(b) < 10**6:
        return np.convolve(a, b)[:length]
    size = 1 << (len(a) + len(b)).bit_length()
    product = np.fft.irfft(np.fft.rfft(a, size) * np.fft.rfft(b, size), size)
    return np.round(product[: min(length, len(a) + len(b) - 1)])


class Layout:
    """The kernel's tables for one model."""

    def __init__(self, model: Markovian) -> None:
        graph = self._graph = model.graph
        self._number = {i: k for k, i in enumerate(model.members)}
        self._fields: list[tuple[int, int, int]] = []
        self._contents: list[int] = []
        self._bits = 0
        self._starts = [0]
        self._entries: list[tuple[int, int, float]] = []
        self.seen = 0
        self._lines = dict.fromkeys(graph.blocking, 0)
        self._held_phases = dict.fromkeys(graph.blocking, 1)
        for i, numbers in zip(model.members, model.numbers, strict=True):
            for j, _ in graph.routes[i]:
                if j in self._lines and j != i:
                    self._lines[j] += _servers(graph, graph.stations[i])
                    self._held_phases[j] = max(self._held_phases[j], numbers.resting)
        self._unplaced = graph.population or 0
        self.places = [self._place(model, k) for k in range(len(model.members))]
        self.words = self._fields[-1][0] + 1

    def explorer(self, max_states: int, max_transitions: int) -> Explorer:
        targets, sizes, values = zip(*self._entries, strict=True)
        integers = (self.places, self._fields, self._starts, targets, sizes)
        tables: list[Any] = [np.array(x, np.int64) for x in integers]
        explorer = Explorer(*[*tables, np.array(values, float)])
        explorer.begin(np.array(self._contents, np.int64), max_states, max_transitions)
        return explorer

    def _field(self, largest: int, *contents: int) -> int:
        """Make a field for each of ``contents``; none straddles two words."""
        width = max(largest.bit_length(), 1)
        for content in contents:
            if self._bits % 64 + width > 64:
                self._bits += -self._bits % 64
            self._fields.append((*divmod(self._bits, 64), (1 << width) - 1))
            self._contents.append(content)
            self._bits += width
        return len(self._fields) - len(contents)

    def _list(self, entries: Iterable[tuple[int, int, float]]) -> int:
        self._entries += entries
        self._starts.append(len(self._entries))
        return len(self._starts) - 2

    def _rows(self, blocks: Array, *, silent: bool = False) -> int:
        """Make a list for each row of a stack of matrices; ``silent`` drops the first diagonal."""
        first = len(self._starts) - 1
        rows, sizes, columns = np.nonzero(blocks.transpose(1, 0, 2) > 0)
        if silent:
            moving = (sizes > 0) | (rows != columns)
            rows, sizes, columns = rows[moving], sizes[moving], columns[moving]
        ends = len(self._entries) + np.cumsum(np.bincount(rows, minlength=blocks.shape[1]))
        rates = blocks[sizes, rows, columns]
        self._entries += zip(columns.tolist(), sizes.tolist(), rates.tolist(), strict=True)
        self._starts += ends.tolist()
        return first

    def _links(self, links: Links, rest: float) -> int:
        entries = [(self._number[j], 0, share) for j, share in links]
        return self._list(entries + [(-1, 0, rest)] * (rest > 0))

    def _place(self, model: Markovian, k: int) -> Place:
        i, server, source = model.members[k], model.phases(k), model.arrivals[k]
        graph, station = self._graph, self._graph.stations[i]
        most, servers, phases = room(graph, station), _servers(graph, station), len(server.moves)
        jobs = min(self._unplaced, most)
        self._unplaced -= jobs
        idle = arrival_phase = arrivals = -1
        resting = [0] * len(server.starts)
        if len(resting) > 1:
            resting[
                int(np.argmax(server.starts[: server.ready] @ server.completion_process().alpha))
            ] = servers
            idle = self._field(servers, *resting)
        if source is not None:
            blocks = blocks_of(source)
            likeliest = int(np.argmax(source.phase_distribution)) if len(blocks[0]) > 1 else 0
            arrival_phase = self._field(len(blocks[0]) - 1, likeliest)
            arrivals = self._rows(blocks, silent=True)
        line = min(self._lines.get(i, 0), graph.population or math.inf)
        slot = (self._held_phases.get(i, 1) << len(self._number).bit_length()) - 1
        seen, self.seen = self.seen, self.seen + most * (phases + len(resting))
        return Place(
            servers=servers,
            capacity=most,
            blocks=line > 0,
            phases=phases,
            jobs=self._field(most, most if station.saturated else jobs),
            busy=self._field(servers, *[0] * phases),
            idle=idle,
            held=self._field(servers, 0),
            line=self._field(slot, *[0] * int(line + 1)) if line else -1,
            source=arrival_phase,
            moves=self._rows(server.moves[None], silent=True),
            ends=self._rows(server.ends[None]),
            starts=self._rows(server.starts[None]),
            routes=self._links(graph.routes[i], graph.leaving[i]),
            overflow=self._links(graph.overflow[i], graph.dropped[i]),
            arrivals=arrivals,
            seen=seen,
            resting=len(resting),
            ready=server.ready,
            drift=self._rows(server.drift[None], silent=True) if server.drift.any() else -1,
            saturated=station.saturated,
        )
