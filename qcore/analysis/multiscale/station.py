"""One station's visit: fit its arrivals, solve its queue, and describe what leaves it.

See docs/multiscale.md for the equations, and pyx/multiscale/constants.h for the constants.
"""

import math
from dataclasses import dataclass

import numpy as np

from qcore._checks import Array
from qcore._kernels.multiscale import (
    DEPTH_DEVIATIONS,
    EXACT_FIT,
    FREE_VISITS,
    LONGEST_CHAIN,
    MODES,
    MOST_CHAIN_ENTRIES,
    MOST_DEPTH_RATIO,
    MOST_NEGATIVE,
    MOST_SERVERS,
    POOR_FIT,
    SHORT_CHAIN,
    SHRINKAGE_STEPS,
    TIGHT_LOOP,
    UNSEEN_MASS,
    WIDEST_LEVEL,
    Inflow,
    LinearisedNetwork,
    Stream,
    least_loss,
    occupancy,
    tail_depth,
)
from qcore._kernels.servers import Servers
from qcore.analysis.decomposition.base import Visit
from qcore.analysis.decomposition.wiring import self_share
from qcore.analysis.multiscale.detail import Detail, LoneQueue
from qcore.analysis.multiscale.grid import Effort
from qcore.errors import ConvergenceError, QcoreError
from qcore.fit.stand_in import SIGNED_NOTE, compact_stand_in
from qcore.network.graph import Graph
from qcore.network.results import StationResult
from qcore.processes import Process
from qcore.processes.markovian import MatrixProcess
from qcore.processes.signed import SignedLaw
from qcore.queues.chain import Chain
from qcore.queues.many_servers import MAX_EXACT_WORK, servers_within
from qcore.queues.measures import station_measures
from qcore.queues.result import QueueResult
from qcore.queues.servers import compiled_servers

# Every shrinkage with every number of modes, and then a Poisson process.
_ATTEMPTS = SHRINKAGE_STEPS * MODES + 1


