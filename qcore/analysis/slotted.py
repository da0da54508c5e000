"""The ``slotted`` method: each stream is a two-state MMBP (Park, Perros and Yamashita 1992)."""

import numpy as np

from qcore._checks import Array
from qcore.analysis.decomposition.base import Decomposition, Visit
from qcore.analysis.decomposition.driver import decompose
from qcore.errors import UnsupportedError
from qcore.fit.slotted import mmbp
from qcore.network.graph import Graph
from qcore.network.results import Result, result_of_queue
from qcore.processes.slotted import Geometric, SlottedProcess
from qcore.queues.detail import LazyDetail
from qcore.queues.slotted import departure_process, solve_slotted_queue

# Clipped here, the departures still have the four statistics that the fit reads.
_CLIPPING_LEVEL = 2
# A fit that misses by less is as good downstream as an exact one.
_NOTABLE_MISS = 0.01


def refusal(graph: Graph) -> str | None:
    inflows = [int(station.arrivals is not None) for station in graph.stations]
    visited = sorted(i for component in graph.components for i in component)
    for i in visited:
        for target, _ in graph.routes[i]:
            inflows[target] += 1
    for i in visited:
        station, problem = graph.stations[i], None
        if inflows[i] > 1:
            problem = "is fed by several streams, so two jobs could reach it in one slot"
        elif station.servers > 1 and graph.routes[i]:
            problem = "has several servers, so it could pass on two jobs in one slot"
        elif station.servers > 1 and not isinstance(station.service, Geometric):
            problem = "has several servers, and service that is not geometric"
        if problem:
            return f"station {station.name!r} {problem}"
    return None


def solve(graph: Graph) -> Result:
    return decompose(_Slotted(graph))


class _Slotted(Decomposition[SlottedProcess]):
    name = "slotted"

    def source(self, station: int) -> SlottedProcess:
        arrivals = self.graph.stations[station].arrivals
        assert isinstance(arrivals, SlottedProcess)
        return arrivals

    def poisson(self, rate: float) -> SlottedProcess:
        return Geometric(rate=rate)

    def rate(self, stream: SlottedProcess) -> float:
        return stream.rate

    def merge(self, station: int, streams: list[SlottedProcess]) -> SlottedProcess:
        raise UnsupportedError("streams in slotted time do not merge")

    def split(self, stream: SlottedProcess, probability: float) -> SlottedProcess:
        return stream.split(probability)

    def serve(self, station: int, stream: SlottedProcess) -> Visit[SlottedProcess]:
        model = self.graph.stations[station]
        arguments = stream, model.service, model.capacity, model.servers
        queue = solve_slotted_queue(*arguments)
        result = result_of_queue(queue, LazyDetail(*arguments))
        if not self.graph.routes[station]:
            return Visit(result, None)
        fit = mmbp(departure_process(queue, _CLIPPING_LEVEL))
        notes = fit.warnings if fit.residual > _NOTABLE_MISS else ()
        return Visit(result, fit.process, warnings=tuple(f"departures: {note}" for note in notes))

    def coordinates(self, stream: SlottedProcess) -> Array:
        return np.array([stream.scv])
