"""How a network's Markov chain is laid out for the kernel, and how many states it has."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels.state_space import Explorer
from qcore.network.graph import Graph, Links
from qcore.network.station import Station
from qcore.processes import BMAP, MAP, PhaseType
from qcore.processes.batch import blocks_of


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
    """Likewise for the other servers, if they keep their phase; else -1."""
    held: int
    """The number of servers that hold a blocked job."""
    line: int
    """The first of the fields that list who is blocked on this station, in order."""
    source: int
    moves: int
    ends: int
    starts: int
    routes: int
    overflow: int
    arrivals: int
    seen: int
    """Where the station's part of the tally of what arrivals find begins."""


@dataclass(frozen=True)
class Markovian:
    """The stations that jobs reach, with the processes that the chain uses for them."""

    graph: Graph
    members: Sequence[int]
    services: Sequence[MAP]
    arrivals: Sequence[MAP | BMAP | None]


def room(graph: Graph, station: Station) -> int:
    """The most jobs that a station of a finite network holds."""
    return int(min(station.capacity or math.inf, graph.population or math.inf))


def _spreads(most: int, bins: float) -> Array:
    """The number of ways to put k jobs into ``bins`` bins, for k = 0 to ``most``."""
    k = np.arange(1, most + 1)
    return np.concatenate([[1.0], np.cumprod((k + bins - 1) / k)])


def _states_by_jobs(station: Station, service: MAP, most: int, held: float) -> Array:
    servers = int(min(station.servers, most))
    ways = _spreads(servers, service.phases + held)
    if not isinstance(service, PhaseType):
        ways = ways * _spreads(servers, service.phases)[::-1]
    return np.concatenate([ways, np.full(most - servers, ways[-1])])


def count_states(model: Markovian, limit: float) -> float:
    """The number of states, or any number above ``limit``. With blocking it is an estimate."""
    graph, population = model.graph, model.graph.population
    blockers = set(graph.blocking)
    rooms = [room(graph, graph.stations[i]) for i in model.members]
    # A closed network is counted by its jobs or by its free places, whichever are fewer.
    target = 0 if population is None else min(population, sum(rooms) - population)
    if min(target, max(rooms)) > limit or (population is None and max(rooms) > limit):
        return math.inf
    counts, later = np.ones(1), sum(rooms)
    for i, most, service, source in zip(
        model.members, rooms, model.services, model.arrivals, strict=True
    ):
        # Being blocked is one more phase, in the share of the states in which a target is full.
        targets = [graph.stations[j] for j, _ in graph.routes[i] if j in blockers and j != i]
        held = sum(1 / (room(graph, station) + 1) for station in targets)
        with np.errstate(over="ignore", invalid="ignore"):
            ways = np.minimum(_states_by_jobs(graph.stations[i], service, most, held), 2 * limit)
        if population is None:
            counts = counts * ways.sum() * getattr(source, "phases", 1)
        else:
            later -= most
            ways = (ways if target == population else ways[::-1])[: target + 1]
            counts = _convolve(counts, ways, target + 1)
            counts[: max(target - later, 0)] = 0
        if not counts.sum() <= limit:
            return math.inf
    return float(counts.sum())


def _convolve(a: Array, b: Array, length: int) -> Array:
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
        for i in model.members:
            for j, _ in graph.routes[i]:
                if j in self._lines and j != i:
                    self._lines[j] += self._servers(graph.stations[i])
        self._unplaced = graph.population or 0
        self.places = list(map(self._place, model.members, model.services, model.arrivals))
        self.words = self._fields[-1][0] + 1

    def explorer(self, max_states: int, max_transitions: int) -> Explorer:
        targets, sizes, values = zip(*self._entries, strict=True)
        integers = (self.places, self._fields, self._starts, targets, sizes)
        tables: list[Any] = [np.array(x, np.int64) for x in integers]
        explorer = Explorer(*[*tables, np.array(values, float)])
        explorer.begin(np.array(self._contents, np.int64), max_states, max_transitions)
        return explorer

    def _servers(self, station: Station) -> int:
        return int(min(station.servers, room(self._graph, station)))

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

    def _place(self, i: int, service: MAP, source: MAP | BMAP | None) -> Place:
        graph, station = self._graph, self._graph.stations[i]
        most, servers, phases = room(graph, station), self._servers(station), service.phases
        jobs = min(self._unplaced, most)
        self._unplaced -= jobs
        idle = arrival_phase = arrivals = -1
        if isinstance(service, PhaseType):
            ends = service.exit_rates[:, None]
        else:
            ends, resting = service.D1, [0] * phases
            resting[int(np.argmax(service.alpha))] = servers
            idle = self._field(servers, *resting)
        if source is not None:
            blocks = blocks_of(source)
            likeliest = int(np.argmax(source.phase_distribution)) if len(blocks[0]) > 1 else 0
            arrival_phase = self._field(len(blocks[0]) - 1, likeliest)
            arrivals = self._rows(blocks, silent=True)
        line = min(self._lines.get(i, 0), graph.population or math.inf)
        seen, self.seen = self.seen, self.seen + most * (phases + 1)
        return Place(
            servers=servers,
            capacity=most,
            blocks=line > 0,
            phases=phases,
            jobs=self._field(most, jobs),
            busy=self._field(servers, *[0] * phases),
            idle=idle,
            held=self._field(servers, 0),
            line=self._field(len(self._number), *[0] * int(line + 1)) if line else -1,
            source=arrival_phase,
            moves=self._rows(service.D0[None], silent=True),
            ends=self._rows(ends[None]),
            starts=self._rows(service.alpha[None, None]),
            routes=self._links(graph.routes[i], graph.leaving[i]),
            overflow=self._links(graph.overflow[i], graph.dropped[i]),
            arrivals=arrivals,
            seen=seen,
        )
