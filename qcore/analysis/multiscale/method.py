"""The multiscale method's operations, for the driver."""

from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore._kernels import multiscale
from qcore._kernels.driver import Operations
from qcore._kernels.multiscale import (
    LEAST_MIXING,
    SHAPE_WEIGHT,
    UNLIMITED_ROOM,
    LinearisedNetwork,
    Neighbourhoods,
    PlainOperations,
    Stream,
)
from qcore.analysis.decomposition.base import Decomposition, Outcome, Visit
from qcore.analysis.multiscale import grid
from qcore.analysis.multiscale.clusters.finding import Cluster, find_clusters
from qcore.analysis.multiscale.clusters.visit import ClusterSolver
from qcore.analysis.multiscale.lines import Lines, possible_heads
from qcore.analysis.multiscale.plain import outcome_of
from qcore.analysis.multiscale.sources import Source, markovian_source, source_stream, with_restarts
from qcore.analysis.multiscale.station import StationSolver
from qcore.analysis.multiscale.table import StationTable, Survey
from qcore.analysis.multiscale.unhindered import UnhinderedStations
from qcore.analysis.multiscale.unreliable import UnreliableSolver
from qcore.errors import QcoreError
from qcore.network.arrays import SparseLinks
from qcore.network.graph import Graph
from qcore.network.station import locate

# So many stations' neighbourhoods are worth starting a thread.
_STATIONS_A_THREAD = 500


class Solvers(dict[int, StationSolver]):
    """Each is made when it is first needed. ``notes`` are further ones, by station."""

    def __init__(self, graph: Graph, effort: grid.Effort, notes: dict[int, str]) -> None:
        self.graph, self.effort, self.notes = graph, effort, notes

    def __missing__(self, i: int) -> StationSolver:
        station = self.graph.stations[i]
        solver = (UnreliableSolver if station.failures else StationSolver)(
            self.graph, i, self.effort
        )
        if station.arrivals is not None:
            note = markovian_source(station.arrivals, self.effort.law_states + 2)[1]
            solver.notes += (f"arrivals: {note}",) if note else ()
        solver.notes += (self.notes[i],) if i in self.notes else ()
        return self.setdefault(i, solver)