@dataclass(slots=True)
class Outcome:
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
        capacity = station.capacity or math.inf
        self.servers = capacity if capacity < station.servers else station.servers
        self.law_states = effort.law_states
        self.service, self.notes = self._markovian_service()
        routes, overflow = graph.routes[index], graph.overflow[index]
        self.repeats, self.retries = self_share(routes, index), self_share(overflow, index)
        self.outlets = int(len(routes) > bool(self.repeats))
        if len(overflow) > bool(self.retries):
            self.outlets = 2
        alone = len(graph.stations) == 1
        self.short = not alone and capacity <= SHORT_CHAIN
        self.work = MAX_EXACT_WORK if alone else effort.server_work
        self.blocks: Servers | None = None
        if self.servers == 1:
            self.blocks = compiled_servers(self.service, 1)
        elif self.servers <= MOST_SERVERS and (self.short or self.outlets):
            most = effort.server_states
            self.blocks, note = servers_within(self.service, int(self.servers), most)
            self.notes += (note,) if note and self.short else ()
        self.visits = self.levels = 0
        self.kept: Inflow | None = None
        self.source: Process | None = None

    def _markovian_service(self) -> tuple[MatrixProcess, tuple[str, ...]]:
        service, note = compact_stand_in(self.station.service, self.law_states, service=True)
        return service, (f"service: {note}",) if note else ()

    def _holding(self, queue: LoneQueue) -> float:
        """The mean time for which one visit keeps a server."""
        return self.service.mean

    def _is_short(self, stream: Stream, inflow: Inflow, queue: LoneQueue) -> bool:
        """Whether one chain gives the measures too. A lone source gets the finest laws."""
        if stream.process is None or not self.short:
            return self.short
        signed = isinstance(self.service, SignedLaw) or isinstance(queue.arrivals, SignedLaw)
        return inflow.process is queue.arrivals and not signed

    def visit(self, network: LinearisedNetwork, stream: Stream) -> Visit[Stream]:
        self.visits += 1
        for attempt in range(_ATTEMPTS):
            inflow = self._inflow(network, stream, attempt)
            queue = self._lone_queue(stream, inflow)
            try:
                if self._is_short(stream, inflow, queue):
                    outcome = self._solve_short(network, inflow, queue.loop)
                else:
                    outcome = self._solve_long(network, inflow, queue)
            except QcoreError:
                if stream.process is not None or attempt == _ATTEMPTS - 1:
                    raise
                continue  # the fit, not the model, may be at fault
            if outcome is not None:
                if self.visits >= FREE_VISITS and stream.process is None:
                    self.kept = inflow
                return self._report(outcome, queue, inflow)
        raise ConvergenceError("its chain is beyond the reach of floating-point numbers")

    def _inflow(self, network: LinearisedNetwork, stream: Stream, attempt: int) -> Inflow:
        if self.kept is not None and not attempt:
            network.rescale(self.kept, stream)
            return self.kept
        lone, states = stream.process, self.blocks.states if self.blocks else 1
        as_given = lone is not None and lone.phases * states <= WIDEST_LEVEL and not attempt
        return network.inflow(self.index, stream, as_given, attempt)

    def _lone_queue(self, stream: Stream, inflow: Inflow) -> LoneQueue:
        arrivals = (stream.process is not None and self.source) or inflow.matrices()
        loop = self.repeats + (1 - self.repeats) * inflow.feedback
        capacity = self.station.capacity
        return LoneQueue(arrivals, self.service, loop, capacity, self.servers, self.work)

    def _solve_short(
        self, network: LinearisedNetwork, inflow: Inflow, loop: float
    ) -> Outcome | None:
        answer = network.respond(inflow, self.blocks, self.station.capacity or 0, loop, -1.0)
        if answer is None:
            return None
        mass, passed, lost, departures, refused = answer
        waiting, variance = occupancy(mass, self.servers)
        return Outcome(passed, lost, departures, refused, waiting, variance, mass)

    def _solve_long(
        self, network: LinearisedNetwork, inflow: Inflow, lone: LoneQueue
    ) -> Outcome | None:
        queue, floor, depth = lone.solve(), 0.0, 0.0
        blocks = self.blocks if self.outlets else None
        fitted = isinstance(lone.arrivals, np.ndarray) and len(lone.arrivals) > 2
        if fitted or blocks is not None:
            depth = _depth(queue, self.servers)
        if fitted and isinstance(queue.chain, Chain):
            # A fit's entries have any sign, and so may its probabilities.
            mass = queue.chain.mass
            if not (
                depth < math.inf
                and queue.var_jobs > 0
                and np.abs(mass).sum() < 1 + 2 * MOST_NEGATIVE
            ):
                return None
            floor = least_loss(mass, lone.capacity) if lone.capacity else 0.0
        if blocks is not None and inflow is not self.kept:
            width = blocks.states * min(getattr(queue.arrivals, "phases", 1), WIDEST_LEVEL)
            most = max(min(LONGEST_CHAIN, MOST_CHAIN_ENTRIES // width**2), 2 * self.servers)
            wanted = math.inf if self.short else max(depth + 1, self.servers + 1)
            self.levels = int(min(wanted, max(most, SHORT_CHAIN), lone.capacity or math.inf))
        refused = inflow.rate * max(queue.loss_probability, floor)
        answer = network.respond(inflow, blocks, self.levels, lone.loop, refused)
        if answer is None:
            return None
        waiting = queue.mean_wait * queue.throughput
        # The station has said itself what stands for its laws.
        notes = tuple(note for note in queue.warnings if SIGNED_NOTE not in note)
        if blocks is not None and depth > MOST_DEPTH_RATIO * self.levels:
            notes += (
                f"its queue ranges over some {depth:.2g} jobs, but what leaves it is described "
                f"from {self.levels:,}; stations downstream may see burstier traffic than that",
            )
        return Outcome(*answer[1:], waiting, queue.var_jobs, None, notes)

    def _report(self, outcome: Outcome, queue: LoneQueue, inflow: Inflow) -> Visit[Stream]:
        notes, misfit = self.notes + outcome.notes, inflow.misfit
        if inflow.loop_gain > TIGHT_LOOP and (self.service.phases > 1 or misfit > EXACT_FIT):
            notes += (
                f"{inflow.loop_gain:.0%} of its jobs come back to it, and in so tight a loop the "
                "figures can be tens of percent off; check them with simulate",
            )
        if misfit > POOR_FIT and (self.outlets or isinstance(queue.arrivals, np.ndarray)):
            notes += (
                f"its arrival stream is fitted badly (misfit {misfit:.2f}), so figures here and "
                "downstream may be further off than usual; check them with simulate",
            )
        # Jobs that the station routes to itself arrive again, and are never refused (33).
        throughput, lost = outcome.passed / (1 - self.repeats), outcome.lost / (1 - self.retries)
        mean, servers = self._holding(queue), self.station.servers
        # Under extreme overload, what passes is a small difference of large rates.
        throughput = min(throughput, self.servers / self.service.mean)
        sums = lost, throughput, throughput * mean, outcome.waiting, outcome.variance
        values = station_measures(throughput + lost, mean, servers, *sums)
        wait, response = values[6:8]
        result = StationResult(*values, Detail(queue, wait, response, outcome.mass))
        return Visit(result, outcome.departures, outcome.refused, notes)


def _depth(queue: QueueResult, servers: float) -> float:
    """The capacity of a chain that differs from the queue only in what is seen very rarely."""
    chain = queue.chain
    if not isinstance(chain, Chain):  # batches, or so many servers that none waits
        return queue.mean_jobs + DEPTH_DEVIATIONS * math.sqrt(queue.var_jobs)
    if chain.R is not None:
        return servers + tail_depth(chain.R, chain.pi, UNSEEN_MASS)
    mass = np.abs(chain.mass)
    unreached = np.searchsorted(np.cumsum(mass[::-1]), UNSEEN_MASS)
    never_left = max(np.searchsorted(np.cumsum(mass), UNSEEN_MASS) - servers, 0)
    return float(len(mass) - unreached - never_left)
