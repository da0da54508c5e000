"""The visit of a station whose servers fail: its completion times stand for its service."""

import dataclasses

import numpy as np

from qcore._kernels.multiscale import Inflow, Stream
from qcore.analysis.decomposition.base import Visit
from qcore.analysis.multiscale.detail import LoneQueue
from qcore.analysis.multiscale.grid import Effort
from qcore.analysis.multiscale.station import Outcome, StationSolver
from qcore.fit.stand_in import compact_stand_in
from qcore.network.graph import Graph
from qcore.network.station import Station
from qcore.processes import PhaseType
from qcore.processes.markovian import MatrixProcess
from qcore.processes.signed import SignedLaw
from qcore.queues.failures import FailingServers, MarkovianServer, finest_server
from qcore.queues.many_servers import check_order
from qcore.queues.unreliable import MOST_FITTED_PHASES, widest_level

# A server's phases, if some of its laws are fitted and it is solved again and again.
_MOST_PHASES = 60
# The states of several servers with which departures show the failures of idle ones too.
_MOST_STATES = 40


def _signed_completion(station: Station, states: int) -> tuple[SignedLaw, tuple[str, ...]] | None:
    """The completion time in a few states, if a law is smooth and failures come at random."""
    failures = station.failures
    if failures is None or failures.always or not failures.up.is_exponential:
        return None
    given = {"service": station.service, "repair": failures.repair}
    fits = {role: compact_stand_in(law, states, service=True) for role, law in given.items()}
    service, repair = (law for law, _ in fits.values())
    if not (
        isinstance(service, SignedLaw | PhaseType) and isinstance(repair, SignedLaw | PhaseType)
    ):
        return None
    if isinstance(service, PhaseType) and isinstance(repair, PhaseType):
        return None
    rate, unit = failures.up.rate, np.eye(service.phases)
    T = np.block(
        [
            [service.D0 - rate * unit, np.kron(rate * repair.alpha[None], unit)],
            [np.kron(repair.D1.sum(axis=1)[:, None], unit), np.kron(repair.D0, unit)],
        ]
    )
    alpha = np.pad(service.alpha, (0, len(T) - service.phases))
    mean = service.mean / failures.availability
    scv = service.scv + rate * service.mean * (1 + repair.scv) * (repair.mean / mean) ** 2
    notes = tuple(f"{role}: {note}" for role, (_, note) in fits.items() if note)
    return SignedLaw(alpha, T, mean, scv), notes


class UnreliableSolver(StationSolver):
    def __init__(self, graph: Graph, index: int, effort: Effort) -> None:
        station = graph.stations[index]
        assert station.failures is not None
        self.networked = len(graph.stations) > 1
        most = _MOST_PHASES if self.networked else MOST_FITTED_PHASES

        def small(server: MarkovianServer) -> bool:
            return server.numbers.busy <= most or not server.notes

        self.server = finest_server(station.service, station.failures, small)
        check_order(self.server.numbers.busy)
        super().__init__(graph, index, effort)
        if station.failures.always:
            self.short = False  # that solution takes every job with a server to be in service
            servers = int(self.servers)
            if servers == 1 or widest_level(self.server.numbers, servers) <= _MOST_STATES:
                # With a single level of busy servers, the kernel would freeze the idle one.
                crew = FailingServers(self.server.phases, servers)
                self.blocks = crew.states(least_levels=2).compiled()

    def _markovian_service(self) -> tuple[MatrixProcess, tuple[str, ...]]:
        if self.networked and (signed := _signed_completion(self.station, self.law_states)):
            return signed
        return self.server.phases.completion_process(), self.server.notes

    def _lone_queue(self, stream: Stream, inflow: Inflow) -> LoneQueue:
        queue, failures = super()._lone_queue(stream, inflow), self.server.failures
        if not failures.always:
            return queue
        return queue._replace(service=self.server.service, failures=failures)

    def _holding(self, queue: LoneQueue) -> float:
        failures = queue.failures
        if failures is None or (failures.up.is_exponential and self.server.numbers.ready == 1):
            return self.service.mean
        # Up times age while a server idles, which changes how often a job meets a failure.
        solved = queue.detail().solve()
        return (solved.mean_response - solved.mean_wait) * (1 - queue.loop)

    def _report(self, outcome: Outcome, queue: LoneQueue, inflow: Inflow) -> Visit[Stream]:
        if isinstance(queue.service, SignedLaw):  # distributions need a true law
            queue = queue._replace(service=self.server.phases.completion_process())
        visit = super()._report(outcome, queue, inflow)
        utilization = visit.result.throughput * self.server.service.mean / self.servers
        down = self.server.failures.down_share(utilization)
        visit.result = dataclasses.replace(visit.result, utilization=utilization, down_share=down)
        return visit
