"""The multiscale method's operations, for the driver."""

import math
from collections.abc import Sequence

import numpy as np

from qcore._checks import Array
from qcore._kernels import multiscale
from qcore._kernels.multiscale import Mesh, Stream
from qcore._kernels.neighbourhoods import neighbourhoods
from qcore.analysis.decomposition.base import Decomposition, Visit
from qcore.analysis.decomposition.wiring import REFUSALS
from qcore.analysis.multiscale import grid
from qcore.analysis.multiscale.sources import forgetful, markovian_source
from qcore.analysis.multiscale.station import StationSolver
from qcore.errors import QcoreError
from qcore.network.graph import Graph
from qcore.network.ordering import components
from qcore.network.station import locate
from qcore.processes.markovian import MatrixProcess

# A queue feels a change in its arrivals' dispersion much less than one in their rate.
_SHAPE_WEIGHT = 0.05


class Multiscale(Decomposition[Stream]):
    name = "multiscale"
    absorbs_self_loops = True

    def __init__(self, graph: Graph, effort: grid.Effort) -> None:
        super().__init__(graph)
        self.solvers: list[StationSolver] = []
        self.sources: dict[int, MatrixProcess] = {}
        self.forgetting: dict[int, float] = {}
        slowest = math.inf
        table = []
        for i, station in enumerate(graph.stations):
            try:
                solver = StationSolver(graph, i, effort)
                servers = solver.servers if solver.servers < math.inf else 1
                mean = solver.service.mean / (1 - min(solver.repeats, 1 - 1e-16))
                if station.arrivals is not None:
                    self.sources[i], note = markovian_source(station.arrivals, servers / mean)
                    solver.notes += (f"arrivals: {note}",) if note else ()
                    batches = station.arrivals.has_batches
                    solver.source = station.arrivals if batches else self.sources[i]
                    self.forgetting[i] = grid.forgetting_rate(self.sources[i])
            except QcoreError as error:
                locate(error, station.name)
                raise
            slowest = min(
                slowest, self.forgetting.get(i, slowest), grid.forgetting_rate(solver.service)
            )
            room = (station.capacity or math.inf) - servers + math.sqrt(servers)
            room = min(room, 1e9) if solver.servers < math.inf else 1
            scales = servers / mean, mean, solver.service.scv, room
            table.append((*scales, 0, solver.outlets, *self._companion(i)))
            self.solvers.append(solver)
        self._warn_of_overflow_circles()
        stations = np.array(table, dtype=float)
        self.grid, stations[:, 4] = grid.frequencies(
            effort, stations[:, 0], stations[:, 3], self.sources.values(), slowest
        )
        self.mesh = Mesh(
            self.grid, effort.window, effort.modes, stations, neighbourhoods(self.wiring.inlets)
        )

    def _warn_of_overflow_circles(self) -> None:
        links = [[target for target, _ in overflow] for overflow in self.graph.overflow]
        for circle in components(links, (i for i, targets in enumerate(links) if targets)):
            for i in circle if len(circle) > 1 else ():
                self.solvers[i].notes += (
                    "its overflow can come back to it, and the method misses that such jobs find "
                    "it still full; check the figures with simulate",
                )

    def _companion(self, station: int) -> tuple[int, float]:
        """The station that sends it the largest share of its overflow, and that share."""
        best = -1, 0.0
        for outlet, share in self.wiring.inlets[station].items():
            if outlet.kind == REFUSALS and share > best[1] and self.graph.routes[outlet.station]:
                best = outlet.station, share
        return best

    def source(self, station: int) -> Stream:
        process = self.sources[station]
        if self.forgetting[station] < (least := 30 * self.grid[-1]):
            process = forgetful(process, least)
        D0, D1, pi = map(np.ascontiguousarray, (process.D0, process.D1, process.phase_distribution))
        return multiscale.source(process, D0, D1, pi, self.grid)

    def poisson(self, rate: float) -> Stream:
        return multiscale.poisson(rate)

    def rate(self, stream: Stream) -> float:
        return stream.rate

    def merge(self, station: int, streams: list[Stream]) -> Stream:
        return multiscale.merge(streams, len(self.grid))

    def split(self, stream: Stream, probability: float) -> Stream:
        return stream.split(probability)

    def serve(self, station: int, stream: Stream) -> Visit[Stream]:
        return self.solvers[station].visit(self.mesh, stream)

    def conclude(self, stations: Sequence[int]) -> None:
        self.mesh.publish(stations)

    def coordinates(self, stream: Stream) -> Array:
        return _SHAPE_WEIGHT * multiscale.dispersions(stream, len(self.grid))

    def restore(self, rate: float, coordinates: Array, like: Stream) -> Stream:
        return multiscale.reshaped(like, rate, coordinates / _SHAPE_WEIGHT)
