"""One station's visit: fit its arrivals, solve its queue, and describe what leaves it."""

import math
from typing import NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels.multiscale import Inflow, Mesh, Servers, Stream, least_loss, occupancy
from qcore.analysis.decomposition import Visit
from qcore.analysis.multiscale.detail import Detail, LoneQueue
from qcore.analysis.multiscale.grid import Effort
from qcore.analysis.multiscale.service import one_server, several_servers
from qcore.analysis.wiring import self_share
from qcore.errors import ConvergenceError, QcoreError
from qcore.fit.stand_in import stand_in
from qcore.network.graph import Graph
from qcore.network.results import StationResult
from qcore.processes import BMAP, Process
from qcore.queues.many_servers import MAX_EXACT_WORK
from qcore.queues.result import QueueResult

# Up to this capacity, one chain gives both the measures and the streams. Past it the measures come
# from the exact solvers, and the streams from the levels that hold all but _UNSEEN of the mass.
_SHORT_CHAIN = 128
_UNSEEN = 1e-6
_LONGEST_CHAIN = 4_000
_MOST_CHAIN_ENTRIES = 2_000_000
# A lone source is used as it is if a level then has at most this many states.
_WIDEST_LEVEL = 96
_ATTEMPTS = 33
# A loop that has not settled after so many sweeps keeps its fits, and settles its rates alone.
_FREE_VISITS = 25
_POOR_FIT = 0.25


class _Outcome(NamedTuple):
    passed: float
    lost: float
    departures: Stream | None
    refused: Stream | None
    waiting: float
    variance: float
    mass: Array | None = None
    notes: tuple[str, ...] = ()


