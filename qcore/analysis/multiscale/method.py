"""The multiscale method's operations, for the driver."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels import multiscale
from qcore._kernels.multiscale import LEAST_MIXING, SHAPE_WEIGHT, LinearisedNetwork, Stream
from qcore._kernels.neighbourhoods import neighbourhoods
from qcore._kernels.outlets import REFUSALS, Outlet
from qcore.analysis.decomposition.base import Decomposition, Visit
from qcore.analysis.multiscale import grid
from qcore.analysis.multiscale.clusters.finding import Cluster, find_clusters
from qcore.analysis.multiscale.clusters.visit import ClusterSolver
from qcore.analysis.multiscale.lines import Lines
from qcore.analysis.multiscale.sources import Source, markovian_source, source_stream, with_restarts
from qcore.analysis.multiscale.station import StationSolver
from qcore.analysis.multiscale.unhindered import UnhinderedStations
from qcore.analysis.multiscale.unreliable import UnreliableSolver
from qcore.errors import QcoreError
from qcore.network.graph import Graph
from qcore.network.station import locate

# The room of a queue without a capacity, which must be finite at a load of exactly 1.
_UNLIMITED = 1e9


class StationTable(NamedTuple):
    """What the kernel knows of the stations. Every list has an entry for each."""

    speed: list[float]
    """The rate of all servers together."""
    mean: list[float]
    """Of a job's service, with its immediate repeats."""
    scv: list[float]
    room: list[float]
    """The places over which the queue can wander."""
    top: list[float]
    """Where on the grid the station's window starts."""
    outlets: list[int]
    """0 if nothing leaves for other stations, 2 if refusals do, and otherwise 1."""
    primaries: dict[int, tuple[int, float]]
    """For a station that takes overflow: the one that sends it the largest share, and the share."""


