"""The network as nodes and links, with laws that the chains can hold."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from qcore._kernels.blocking import STALLED
from qcore.analysis.blocking import laws
from qcore.analysis.blocking.cautions import crowding_cautions, pool_cautions
from qcore.analysis.blocking.machines import (
    Machine,
    one_server,
    pooled_servers,
    server_machine,
    source_machine,
)
from qcore.analysis.blocking.ports import Fill, Room, Supply
from qcore.analysis.blocking.reuse import Structures
from qcore.analysis.flows import solve_component
from qcore.errors import QcoreError
from qcore.fit.stand_in import batch_stand_in
from qcore.fit.two_moments import two_moment_law
from qcore.network.graph import Graph
from qcore.network.station import Station, locate
from qcore.processes import BMAP, MAP, Erlang, Process
from qcore.queues.failures import Failures
from qcore.queues.servers import server_states

# A larger capacity is solved as none, and the queue must then be stable.
MAX_FILLED_CAPACITY = 20_000
# The phases of each of 1, 2, 3... servers. More servers than these are pooled.
_PHASES = (laws.MOST_PHASES, 5, 3, 2)
_FAILING_PHASES = (6, 3, 2)
_POOLED_PHASES = 4
# The jobs of a batch follow one another this many times faster than anything else happens.
_BATCH_SPEED = 1e3
# Larger batches are taken as geometric. In an unlimited queue, the servers share the second limit.
_LARGEST_BATCH, _BATCH_WIDTH = 12, 240
# A pool of blocked jobs begins with room for so many, and grows if they are not enough.
_FIRST_POOL = 14
# A flow this much slower than all sources and stations is none.
_NEGLIGIBLE = 1e-100


@dataclass(eq=False, slots=True)
class Link:
    sender: "Node"
    receiver: "Node"
    share: float
    holds: bool
    """Whether a job that finds the receiver full is blocked."""
    overflow: bool
    flow: float = 0.0
    """A first guess."""
    supply: Supply | Fill | None = None
    """None if the link is only counted."""
    room: Room | None = None

    @property
    def onward_share(self) -> float:
        """Its share of the jobs that go from the sender to anywhere else."""
        return self.share if self.overflow else self.share / (1 - self.sender.repeats)


@dataclass(eq=False, slots=True)
class Node:
    """A station that jobs reach. ``work`` is a job's mean time on a server, repairs included."""

    index: int
    name: str
    capacity: int | None
    servers: int
    work: float
    scv: float
    machine: Machine
    saturated: bool
    repeats: float
    retries: float
    leaving: float
    source: Machine | None = None
    source_process: Any = None
    source_rate: float = 0.0
    source_excess: float = 0.0
    """The rate of jobs so far back in their batches that the source leaves them out."""
    inlets: list[Link] = field(default_factory=list)
    outlets: list[Link] = field(default_factory=list)
    flow: float = 0.0
    """A first guess at what leaves it."""
    stalls_supply: bool = False
    """Whether it, or a station before it, can stall."""
    stalls_room: bool = False
    bursty: bool = False
    """Whether a source that can stall feeds it, or a station before it."""
    most_pooled: int = _FIRST_POOL
    sharpness: list[float] = field(default_factory=list)
    """For each of its laws that is too smooth, the true SCV over the least that can be held."""
    notes: tuple[str, ...] = ()

    @property
    def max_rate(self) -> float:
        return self.servers / self.work * (1 - self.repeats)

    @property
    def source_first(self) -> bool:
        return self.source_rate >= max([link.flow for link in self.inlets], default=0.0)


def _offered_rates(graph: Graph) -> list[float]:
    """Bounds on the stations' flows: those without any loss or blocking."""
    rates = [0.0] * len(graph.stations)
    senders: list[list[tuple[int, float]]] = [[] for _ in rates]
    for i, station in enumerate(graph.stations):
        if station.saturated:
            rates[i] = station.servers * station.service.rate
        elif station.arrivals is not None:
            rates[i] = station.arrivals.rate
        for j, share in graph.routes[i] + graph.overflow[i]:
            senders[j].append((i, share / (1 + bool(graph.overflow[i]))))
    for component in graph.components:
        solve_component(component, senders.__getitem__, rates)
    return [rate * (1 + any(graph.overflow)) for rate in rates]


def _enough_servers(station: Station, rate: float) -> int:
    """So many that a job hardly ever waits for one, unless they are blocked."""
    work, source = laws.completion_moments(station.service, station.failures)[0], station.arrivals
    bounds = [(rate * work, 1.0 if source is None else max(source.index_of_dispersion(), 1))]
    if isinstance(source, MAP):  # it sends no more than a Poisson process at its highest rate
        bounds.append(((rate - source.rate + source.D1.sum(axis=1).max()) * work, 1.0))
    return min(math.ceil(n + 8 * math.sqrt(n * bursts) + 4 * bursts + 4) for n, bursts in bounds)


