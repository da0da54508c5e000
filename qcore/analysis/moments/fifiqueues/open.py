"""FiFiQueues for open networks (Sadre 2006, section 5.3)."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

from qcore._checks import Array
from qcore._kernels.servers import Servers, renewal_matrices
from qcore.analysis.decomposition.base import Visit
from qcore.analysis.decomposition.driver import decompose
from qcore.analysis.moments.streams import MOST_SCV, Moments, TwoMomentMethod, correlation_note
from qcore.errors import ConvergenceError
from qcore.fit.stand_in import stand_in
from qcore.fit.two_moments import two_moment_phases
from qcore.network.graph import Graph
from qcore.network.results import Result, StationResult, result_of_queue
from qcore.processes import Process
from qcore.queues.chain import run_kernel
from qcore.queues.detail import LazyDetail
from qcore.queues.markovian import is_plain
from qcore.queues.measures import station_measures
from qcore.queues.servers import compiled_servers

CONTINUOUS_FIT = "the usual two-moment fit did not settle, so its continuous form was used"
# The thesis fits no more than ten phases, so a smoother stream is solved as an Erlang-10.
MOST_PHASES = 10
# What an exact chain of several servers may take; a loop solves it many times.
_WORK = 3e8
# The service that is solved, its compiled form, a level's largest order, and the warnings.
_Prepared = tuple[Process, Servers | None, int, tuple[str, ...]]


class FiFiQueues(TwoMomentMethod):
    """With ``continuous``, the fit is that of eq. 5.40, whose third moment has no jumps."""

    name = "fifiqueues"
    moments: ClassVar[int] = 2
    most_phases: ClassVar[int] = MOST_PHASES
    least_scv: ClassVar[float] = 1 / MOST_PHASES

    def __init__(self, graph: Graph, *, continuous: bool = False) -> None:
        super().__init__(graph)
        self.continuous = continuous
        self._prepared: dict[int, _Prepared] = {}
        self._visited = [False] * len(graph.stations)

    def fit(self, stream: Moments) -> tuple[Array, Array]:
        """D0 and D1 of a renewal process with the stream's moments."""
        scv = stream[1]
        if not self.least_scv <= scv <= MOST_SCV:
            scv = min(max(scv, self.least_scv), MOST_SCV)
        rates, probabilities = two_moment_phases(1 / stream[0], scv, continuous=self.continuous)
        return renewal_matrices(rates, probabilities)

    def _prepare(self, number: int) -> _Prepared:
        station = self.graph.stations[number]
        service: Any = station.service
        notes: tuple[str, ...] = ()
        if station.arrivals is not None:
            notes = correlation_note(station.arrivals, "arrivals")
            if station.arrivals.scv < self.least_scv * (1 - 1e-9):
                notes += (f"arrivals: an SCV below {self.least_scv:g} is raised to that",)
        phases: Any = getattr(service, "phases", None)
        if station.servers < math.inf and (phases is None or phases > MOST_PHASES):
            most = {"max_phases": MOST_PHASES} if phases is None else {}
            service, note = stand_in(service, service=True, **most)
            phases = service.phases
            notes += (f"service: {note}",) if note else ()
        order = phases * self.most_phases if station.servers == 1 else 0
        server = compiled_servers(service, 1) if order and is_plain(order, None) else None
        prepared = service, server, order, notes
        if self._visited[number]:  # most stations are solved once, and then keep nothing
            self._prepared[number] = prepared
        self._visited[number] = True
        return prepared

    def serve(self, station: int, stream: Moments) -> Visit[Moments]:
        return self.visit(station, stream, self.graph.stations[station].capacity)

    def visit(self, number: int, stream: Moments, capacity: int | None) -> Visit[Moments]:
        """Solve a station as if it had this capacity."""
        service, server, order, notes = self._prepared.get(number) or self._prepare(number)
        losses = self.moments if self.graph.overflow[number] else 0
        D0, D1 = arrivals = self.fit(stream)
        detail = LazyDetail(arrivals, service, capacity, self.graph.stations[number].servers, _WORK)
        if server is not None and is_plain(order, capacity):
            sums, leaving, lost, _, _, _, _ = run_kernel(
                D0, D1, server, capacity, self.moments, losses
            )
            result = StationResult(*station_measures(stream[0], service.mean, 1, *sums), detail)
        else:
            queue = detail.solve()
            result = result_of_queue(queue, detail)
            notes += queue.warnings
            orders = range(2, self.moments + 1)
            leaving, lost = [1.0, *(queue.gap_moment(k, losses=False) for k in orders)], []
            if losses and queue.loss_probability > 1e-200:
                lost = [1.0, *(queue.gap_moment(k, losses=True) for k in orders)]
        refused = _stream(stream[0] * result.loss_probability, lost) if lost else None
        return Visit(result, _stream(result.throughput, leaving), refused, notes)


def _stream(rate: float, moments: list[float]) -> Moments:
    return rate, moments[1] - 1, *moments[2:]


def settle(method: Callable[..., FiFiQueues], note: str, **options: Any) -> Result:
    """Run a method, and if need be run it again with a continuous fit.

    A fit jumps where its number of phases changes, and a loop's fixed point can fall in the gap.
    """
    try:
        return decompose(method(), **options)
    except ConvergenceError:
        result = decompose(method(continuous=True), **options)
    return dataclasses.replace(result, warnings=(*result.warnings, note))