class StationSolver:
    """What a station keeps from one visit to the next."""

    def __init__(self, graph: Graph, index: int, effort: Effort) -> None:
        self.index, self.station = index, (station := graph.stations[index])
        self.servers = min(station.servers, station.capacity or math.inf)
        self.service, note = stand_in(station.service, service=True)
        self.notes: tuple[str, ...] = (f"service: {note}",) if note else ()
        routes, overflow = graph.routes[index], graph.overflow[index]
        self.repeats, self.retries = self_share(routes, index), self_share(overflow, index)
        self.outlets = int(len(routes) > bool(self.repeats))
        if len(overflow) > bool(self.retries):
            self.outlets = 2
        alone = len(graph.stations) == 1
        self.short = not alone and (station.capacity or math.inf) <= _SHORT_CHAIN
        self.work = MAX_EXACT_WORK if alone else effort.server_work
        self.blocks: Servers | None = None
        if self.servers == 1:
            self.blocks = one_server(self.service)
        elif self.servers < _LONGEST_CHAIN / 2 and (self.short or self.outlets):
            most = effort.server_states
            self.blocks, note = several_servers(self.service, int(self.servers), most)
            self.notes += (note,) if note and self.short else ()
        self.visits = self.levels = 0
        self.kept: Inflow | None = None

    def visit(self, mesh: Mesh, stream: Stream) -> Visit[Stream]:
        self.visits += 1
        for attempt in range(_ATTEMPTS):
            inflow = self._inflow(mesh, stream, attempt)
            queue = self._lone_queue(stream, inflow)
            try:
                if self.short and (stream.process is None or inflow.process is queue.arrivals):
                    outcome = self._solve_short(mesh, inflow, queue.loop)
                else:
                    outcome = self._solve_long(mesh, inflow, queue)
            except QcoreError:
                if stream.process is not None or attempt == _ATTEMPTS - 1:
                    raise
                continue  # the fit, not the model, may be at fault
            if outcome is not None:
                if self.visits >= _FREE_VISITS and stream.process is None:
                    self.kept = inflow
                return self._report(outcome, queue, inflow.misfit)
        raise ConvergenceError("its chain is beyond the reach of floating-point numbers")

    def _inflow(self, mesh: Mesh, stream: Stream, attempt: int) -> Inflow:
        if self.kept is not None and not attempt:
            mesh.retime(self.kept, stream)
            return self.kept
        lone, states = stream.process, self.blocks.states if self.blocks else 1
        as_given = lone is not None and lone.phases * states <= _WIDEST_LEVEL and not attempt
        return mesh.inflow(self.index, stream, as_given, attempt)

    def _lone_queue(self, stream: Stream, inflow: Inflow) -> LoneQueue:
        arrivals: Process | Array
        if stream.process is None:
            arrivals = inflow.matrices()
        else:
            given = self.station.arrivals
            arrivals = given if isinstance(given, BMAP) else stream.process
        loop = self.repeats + (1 - self.repeats) * inflow.feedback
        capacity = self.station.capacity
        return LoneQueue(arrivals, self.service, loop, capacity, self.servers, self.work)

    def _solve_short(self, mesh: Mesh, inflow: Inflow, loop: float) -> _Outcome | None:
        answer = mesh.respond(inflow, self.blocks, self.station.capacity or 0, loop, -1.0)
        if answer is None:
            return None
        return _Outcome(*answer[1:], *occupancy(answer[0], self.servers), answer[0])

    def _solve_long(self, mesh: Mesh, inflow: Inflow, lone: LoneQueue) -> _Outcome | None:
        queue, loss = lone.detail().solve(), 0.0
        if isinstance(lone.arrivals, np.ndarray) and self.servers < math.inf:
            if not _is_sound(queue):
                return None
            if lone.capacity and queue.var_jobs < _LONGEST_CHAIN**2 and len(lone.arrivals) > 2:
                loss = least_loss(np.ascontiguousarray(queue.jobs_distribution), lone.capacity)
        refused = inflow.rate * max(queue.loss_probability, loss)
        blocks = self.blocks if self.outlets else None
        if blocks is not None and inflow is not self.kept:
            self.levels = self._levels(queue, blocks)
        answer = mesh.respond(inflow, blocks, self.levels, lone.loop, refused)
        if answer is None:
            return None
        waiting = queue.mean_wait * queue.throughput
        return _Outcome(*answer[1:], waiting, queue.var_jobs, None, queue.warnings)

    def _levels(self, queue: QueueResult, blocks: Servers) -> int:
        """The capacity of a chain whose streams are as good as the station's."""
        width = blocks.states * min(getattr(queue.arrivals, "phases", 1), _WIDEST_LEVEL)
        most = max(min(_LONGEST_CHAIN, _MOST_CHAIN_ENTRIES // width**2), _SHORT_CHAIN)
        most = min(max(most, 2 * int(self.servers)), self.station.capacity or _LONGEST_CHAIN)
        if queue.var_jobs > most**2 or self.short:
            return most
        mass = queue.jobs_distribution
        unreached = np.searchsorted(np.cumsum(mass[::-1]), _UNSEEN)
        never_left = max(np.searchsorted(np.cumsum(mass), _UNSEEN) - self.servers, 0)
        return int(min(max(len(mass) - unreached - never_left, self.servers + 1), most))

    def _report(self, outcome: _Outcome, queue: LoneQueue, misfit: float) -> Visit[Stream]:
        notes = self.notes + outcome.notes
        if misfit > _POOR_FIT and (self.outlets or isinstance(queue.arrivals, np.ndarray)):
            notes += (
                f"its arrival stream is fitted badly (misfit {misfit:.2f}), so figures here and "
                "downstream may be further off than usual; check them with simulate",
            )
        # Jobs that the station routes to itself arrive again, and are never refused.
        throughput, lost = outcome.passed / (1 - self.repeats), outcome.lost / (1 - self.retries)
        busy, wait = throughput * self.service.mean, outcome.waiting / throughput
        response = wait + self.service.mean
        result = StationResult(
            throughput + lost,
            throughput,
            lost / (throughput + lost),
            min(busy / self.station.servers, 1.0),
            busy + outcome.waiting,
            outcome.variance,
            wait,
            response,
            Detail(queue, wait, response, outcome.mass),
        )
        return Visit(result, outcome.departures, outcome.refused, notes)


def _is_sound(queue: QueueResult) -> bool:
    """Whether a fit, whose entries have any sign, has given something like a distribution."""
    chain = queue._chain
    if chain.R is not None and not np.abs(np.linalg.eigvals(chain.R)).max() < 1:
        return False
    return queue.mean_wait >= 0 and queue.var_jobs > 0 and np.abs(chain.mass).sum() < 1.02