class _Machines:
    """Makes the stations' machines. Erlang laws of one order share theirs but for the pace."""

    def __init__(self, spread: float, kept: Structures) -> None:
        self.spread, self._made = spread, kept.made
        self._known: dict[Any, Machine] = {}

    def servers(self, station: Station, count: int, capacity: float) -> Machine:
        service, failures = station.service, station.failures
        if failures is None and count <= len(_PHASES):
            phased = functools.partial(laws.phased, service, _PHASES[count - 1], self.spread)
            law = self._made((service,), ("law", count, self.spread), phased)
            key: Any = law.phases
            if not isinstance(law, Erlang):
                key = tuple((block * law.mean).round(9).tobytes() for block in (law.D0, law.D1))
            if (key, count) not in self._known:
                machine = self._made((law,), (count,), lambda: _machine_of(law, count))
                self._known[key, count] = machine.at_pace(law.mean)
            return self._known[key, count].at_pace(law.rate)
        if failures is not None and count <= len(_FAILING_PHASES):
            failing = functools.partial(_failing_machine, service, failures, count, self.spread)
            return self._made((service, failures), (count, self.spread), failing)
        # A queue feels the services' variability once it is long against the servers' own spread.
        mean, variance = laws.completion_moments(service, failures)
        felt = 1 / (1 + math.sqrt(count) / (capacity - count)) if capacity > count else 0.0
        scv = max(1 + felt * (variance / mean**2 - 1), 1 / _POOLED_PHASES)
        return server_machine(pooled_servers(two_moment_law(mean, scv, continuous=True), count))

    def add_source(self, node: Node, arrivals: Process, *, overflows: bool) -> None:
        if batches := batch_stand_in(arrivals, max_phases=2):
            arrivals, node.notes = batches[0], (*node.notes, f"arrivals: {batches[1]}")
        if isinstance(arrivals, BMAP):
            most = math.inf if overflows else node.capacity or math.inf
            speed = _BATCH_SPEED * max(node.max_rate, arrivals.rate)
            largest = min(_LARGEST_BATCH, _BATCH_WIDTH // (1 if node.capacity else node.servers))
            process, exact = laws.unrolled(arrivals, most, speed, max(largest, 2))
            node.notes += (
                () if exact else ("arrivals: the sizes of batches are taken as geometric",)
            )
        else:
            process = laws.phased(arrivals, laws.MOST_PHASES, self.spread, service=False)
            node.sharpness += _sharpness(arrivals, laws.MOST_PHASES)
        node.source, node.source_rate = source_machine(process), arrivals.rate
        node.source_process = process
        excess = arrivals.rate - process.rate
        node.source_excess = excess if excess > 1e-9 * arrivals.rate else 0.0


def _machine_of(law: Any, count: int) -> Machine:
    return server_machine(server_states(laws.without_correlation(law) if count > 1 else law, count))


def _failing_machine(service: Process, failures: Failures, count: int, spread: float) -> Machine:
    phases = laws.failing_server(service, failures, _FAILING_PHASES[count - 1], spread)
    if count == 1:
        return server_machine(one_server(phases))
    return _machine_of(phases.completion_process(), count)


def _sharpness(process: Process, most_phases: int) -> list[float]:
    return [process.scv * most_phases] if laws.is_too_smooth(process, most_phases) else []


def _loose_capacity(station: Station, population: int) -> int:
    """Until they are conditioned, a closed network's chains may hold more than its population."""
    if station.servers >= population:
        return population + 4 * math.isqrt(population) + 4
    return 3 * population + 3


def _node(graph: Graph, i: int, machines: _Machines, offered: Callable[[], list[float]]) -> Node:
    station = graph.stations[i]
    capacity: Any = station.capacity or math.inf
    if graph.population is None and capacity > MAX_FILLED_CAPACITY:
        capacity = math.inf
    elif graph.population is not None and not graph.can_fill(station):
        capacity = _loose_capacity(station, graph.population)
    servers: Any = min(station.servers, capacity)
    if servers > len(_PHASES) and capacity == math.inf and not station.saturated:
        servers = min(servers, _enough_servers(station, offered()[i]))
    work, variance = laws.completion_moments(station.service, station.failures)
    node = Node(
        i,
        graph.names[i],
        None if capacity == math.inf else capacity,
        int(servers),
        work,
        variance / work**2,
        machines.servers(station, int(servers), capacity),
        station.saturated,
        dict(graph.routes[i]).get(i, 0.0),
        dict(graph.overflow[i]).get(i, 0.0),
        graph.leaving[i],
    )
    if station.failures is None and servers <= len(_PHASES):
        node.sharpness += _sharpness(station.service, _PHASES[node.servers - 1])
    elif station.failures is not None and servers <= len(_FAILING_PHASES):
        node.sharpness += _sharpness(station.service, _FAILING_PHASES[node.servers - 1])
    else:
        node.notes += pool_cautions(station)
    if servers > 1 and not station.service.is_renewal:
        node.notes += ("service: with several servers, its times are taken as independent",)
    if servers > 1 and station.failures is not None and station.failures.always:
        node.notes += ("of several servers, only those that serve are taken to be down",)
    if station.arrivals is not None:
        machines.add_source(node, station.arrivals, overflows=bool(graph.overflow[i]))
    return node


def _reach(starts: list[Node], neighbours: Callable[[Node], Iterable[Node]]) -> list[Node]:
    seen = set(starts)
    for node in starts:  # grows as it is read
        for other in neighbours(node):
            if other not in seen:
                seen.add(other)
                starts.append(other)
    return starts


def _receivers(node: Node) -> Iterable[Node]:
    return (link.receiver for link in node.outlets)


def _in_flow_order(component: list[Node]) -> list[Node]:
    members = set(component)
    entries = [n for n in component if n.source or any(k.sender not in members for k in n.inlets)]
    return _reach(
        entries or component[:1], lambda node: filter(members.__contains__, _receivers(node))
    )


def _guess_flows(nodes: list[Node], *, closed: bool) -> None:
    """Loads of about 0.7 at most, which is what blocking tends to allow."""
    for sweep in range(3):
        for node in nodes:
            offered = node.source_rate + sum([link.flow for link in node.inlets])
            if node.saturated or (closed and not sweep and node is nodes[0]):
                offered = math.inf
            node.flow = min(offered, 0.7 * node.max_rate)
            refused = max(offered - node.flow, 0.05 * offered)
            for link in node.outlets:
                link.flow = link.onward_share * (refused if link.overflow else node.flow)
    for node in nodes:
        node.inlets.sort(key=lambda link: -link.flow)
        node.outlets.sort(key=lambda link: -link.flow)


def _without_faint(nodes: list[Node]) -> list[Node]:
    """Traffic that thins out from station to station ends before it underflows."""
    rates = [rate for node in nodes for rate in (node.max_rate, node.source_rate) if rate]
    least = _NEGLIGIBLE * min(rates)
    kept = [node for node in nodes if node.flow > least]
    for node in kept if len(kept) < len(nodes) else ():
        gone = [link for link in node.outlets if link.receiver.flow <= least]
        node.leaving += sum(link.share for link in gone if not link.overflow)
        node.outlets = [link for link in node.outlets if link.receiver.flow > least]
        node.inlets = [link for link in node.inlets if link.sender.flow > least]
    return kept


def make_nodes(graph: Graph, spread: float = 1.0, kept: Structures | None = None) -> list[Node]:
    """In the order of the flow. Laws that are too smooth get ``spread`` times the least SCV."""
    machines, closed = _Machines(spread, kept or Structures()), graph.population is not None
    offered = functools.cache(lambda: _offered_rates(graph))
    nodes: dict[int, Node] = {}
    for i in itertools.chain(*graph.components):
        try:
            nodes[i] = _node(graph, i, machines, offered)
        except QcoreError as error:
            locate(error, graph.names[i])
            raise
    blocking = set(graph.blocking)
    for i, node in nodes.items():
        for overflow, links in ((False, graph.routes[i]), (True, graph.overflow[i])):
            for j, share in links if node.capacity or not overflow else ():
                if j != i:
                    holds = not overflow and j in blocking and bool(nodes[j].capacity)
                    share /= 1 - node.retries if overflow else 1
                    node.outlets.append(Link(node, nodes[j], share, holds, overflow))
                    nodes[j].inlets.append(node.outlets[-1])
    order = [n for part in graph.components for n in _in_flow_order([nodes[i] for i in part])]
    _guess_flows(order, closed=closed)
    order = _without_faint(order)
    stalling = [node for node in order if STALLED in node.machine.outlook]
    bursty = [node for node in order if node.source and STALLED in node.source.outlook]
    for node in _reach(stalling + bursty, _receivers):
        node.stalls_supply = True
    for node in _reach(bursty, _receivers):
        node.bursty = True
    order[0].notes += crowding_cautions(graph)
    for node in _reach(stalling, lambda node: (k.sender for k in node.inlets if k.holds)):
        node.stalls_room = True
    return order
