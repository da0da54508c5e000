"""One station's visit: fit its arrivals, solve its queue, and describe what leaves it.

See docs/multiscale.md for the equations, and pyx/multiscale/constants.h for the constants.
"""

import math
from dataclasses import dataclass

import numpy as np

from qcore._checks import Array
from qcore._kernels.multiscale import (
    CAUTION_STEPS,
    COSTLY_CHAIN,
    COSTLY_DEPTH,
    DEPTH_DEVIATIONS,
    DEPTH_DRIFT,
    FREE_VISITS,
    LONGEST_CHAIN,
    MOST_CHAIN_ENTRIES,
    MOST_DEPTH_RATIO,
    MOST_NEGATIVE,
    MOST_SERVERS,
    SHORT_CHAIN,
    SLOW_RETURN,
    UNSEEN_MASS,
    WIDEST_LEVEL,
    Inflow,
    LinearisedNetwork,
    Stream,
    least_loss,
    measures,
    negative_share,
    occupancy,
    tail_depth,
)
from qcore._kernels.servers import Servers
from qcore.analysis.decomposition.base import Visit
from qcore.analysis.decomposition.wiring import self_share
from qcore.analysis.measures.evidence import Evidence
from qcore.analysis.multiscale.batches import Parts, layers_of, parts_of, passed_on, ramp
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
from qcore.queues.result import QueueResult
from qcore.queues.servers import compiled_servers

Answer = tuple[Array, float, float, Stream | None, Stream | None]
_STEPS = *CAUTION_STEPS, 0.0
# A loop's first sweep starts from Poisson streams, so its chains are never kept.
_FRESH_VISITS = 2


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
    negative: float = 0.0


def markovian_service(law: Process, states: int) -> tuple[MatrixProcess, tuple[str, ...]]:
    service, note = compact_stand_in(law, states, service=True)
    return service, (f"service: {note}",) if note else ()


def lost_variance(stand_in: Process, law: Process) -> float:
    return abs(math.log((1 + stand_in.scv) / (1 + law.scv)))


def server_blocks(service: MatrixProcess, servers: int, most: int) -> tuple[Servers, str | None]:
    """One server exactly, and several in at ``most`` so many states."""
    if servers == 1:
        return compiled_servers(service, 1), None
    return servers_within(service, servers, most)