class Multiscale(Decomposition[Stream]):
    name = "multiscale"
    absorbs_self_loops = True

    def __init__(
        self,
        graph: Graph,
        effort: grid.Effort,
        *,
        own: Collection[int] = (),
        instant: Collection[int] = (),
        given: Sequence[Cluster] = (),
    ) -> None:
        """A subclass serves its ``own`` stations, some ``instant``, and the clusters ``given``."""
        apart = {*own, *(i for cluster in given for i in cluster.stations)}
        loops, groups, refused = find_clusters(graph, apart)
        groups += given
        self.clusters = loops + groups
        self.loops, self.groups = ({c.stations[0]: c for c in part} for part in (loops, groups))
        super().__init__(graph, groups=[c.stations for c in groups], whole_loops=self.loops)
        self.solvers: list[StationSolver] = []
        self.sources: dict[int, Source] = {}
        self.mixing: dict[int, float] = {}
        grouped = {i for cluster in groups for i in cluster.stations}
        self.unhindered = UnhinderedStations(graph, self.wiring.inlets, grouped)
        heads = [i for i, *loop in graph.components if not loop and i not in apart]
        heads = heads if effort.modes > grid.EFFORTS[0].modes else []
        self.lines = Lines(graph, self.wiring.inlets, heads, self.unhindered, apart)
        table = StationTable([], [], [], [], [], [], self._primaries())
        for i, station in enumerate(graph.stations):
            try:
                solver = (UnreliableSolver if station.failures else StationSolver)(graph, i, effort)
                servers = solver.servers if solver.servers < math.inf else 1
                mean = solver.service.mean / (1 - min(solver.repeats, 1 - 1e-16))
                if station.arrivals is not None:
                    self.sources[i], note = markovian_source(
                        station.arrivals, effort.law_states + 2
                    )
                    solver.notes += (f"arrivals: {note}",) if note else ()
                    self.mixing[i] = grid.mixing_rate(self.sources[i])
            except QcoreError as error:
                locate(error, station.name)
                raise
            room = (station.capacity or math.inf) - servers + math.sqrt(servers)
            if solver.servers == math.inf:
                room = 1.0
            table.speed.append(servers / mean)
            table.mean.append(0.0 if i in self.unhindered or i in instant else mean)
            table.scv.append(solver.service.scv)
            table.room.append(room if room < _UNLIMITED else _UNLIMITED)
            table.outlets.append(solver.outlets)
            self.solvers.append(solver)
        self.apart = set(refused)
        for i, note in refused.items():
            self.solvers[i].notes += (note,)
        services = [grid.mixing_rate(solver.service) for solver in self.solvers]
        slowest = min([*self.mixing.values(), *services])
        self.grid, tops, span = grid.frequencies(
            effort,
            np.array(table.speed),
            np.array(table.room),
            self.sources.values(),
            slowest,
        )
        table.top.extend(tops.tolist())
        self.table, self.span = table, span
        near = neighbourhoods(self._add_gates(table))
        self.network = LinearisedNetwork(self.grid, span, effort, table, near)
        self.together = ClusterSolver(self.network, self.grid, self.solvers, self.unhindered)

    def _add_gates(self, table: StationTable) -> list[dict[Outlet, float]]:
        """Give the kernel a station for each way into a cluster, and list all stations' inlets.

        A gate is fed from outside alone, and is as slow as its member with all returns.
        """
        inlets = list(self.wiring.inlets)
        for cluster in self.clusters:
            room = min(sum(table.room[i] for i in cluster.stations), _UNLIMITED)
            for i, returning in zip(cluster.stations, cluster.returns.tolist(), strict=True):
                outer = {o: p for o, p in inlets[i].items() if o.station not in cluster.place}
                if outer or i in self.sources:
                    cluster.gates[i], once = len(inlets), max(1 - returning, 1e-6)
                    inlets.append(outer)
                    table.speed.append(table.speed[i] * once)
                    table.mean.append(table.mean[i] / once)
                    table.scv.append(returning + once * table.scv[i])
                    table.room.append(table.room[i] if self.graph.overflow[i] else room)
                    table.top.append(table.top[i])
                    table.outlets.append(0)
        return inlets

    def _primaries(self) -> dict[int, tuple[int, float]]:
        primaries: dict[int, tuple[int, float]] = {}
        graph, inlets = self.graph, self.wiring.inlets
        for j in {j for links in graph.overflow for j, _ in links}:
            largest = 0.0
            for outlet, share in inlets[j].items():
                if outlet.kind == REFUSALS and share > largest and graph.routes[outlet.station]:
                    primaries[j], largest = (outlet.station, share), share
        return primaries

    def source(self, station: int) -> Stream:
        process = self.sources[station]
        if self.mixing[station] < (least := LEAST_MIXING * self.grid[-1]):
            process = with_restarts(process, least)
        solver = self.solvers[station]
        return source_stream(station, process, self.grid, solver.speed if solver.short else None)

    def poisson(self, rate: float) -> Stream:
        return multiscale.poisson(rate)

    def rate(self, stream: Stream) -> float:
        return stream.rate

    def merge(self, station: int, streams: list[Stream]) -> Stream:
        if station in self.together.overlaps:
            streams = [*streams, *self.together.overlaps[station].values()]
        return multiscale.merge(streams, len(self.grid))

    def split(self, stream: Stream, probability: float) -> Stream:
        return stream.split(probability)

    def serve(self, station: int, stream: Stream) -> Visit[Stream]:
        solver = self.solvers[station]
        if station in self.unhindered:
            visit = self.unhindered.visit(station, self.network, stream)
        else:
            visit = solver.visit(self.network, stream)
        if station in self.apart:
            visit.evidence = visit.evidence._replace(unrefined=True)
        self.lines.refine(station, visit, self.sources.get(station))
        self.unhindered.record((station,), (visit,))
        return visit

    def serve_group(
        self, members: Sequence[int], streams: Sequence[Stream | None]
    ) -> Sequence[Visit[Stream]]:
        visits = self.together.visit(self.groups[members[0]], streams, None)
        self.unhindered.record(members, visits)
        return visits

    def serve_loop(
        self,
        members: Sequence[int],
        streams: Sequence[Stream | None],
        settle: Callable[[], Sequence[Visit[Stream]]],
    ) -> Sequence[Visit[Stream]]:
        visits = self.together.visit(self.loops[members[0]], streams, settle)
        self.unhindered.record(members, visits)
        for i, visit in zip(members, visits, strict=True):
            if i in self.unhindered and visit.result.throughput:
                visit.result = self.unhindered.result(i, visit.result.throughput)
        return visits

    def conclude(self, stations: Sequence[int]) -> None:
        self.network.publish(stations)

    def coordinates(self, stream: Stream) -> Array:
        return SHAPE_WEIGHT * multiscale.dispersions(stream, len(self.grid))

    def restore(self, rate: float, coordinates: Array, like: Stream) -> Stream:
        return multiscale.reshaped(like, rate, coordinates / SHAPE_WEIGHT)
