"""FiFiQueues (Sadre 2006, section 5.3): two moments a stream, and an exact chain a station."""

import dataclasses
import math
from typing import ClassVar

from qcore._checks import Array
from qcore._kernels import station as kernel
from qcore.analysis.decomposition import Visit
from qcore.analysis.driver import decompose
from qcore.analysis.moment_streams import MOST_SCV, Moments, TwoMomentMethod, correlation_note
from qcore.analysis.scope import outside_scope
from qcore.errors import ConvergenceError
from qcore.fit.stand_in import stand_in
from qcore.fit.two_moments import two_moment_phases
from qcore.network.graph import Graph
from qcore.network.results import Result, StationResult
from qcore.processes import Process
from qcore.processes.markovian import MatrixProcess
from qcore.queues.chain import run_kernel
from qcore.queues.detail import LazyDetail
from qcore.queues.markovian import is_plain, measures
from qcore.queues.servers import one_server

# The thesis fits no more than ten phases, so a smoother stream is solved as an Erlang-10.
MOST_PHASES = 10
# What an exact chain of several servers may take; a loop solves it many times.
_WORK = 3e8


class FiFiQueues(TwoMomentMethod):
    """With ``continuous``, the fit is that of eq. 5.40, whose third moment has no jumps."""

    name = "fifiqueues"
    moments: ClassVar[int] = 2
    least_scv: ClassVar[float] = 1 / MOST_PHASES

    def __init__(self, graph: Graph, *, continuous: bool = False) -> None:
        super().__init__(graph)
        self.continuous = continuous
        self._prepared: dict[int, tuple[Process, tuple[str, ...]]] = {}

    def fit(self, stream: Moments) -> tuple[Array, Array]:
        """D0 and D1 of a renewal process with the stream's moments."""
        scv = min(max(stream[1], self.least_scv), MOST_SCV)
        phases = two_moment_phases(1 / stream[0], scv, continuous=self.continuous)
        return kernel.renewal_matrices(*phases)

    def _prepare(self, number: int) -> tuple[Process, tuple[str, ...]]:
        """The service that is solved, and the warnings about the station's inputs."""
        station = self.graph.stations[number]
        service, notes = station.service, correlation_note(station.arrivals, "arrivals")
        if station.arrivals is not None and station.arrivals.scv < self.least_scv * (1 - 1e-9):
            notes += (f"arrivals: an SCV below {self.least_scv:g} is raised to that",)
        if station.servers < math.inf:
            if isinstance(service, MatrixProcess):
                service, note = stand_in(service, service=True)
            else:
                service, note = stand_in(service, max_phases=MOST_PHASES, service=True)
            notes += (f"service: {note}",) if note else ()
        self._prepared[number] = service, notes
        return service, notes

    def serve(self, station: int, stream: Moments) -> Visit[Moments]:
        return self.visit(station, stream, self.graph.stations[station].capacity)

    def visit(self, number: int, stream: Moments, capacity: int | None) -> Visit[Moments]:
        """Solve a station as if it had this capacity."""
        service, notes = self._prepared.get(number) or self._prepare(number)
        servers, overflows = self.graph.stations[number].servers, bool(self.graph.overflow[number])
        D0, D1 = arrivals = self.fit(stream)
        detail = LazyDetail(arrivals, service, capacity, servers, _WORK)
        if servers == 1 and is_plain(len(D0) * service.phases, capacity):  # type: ignore[attr-defined]
            sums, leaving, lost, *_ = run_kernel(
                D0, D1, one_server(service), capacity, self.moments, overflows * self.moments
            )
            values = measures(sums, stream[0], service.mean, 1)
        else:
            queue = detail.solve()
            values, notes = tuple(queue.to_dict().values()), notes + queue.warnings
            orders = range(2, self.moments + 1)
            leaving = [1.0, *(queue._gap_moment(k, losses=False) for k in orders)]
            overflows &= queue.loss_probability > 1e-200
            lost = [1.0, *(queue._gap_moment(k, losses=True) for k in orders)] if overflows else []
        result = StationResult(*values, detail)
        refused = _stream(stream[0] * result.loss_probability, lost) if lost else None
        return Visit(result, _stream(result.throughput, leaving), refused, notes)


def _stream(rate: float, moments: list[float]) -> Moments:
    return rate, moments[1] - 1, *moments[2:]


def refusal(graph: Graph) -> str | None:
    if graph.population is not None:
        from qcore.analysis import closed_fifiqueues

        return closed_fifiqueues.refusal(graph)
    return outside_scope(graph, finite=True, servers=True, overflow=True)


def solve(graph: Graph, *, tol: float = 1e-9, max_iter: int = 200, workers: int = 1) -> Result:
    if graph.population is not None:
        from qcore.analysis import closed_fifiqueues

        return closed_fifiqueues.solve(graph, tol=tol, max_iter=max_iter)
    try:
        return decompose(FiFiQueues(graph), tol=tol, max_iter=max_iter, workers=workers)
    except ConvergenceError:
        # The fit jumps at each SCV of 1 / k, and a loop's fixed point can fall into the gap.
        smooth = FiFiQueues(graph, continuous=True)
        result = decompose(smooth, tol=tol, max_iter=max_iter, workers=workers)
    note = "the usual two-moment fit did not settle, so its continuous form was used"
    return dataclasses.replace(result, warnings=(*result.warnings, note))