class StationSolver:
    """What a station keeps from one visit to the next.

    The kernel visits plain stations by itself, in pyx/multiscale/multiscale_plain.pxi.
    """

    def __init__(self, graph: Graph, index: int, effort: Effort) -> None:
        self.index, self.station = index, (station := graph.stations[index])
        capacity = station.capacity or math.inf
        self.servers = capacity if capacity < station.servers else station.servers
        self.law_states = effort.law_states
        self.service, self.notes = self._markovian_service()
        self.lost_variance = 0.0
        if self.notes and not station.failures:
            self.lost_variance = lost_variance(self.service, station.service)
        routes, overflow = graph.routes[index], graph.overflow[index]
        self.repeats, self.retries = self_share(routes, index), self_share(overflow, index)
        self.outlets = int(len(routes) > bool(self.repeats))
        if len(overflow) > bool(self.retries):
            self.outlets = 2
        alone = len(graph.stations) == 1
        self.short = not alone and capacity <= SHORT_CHAIN
        self.work = MAX_EXACT_WORK if alone else effort.server_work
        self.blocks: Servers | None = None
        if self.servers == 1 or (self.servers <= MOST_SERVERS and (self.short or self.outlets)):
            self.blocks, note = server_blocks(self.service, int(self.servers), effort.server_states)
            self.notes += (note,) if note and self.short else ()
        self.visits, self.levels = 0, int(capacity) if self.short and self.outlets else 0
        self.tol, self.alone = effort.tol, alone
        self.kept: Inflow | None = None
        # The inflow whose chain described what last left, and the queue's depth if that was costly.
        self.chained: Inflow | None = None
        self.costly_depth = 0.0

    def _markovian_service(self) -> tuple[MatrixProcess, tuple[str, ...]]:
        return markovian_service(self.station.service, self.law_states)

    @property
    def speed(self) -> float:
        """The rate of all servers together; infinitely many count as one."""
        return (self.servers if self.servers < math.inf else 1) / self.service.mean

    def _holding(self, queue: LoneQueue) -> float:
        """The mean time for which one visit keeps a server."""
        return self.service.mean

    def _is_short(self, stream: Stream, inflow: Inflow, queue: LoneQueue) -> bool:
        """Whether one chain gives the measures too. A lone source gets the finest laws."""
        if stream.process is None or stream.batches is not None or not self.short:
            return self.short
        signed = isinstance(self.service, SignedLaw) or isinstance(queue.arrivals, SignedLaw)
        return inflow.process is queue.arrivals and not signed

    def visit(self, network: LinearisedNetwork, stream: Stream) -> Visit[Stream]:
        self.visits += 1
        if stream.batches is None:
            return self._report(*self._solve(network, stream))
        parts = list(parts_of(stream))
        visit = self._report(*self._solve_with_batches(network, stream, parts))
        if visit.departures is not None:
            # The last job of a batch waits twice as long as the average one, and the longest of a
            # batch's services is some three mean differences above the shortest.
            delay = 2 * visit.result.mean_wait / (1 - self.repeats)
            delay += 3 * self._spread() if self.servers > 1 or self.repeats else 0
            kept = visit.departures.rate / visit.departures.share / stream.rate
            visit.departures.batches = passed_on(parts, kept, delay, network.size)
        return visit

    def _solve(
        self, network: LinearisedNetwork, stream: Stream
    ) -> tuple[Outcome, LoneQueue, Inflow]:
        caution, last = 0.0, None
        for attempt, step in enumerate(_STEPS):
            inflow = self._inflow(network, stream, caution)
            queue, outcome = self._lone_queue(stream, inflow), None
            allowed = MOST_NEGATIVE * (1 + attempt / 4)
            hopeless = 2 * allowed if step else math.inf
            try:
                if last and _same_fit(last[1], queue):  # a little caution may change nothing
                    outcome, queue, inflow = last
                elif self._is_short(stream, inflow, queue):
                    outcome = self._solve_short(network, inflow, queue.loop)
                else:
                    self.costly_depth = 0.0 if attempt else self.costly_depth
                    outcome = self._solve_long(network, stream, inflow, queue, hopeless)
            except QcoreError:
                if stream.process is not None or caution >= 2:
                    raise  # otherwise the fit, not the model, may be at fault
            # The caution grows from nothing as a fit gets worse, and each attempt allows a little
            # more than the last. So the result does not jump where one more is needed.
            negative = max(inflow.negative, outcome.negative) if outcome else 1.0
            excess = negative / allowed - 1
            if outcome and (excess <= 0 or not step):
                if self.visits >= FREE_VISITS and stream.process is None:
                    self.kept = inflow
                return outcome, queue, inflow
            caution += step * min(excess, 1)
            last = (outcome, queue, inflow) if outcome and inflow is not self.kept else None
        raise ConvergenceError("its chain is beyond the reach of floating-point numbers")

    def _solve_with_batches(
        self, network: LinearisedNetwork, stream: Stream, parts: Parts
    ) -> tuple[Outcome, LoneQueue, Inflow]:
        """The measures come from queues with batch arrivals, as far as the batches are whole."""
        layers = layers_of(parts, self.speed, self.station.capacity or math.inf, network.size)
        fitted, trust = None, 1.0
        if self.outlets:
            fitted, lone, inflow = self._solve(network, stream)
            # The rest of the stream is taken as independent, which jobs that return late are not.
            late = (inflow.loop_gain - inflow.feedback) * fitted.passed / stream.rate
            trust -= ramp(late / SLOW_RETURN)
        else:
            inflow = network.inflow(self.index, stream, False, 0)
            lone = self._lone_queue(stream, inflow)
        # The shares that are lost and accepted, the mean number waiting, and the variance.
        sums, left, notes, shown = np.zeros(4), 1.0, dict[str, None](), lone
        for weight, batches in layers if trust else ():
            try:
                batched, queue = batches.solve(network, inflow, lone)
            except QcoreError as error:
                if self.alone:
                    raise
                notes[f"its batches are known by their cumulants only, since {error}"] = None
                continue
            loss, waiting = queue.loss_probability, queue.mean_wait * queue.throughput
            weight *= trust
            sums += weight * np.array([loss, _accepted(queue, loss), waiting, queue.var_jobs])
            left, shown = left - weight, batched if weight > 0.5 else shown
            notes.update(dict.fromkeys(_own_notes(queue)))
        if left > 1e-12 and fitted is None:
            fitted, _, inflow = self._solve(network, stream)
        if fitted is not None:
            rates = np.array([fitted.lost, fitted.passed * (1 - inflow.feedback)])
            sums += max(left, 0) * np.array([*rates / rates.sum(), fitted.waiting, fitted.variance])
            notes.update(dict.fromkeys(fitted.notes))
        loss, accepted, waiting, variance = sums.tolist()
        answer = self._respond(network, inflow, lone.loop, loss, accepted, again=bool(self.outlets))
        assert answer is not None  # that chain has been solved before
        return Outcome(*answer[1:], waiting, variance, None, tuple(notes)), shown, inflow

    def _inflow(self, network: LinearisedNetwork, stream: Stream, caution: float) -> Inflow:
        if self.kept is not None and not caution:
            network.rescale(self.kept, stream)
            return self.kept
        lone, states = stream.process, self.blocks.states if self.blocks else 1
        as_given = lone is not None and lone.phases * states <= WIDEST_LEVEL and not caution
        return network.inflow(self.index, stream, as_given, caution)

    def _lone_queue(self, stream: Stream, inflow: Inflow) -> LoneQueue:
        arrivals = stream.process or inflow.matrices()
        loop = self.repeats + (1 - self.repeats) * inflow.feedback
        capacity = self.station.capacity
        return LoneQueue(arrivals, self.service, loop, capacity, self.servers, self.work)

    def _solve_short(
        self, network: LinearisedNetwork, inflow: Inflow, loop: float
    ) -> Outcome | None:
        self.chained = inflow
        answer = network.respond(inflow, self.blocks, self.station.capacity or 0, loop)
        if answer is None:
            return None
        mass, passed, lost, departures, refused = answer
        waiting, variance = occupancy(mass, self.servers)
        return Outcome(passed, lost, departures, refused, waiting, variance, mass)

    def _solve_long(
        self,
        network: LinearisedNetwork,
        stream: Stream,
        inflow: Inflow,
        lone: LoneQueue,
        hopeless: float,
    ) -> Outcome | None:
        """None if there is no solution, or its negative share is ``hopeless``."""
        queue, floor, depth, negative = lone.solve(), 0.0, 0.0, 0.0
        blocks = self.blocks if self.outlets else None
        fitted = isinstance(lone.arrivals, np.ndarray) and len(lone.arrivals) > 2
        if fitted and queue.throughput * queue.service.mean > 1.01 * self.servers:
            return None  # overloaded, and yet the fit refuses too little
        if fitted or blocks is not None:
            depth = _depth(queue, self.servers, UNSEEN_MASS * self.tol)
        if fitted and isinstance(queue.chain, Chain):
            # A fit's entries have any sign, and so may its probabilities.
            mass = queue.chain.mass
            if not (depth < math.inf and queue.var_jobs > 0):
                return None
            if (negative := negative_share(mass)) >= hopeless:
                return None
            floor = least_loss(mass, lone.capacity) if lone.capacity else 0.0
        again = abs(depth - self.costly_depth) < DEPTH_DRIFT * self.costly_depth
        again &= self.visits > _FRESH_VISITS
        if again:
            assert self.chained is not None
            network.rescale(self.chained, stream)
        elif blocks is not None and inflow is not self.kept:
            self._size_chain(queue, blocks, depth)
        loss = max(queue.loss_probability, floor)
        answer = self._respond(
            network, inflow, lone.loop, loss, _accepted(queue, loss), again=again
        )
        if answer is None:
            return None
        waiting = queue.mean_wait * queue.throughput
        notes = _own_notes(queue)
        if blocks is not None and depth > MOST_DEPTH_RATIO * self.levels:
            notes += (
                f"its queue ranges over some {depth:.2g} jobs, but what leaves it is described "
                f"from {self.levels:,}; stations downstream may see burstier traffic than that",
            )
        return Outcome(*answer[1:], waiting, queue.var_jobs, None, notes, negative)

    def _size_chain(self, queue: QueueResult, blocks: Servers, depth: float) -> None:
        """Choose the levels of the chain that describes what leaves a queue of this depth."""
        width = blocks.states * min(getattr(queue.arrivals, "phases", 1), WIDEST_LEVEL)
        most = max(min(LONGEST_CHAIN, MOST_CHAIN_ENTRIES // width**2), 2 * self.servers)
        costly, wanted = COSTLY_CHAIN * most, math.inf if self.short else depth
        if max(costly, SHORT_CHAIN) < wanted < math.inf:
            shallow = _depth(queue, self.servers, UNSEEN_MASS * self.tol, COSTLY_DEPTH)
            wanted = max(shallow, costly, SHORT_CHAIN)
        wanted = max(wanted, self.servers) + 1
        self.levels = int(min(wanted, max(most, SHORT_CHAIN), self.station.capacity or math.inf))
        self.costly_depth = depth if self.levels > max(costly, SHORT_CHAIN) else 0.0

    def _respond(
        self,
        network: LinearisedNetwork,
        inflow: Inflow,
        loop: float,
        loss: float,
        accepted: float,
        *,
        again: bool,
    ) -> Answer | None:
        """The streams that leave, given the shares of the inflow that are lost and accepted.

        With ``again`` they come from the last chain, which is not solved anew.
        """
        blocks = self.blocks if self.outlets else None
        spread = self._spread() if blocks is None and self.outlets else 0.0
        if again and self.chained is not None:
            accepted *= (1 - self.chained.feedback) / (1 - inflow.feedback)
            inflow = self.chained
        self.chained = inflow
        rates = inflow.rate * loss, inflow.rate * accepted
        return network.respond(inflow, blocks, self.levels, loop, *rates, spread, again)

    def _spread(self) -> float:
        """The mean difference of two stays (29), for a gamma law with their mean and SCV."""
        service, repeats = self.station.service, self.repeats
        scv = repeats + (1 - repeats) * service.scv
        if scv < 1e-6:
            ratio = math.sqrt(scv)
        else:
            ratio = math.exp(math.lgamma(1 / scv + 0.5) - math.lgamma(1 / scv + 1))
        return 2 / math.sqrt(math.pi) * ratio * service.mean / (1 - repeats)

    def _report(self, outcome: Outcome, queue: LoneQueue, inflow: Inflow) -> Visit[Stream]:
        notes = self.notes + outcome.notes
        evidence = Evidence(inflow.misfit, inflow.loop_gain, bool(notes), self.lost_variance)
        # Jobs that the station routes to itself arrive again, and are never refused (33).
        throughput, lost = outcome.passed / (1 - self.repeats), outcome.lost / (1 - self.retries)
        limits = self.servers / self.service.mean, self.station.servers
        sums = throughput, lost, outcome.waiting, outcome.variance
        values, kept = measures(
            *sums, self._holding(queue), *limits, self.station.capacity or math.inf
        )
        departures = outcome.departures
        if departures is not None and kept < 1:
            departures = departures.split(kept)
        wait, response = values[6:8]
        values.append(Detail(queue, wait, response, outcome.mass))
        result = StationResult(*values)
        return Visit(result, departures, outcome.refused, notes, evidence=evidence)


def _same_fit(one: LoneQueue, other: LoneQueue) -> bool:
    a, b = one.arrivals, other.arrivals
    return isinstance(a, np.ndarray) and isinstance(b, np.ndarray) and np.array_equal(a, b)


def _own_notes(queue: QueueResult) -> tuple[str, ...]:
    """The station has said itself what stands for its laws."""
    return tuple(note for note in queue.warnings if SIGNED_NOTE not in note)


def _accepted(queue: QueueResult, loss: float) -> float:
    """1 - loss, with all its digits."""
    return 1 - loss if loss < 0.5 else queue.throughput / queue.arrival_rate


def _depth(queue: QueueResult, servers: float, unseen: float, power: float = 1.0) -> float:
    """The capacity of a chain that differs from the queue in ``unseen**power`` of its busy time.

    A station that is nearly always idle can still take all its jobs in long bursts.
    """
    chain, busy = queue.chain, min(max(queue.throughput * queue.service.mean, 1e-200), 1)
    if not isinstance(chain, Chain):  # batches, or so many servers that none waits
        mean = queue.mean_jobs / busy
        variance = (queue.var_jobs + queue.mean_jobs**2) / busy - mean**2
        return mean + power * DEPTH_DEVIATIONS * math.sqrt(max(variance, 0))
    unseen = busy * unseen**power
    if chain.R is not None:
        return servers + tail_depth(chain.R, chain.pi, unseen)
    mass = np.abs(chain.mass)
    unreached = np.searchsorted(np.cumsum(mass[::-1]), unseen)
    never_left = max(np.searchsorted(np.cumsum(mass), unseen) - servers, 0)
    return float(len(mass) - unreached - never_left)