class Multiscale(Decomposition[Stream]):
    """The kernel serves the plain stations by itself. These methods see only the ``unusual``
    ones, and those with a long chain, with batches or with a source that a short chain cannot hold.
    """

    name = "multiscale"
    absorbs_self_loops = True
    keeps_responses = False
    """If set, every station's streams and response are still there after a run."""

    def __init__(
        self,
        graph: Graph,
        effort: grid.Effort,
        *,
        own: Collection[int] = (),
        instant: Collection[int] = (),
        given: Sequence[Cluster] = (),
        workers: int = 1,
    ) -> None:
        """A subclass serves its ``own`` stations, some ``instant``, and the clusters ``given``."""
        apart = {*own, *(i for cluster in given for i in cluster.stations)}
        loops, groups, refused = find_clusters(graph, apart)
        groups += given
        self.clusters = loops + groups
        self.loops, self.groups = ({c.stations[0]: c for c in part} for part in (loops, groups))
        super().__init__(graph, groups=[c.stations for c in groups], whole_loops=self.loops)
        self.effort, self.apart, inlets = effort, set(refused), self.wiring.inlets
        self.solvers = Solvers(graph, effort, refused)
        for i in graph.arrays.specials:
            try:
                self.solvers[i]
            except QcoreError as error:
                locate(error, graph.names[i])
                raise
        self.unhindered = UnhinderedStations(graph, inlets, self.wiring.group_of)
        heads = possible_heads(self.wiring) if effort.modes > grid.EFFORTS[0].modes else []
        heads = [i for i in heads if i not in apart]
        self.lines = Lines(graph, inlets, heads, self.unhindered, apart)
        self.survey = survey = Survey(self.wiring, effort, self.solvers)
        self.grid, self.span, self.table = survey.grid, survey.span, survey.table
        if delays := [*self.unhindered.origins, *instant]:
            self.table.mean[delays] = 0
        table, links = self._with_gates()
        near = _neighbourhoods(links, workers)
        self.network = LinearisedNetwork(self.grid, self.span, effort, table, near)
        self.together = ClusterSolver(self.network, self.grid, self.solvers, self.unhindered)
        self.unusual = self.entangled().union(own, instant)
        for i in (i for cluster in self.clusters for i in cluster.stations):
            for starts, targets, _ in graph.arrays.routes, graph.arrays.overflow:
                self.unusual.update(targets[starts[i] : starts[i + 1]].tolist())  # for the overlaps
        if len(graph.names) == 1:
            self.unusual.add(0)

    def entangled(self) -> set[int]:
        """The stations whose visits read or leave more than their own streams and responses."""
        parts = *(each.stations for each in self.clusters), *self.lines.members.values()
        spacers = self.unhindered.origins, self.unhindered.details
        return set().union(*parts, *spacers, self.apart, self.lines.pooled)

    def _with_gates(self) -> tuple[StationTable, SparseLinks]:
        """The table and the inlets, with a further station for each way into a cluster.

        A gate is fed from outside alone, and is as slow as its member with all returns.
        """
        table, links, fed = self.table, self.wiring.links, self.graph.arrays.arrival_shape
        gates: list[tuple[float, ...]] = []
        ends, outlets, shares = [], list[int](), list[float]()
        for cluster in self.clusters:
            whole = min(sum(table.room[cluster.stations].tolist()), UNLIMITED_ROOM)
            for i, returning in zip(cluster.stations, cluster.returns.tolist(), strict=True):
                inlets = self.wiring.inlets[i].items()
                outer = {2 * j + kind: p for (j, kind), p in inlets if j not in cluster.place}
                if outer or fed[i] >= 0:
                    cluster.gates[i], once = len(fed) + len(gates), max(1 - returning, 1e-6)
                    outlets += outer
                    shares += outer.values()
                    ends.append(len(links.shares) + len(shares))
                    service = table.speed[i] * once, table.mean[i] / once
                    room = table.room[i] if self.graph.overflow[i] else whole
                    gates.append((*service, returning + once * table.scv[i], room, table.top[i], 0))
        if not gates:
            return table, links
        more = np.array(ends, np.intp), np.array(outlets, np.intp), np.array(shares, float)
        speed, mean, scv, room, top, kinds = np.hstack([table[:6], np.transpose(gates)])
        table = StationTable(speed, mean, scv, room, top, kinds, table.primaries)
        joined: list[Any] = list(map(np.append, links, more))
        return table, SparseLinks(*joined)

    def operations(self) -> PlainOperations:
        self._plain = self.survey.plain(self.unusual)
        return PlainOperations(self, self._plain, self.keeps_responses)

    def outcome(self, operations: Operations) -> Outcome:
        assert isinstance(operations, PlainOperations)
        return outcome_of(operations, self.survey, self._plain)

    def _source_of(self, station: int) -> Source | None:
        arrivals = self.graph.stations[station].arrivals
        if arrivals is None:
            return None
        return markovian_source(arrivals, self.effort.law_states + 2)[0]

    def source(self, station: int) -> Stream:
        process = self._source_of(station)
        assert process is not None
        if grid.mixing_rate(process) < (least := LEAST_MIXING * self.grid[-1]):
            process = with_restarts(process, least)
        solver = self.solvers[station]
        return source_stream(station, process, self.grid, solver.speed if solver.short else None)

    def poisson(self, rate: float) -> Stream:
        return multiscale.poisson(rate)

    def rate(self, stream: Stream) -> float:
        return stream.rate

    def merge(self, station: int, streams: list[Stream]) -> Stream:
        if overlaps := self.together.overlaps.get(station):
            streams = [*streams, *(overlaps[first] for first in sorted(overlaps))]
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
        self.lines.refine(station, visit, self._source_of(station))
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

    def coordinates(self, stream: Stream) -> Array:
        return SHAPE_WEIGHT * multiscale.dispersions(stream, len(self.grid))

    def restore(self, rate: float, coordinates: Array, like: Stream) -> Stream:
        return multiscale.reshaped(like, rate, coordinates / SHAPE_WEIGHT)


def _neighbourhoods(inlets: SparseLinks, workers: int) -> Neighbourhoods:
    near = Neighbourhoods(inlets)
    if (more := min(workers, len(inlets.starts) // _STATIONS_A_THREAD) - 1) <= 0:
        near.search()
        return near
    with ThreadPoolExecutor(more) as pool:
        searches = [pool.submit(near.search) for _ in range(more)]
        near.search()
        for search in searches:
            search.result()
    return near
