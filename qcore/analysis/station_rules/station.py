"""The visit to a station with a patience or speeds, or to the replicas behind a balancer."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qcore._kernels.multiscale import (
    FREE_VISITS,
    MOST_SERVERS,
    WIDEST_LEVEL,
    Inflow,
    LinearisedNetwork,
    Stream,
)
from qcore.analysis.balancers.counting import is_counted_exactly, one_in
from qcore.analysis.balancers.group import Replicas
from qcore.analysis.decomposition.base import Visit
from qcore.analysis.measures.evidence import Evidence
from qcore.analysis.multiscale.clusters.finding import apart_note
from qcore.analysis.multiscale.grid import Effort
from qcore.analysis.multiscale.station import StationSolver
from qcore.analysis.station_rules.detail import RuledDetail
from qcore.analysis.station_rules.layout import Layout, Ruled
from qcore.analysis.station_rules.outflow import Outflow, PlainQueue, fitted_process
from qcore.analysis.station_rules.retries import NEARLY_ALL, Orbit, solve_with_orbit
from qcore.errors import ConvergenceError, UnsupportedError
from qcore.fit.stand_in import compact_stand_in
from qcore.network.results import StationResult
from qcore.processes.markovian import MatrixProcess
from qcore.queues.levels import BRISK, COARSE, LevelStation, Steady, Sums
from qcore.queues.ruled import measures_of, solve_within
from qcore.queues.servers import state_count

# In deviations of the patience. Chosen by trial, on six stations that feed a queue at half load.
_SPREAD = 1.5
_CAUTIONS = 0.0, 0.3, 1.0, 1.5, 2.0
# A fit is refused if its chain's negative probabilities sum to more.
_MOST_NEGATIVE = 0.02
# In the queue that describes what leaves, more than so many servers get so few states, unless their
# SCV is below the third figure.
_MANY_SERVERS, _STREAM_STATES, _SMOOTH = 8, 3, 0.3
# The visits in a loop that choose that queue's capacity.
_SIZING_VISITS = 4
# The states of the servers, at a station that is the whole network.
_STATES_ALONE = 20
# Behind a balancer, a source is kept as it is up to this many phases.
_MOST_GIVEN_PHASES = 12
# With gaps and services of a lower SCV, the stand-ins for them make most of the waiting.
_REGULAR = 0.08
_REGULAR_NOTE = "its gaps and services are nearly constant, so waits and losses can be far too high"


@dataclass(eq=False)
class _Solved:
    """``sums`` are of all members together, and count a job that comes back at once only once."""

    sums: Sums
    wait: float
    detail: Any
    top: int
    """How far the number of jobs ranges."""
    exact: bool = False


class RuledSolver:
    """``plain`` is the solver that the method has made for the node."""

    def __init__(self, layout: Layout, role: Ruled, plain: StationSolver, effort: Effort) -> None:
        self.role, self.plain, self.count = role, plain, len(role.members)
        self.station = station = layout.graph.stations[role.members[0]]
        self.service, note = compact_stand_in(station.service, effort.law_states, service=True)
        self.notes = (*plain.notes, f"service: {note}") if note else plain.notes
        if role.rules.patience and not role.rules.patience.is_renewal:
            self.notes += ("patience: its times are taken as independent",)
        # Whether its lost jobs come back by a way that is not solved together with it.
        self.apart = plain.index in layout.retried_apart
        self.notes += (apart_note("they are no delay of its own"),) * self.apart
        back = (0.0, 0.0) if role.routing else layout.returning(role.members[0])
        self.returning = refused, abandoned = tuple(min(share, NEARLY_ALL) for share in back)
        self.orbit, self.excess = None, 0.0
        if role.orbit is not None:
            graph, i, j = layout.graph, role.members[0], role.orbit
            sent = (dict(links[i]).get(j, 0) for links in (graph.overflow, graph.abandon))
            late = [min(share * graph.routes[j][0][1], NEARLY_ALL) for share in sent]
            refused, abandoned = max(refused - late[0], 0), max(abandoned - late[1], 0)
            delay = graph.stations[j].service.mean
            self.orbit = Orbit(late[0] / (1 - refused), late[1] / (1 - abandoned), delay)
        servers = min(station.servers, station.capacity or math.inf)
        detail = (effort.server_states, COARSE)
        if plain.alone and not role.routing and role.orbit is None:
            detail = _STATES_ALONE, BRISK
        self.one = LevelStation(self.service, station.capacity, servers, role.rules, *detail)
        self.one.retried = abandoned
        many = servers * self.count > _MANY_SERVERS and self.service.scv > _SMOOTH
        self._plain = replace(self.one, most=_STREAM_STATES) if many else self.one
        self._plain = replace(self._plain) if role.routing else self._plain
        self.replicas: Replicas | None = None
        self.kept: Inflow | None = None
        self.visits, self.capacity, self.exact, self.batched = 0, 0.0, False, False
        self.refusing = 1.0
        """The share of the jobs that leave it unserved which were refused."""

    @property
    def spread(self) -> float:
        """How far apart in time two jobs give up that a plain queue would refuse together."""
        if (patience := self.role.rules.patience) is None:
            return 0.0
        return _SPREAD * patience.mean * min(math.sqrt(patience.scv), 1)

    def _lone(self, arrivals: MatrixProcess, loop: float) -> _Solved:
        one, count = self.one, self.count
        if loop:
            one = replace(one, service=self.service.split(1 - loop), loop=loop)
        exact = count == 1 or is_counted_exactly(arrivals, count)
        if count > 1:
            arrivals = one_in(arrivals, count)
        if self.orbit is None:
            steady = solve_within(one, arrivals)
            wait = one.served_wait(steady)
        else:
            steady, wait, offered, self.excess = solve_with_orbit(one, arrivals, self.orbit)
            arrivals, exact = arrivals.with_mean(1 / offered), False  # type: ignore[assignment]
        if (
            np.abs(steady.mass).sum() > 1 + 2 * _MOST_NEGATIVE
            and arrivals.phases > 1 == count
            and not self.orbit
        ):
            raise ConvergenceError("the fit of its arrivals has negative probabilities")
        sums = steady.sums
        served, abandoned = sums.served / (1 - loop), sums.abandoned / (1 - one.retried)
        wait *= 1 - loop
        if self.orbit is None and (loop or one.retried):
            every = max(sums.refused, 0) + served + abandoned
            arrivals = arrivals.with_mean(1 / every)  # type: ignore[assignment]
        if loop and one.rules.patience and sums.waiting > 0:
            wait = self._patient_share(arrivals) * sums.waiting / (served + abandoned)
        station = self.station.service, one.capacity, one.servers, one.rules
        returns = bool(loop or one.retried or self.orbit)
        detail = RuledDetail(arrivals, *station, steady.mass, returns)
        exact &= steady.wait is None and not (loop or one.retried)
        exact &= one.rules.patience is None or len(one.rules.speeds) <= one.servers
        exact &= steady.chain.states.sizes[-1] == state_count(one.service, steady.chain.servers)
        whole = Sums(*(count * x for x in sums))._replace(variance=sums.variance)
        return _Solved(whole, wait, detail, count * _reach(steady), bool(exact))

    def _patient_share(self, arrivals: MatrixProcess) -> float:
        """The served jobs' mean wait over that of all, if every visit were a job of its own."""
        one = replace(self.one, retried=0.0, accuracy=COARSE)
        sums = (steady := solve_within(one, arrivals)).sums
        accepted = sums.served + sums.abandoned
        return one.served_wait(steady) * accepted / sums.waiting if sums.waiting > 0 else 1.0

    def _together(self, arrivals: MatrixProcess) -> _Solved:
        by_turns = self.role.routing == "round-robin"
        if self.replicas is None:
            one = self.one
            if one.servers == math.inf and not by_turns:  # so many that none is ever missed
                load = 2 * arrivals.rate * one.service.mean / self.count
                one = replace(one, servers=math.ceil(load + 12 * math.sqrt(load) + 12))
            self.replicas = Replicas(one, self.count, self.role.routing or "")
        if by_turns:
            solved = self._lone(arrivals, 0.0)
            if self.plain.outlets:
                self.replicas.take_turns(arrivals, solved.sums, solved.top)
            return solved
        steady, detail = self.replicas.solve(arrivals)
        detail.service = self.station.service
        top = _reach(steady) + self.count + round(2 * steady.sums.waiting)
        return _Solved(steady.sums, detail.mean_wait, detail, top)

    def _inflow(self, network: LinearisedNetwork, stream: Stream, caution: float) -> Inflow:
        if self.kept is not None and not caution:
            network.rescale(self.kept, stream)
            return self.kept
        most = WIDEST_LEVEL // min(self.one.most, state_count(self.service, self.one.most))
        most = _MOST_GIVEN_PHASES if self.role.routing == "round-robin" else most
        as_given = stream.process is not None and stream.process.phases <= most and not caution
        return network.inflow(self.plain.index, stream, as_given, caution)

    def visit(self, network: LinearisedNetwork, stream: Stream) -> Visit[Stream]:
        self.visits += 1
        for caution in _CAUTIONS:
            inflow = self._inflow(network, stream, caution)
            try:
                visit = self._visit(network, stream, inflow)
            except (ConvergenceError, UnsupportedError):
                if caution == _CAUTIONS[-1] or inflow.process is not None:
                    raise  # otherwise the fit, not the model, may be at fault
            else:
                break
        if self.visits >= FREE_VISITS and stream.process is None:
            self.kept = inflow
        visit.evidence = visit.evidence._replace(unrefined=bool(caution) or self.apart)
        return visit

    def _visit(self, network: LinearisedNetwork, stream: Stream, inflow: Inflow) -> Visit[Stream]:
        plain, arrivals, feedback = self.plain, fitted_process(inflow), inflow.feedback
        loop = plain.repeats + (1 - plain.repeats) * feedback
        if self.role.routing is None:
            solved = self._lone(arrivals, loop)
            sums = solved.sums
        else:  # a job that comes back is balanced anew, so it counts as an arrival
            every = arrivals.with_mean(1 / stream.rate) if feedback else arrivals
            assert isinstance(every, MatrixProcess)
            solved = self._together(every)
            sums = solved.sums._replace(served=solved.sums.served * (1 - feedback))
        refused, abandoned = max(sums.refused, 0.0), max(sums.abandoned, 0.0)
        gone, total = refused + abandoned, refused + abandoned + sums.served
        self.refusing = refused / gone if gone else 1.0
        passed, lost, departures, unserved = self._respond(
            network, inflow, loop, (gone / total, sums.served / total), solved.top
        )
        self.exact = solved.exact and inflow.process is not None and stream.batches is None
        result = self._result(solved, passed, lost, loop)
        patience = self.role.rules.patience
        ageing = loop if patience and not patience.is_exponential else 0.0
        evidence = Evidence(inflow.misfit, max(inflow.loop_gain, ageing), bool(self.notes))
        self.batched = stream.batches is not None
        rough = patience is not None or self.role.routing not in (None, "round-robin")
        regular = max(getattr(stream.process, "scv", arrivals.scv), self.station.service.scv)
        notes = self.notes + (_REGULAR_NOTE,) * (rough and regular < _REGULAR)
        whole = replace(result, arrival_rate=result.arrival_rate * self.count)
        self.result = result
        return Visit(whole, departures, unserved, notes, evidence=evidence)

    def _result(self, solved: _Solved, passed: float, lost: float, loop: float) -> StationResult:
        """Of one member. Jobs that the station sends to itself arrive again."""
        count, sums = self.count, solved.sums
        each = sums.busy / sums.served * (1 if self.role.routing else 1 - loop)
        served = passed / (1 - self.plain.repeats) / count
        refused = lost * self.refusing / (1 - self.returning[0]) / count
        abandoned = lost * (1 - self.refusing) / (1 - self.returning[1]) / count
        own = Sums(refused, served, served * each, sums.waiting / count, sums.variance, abandoned)
        station = self.station
        values = measures_of(
            refused + served + abandoned, own, solved.wait, station.servers, station.capacity
        )
        if isinstance(detail := solved.detail, RuledDetail):
            detail.mean_wait, detail.mean_response = values["mean_wait"], values["mean_response"]
            detail.abandon_probability = values["abandon_probability"]
        return StationResult(**values, detail=detail)

    def _respond(
        self,
        network: LinearisedNetwork,
        inflow: Inflow,
        loop: float,
        shares: tuple[float, float],
        top: int,
    ) -> Outflow:
        """``shares`` of the jobs go unserved, and are served."""
        one, rates = self.one, (inflow.rate * shares[0], inflow.rate * shares[1])
        top = min(top, (one.capacity or top) * self.count)
        servers = int(min(one.servers * self.count, top))
        if not self.plain.outlets or servers > MOST_SERVERS:
            answer = network.respond(inflow, None, 0, loop, *rates, self.service.mean)
            assert answer is not None
            return answer[1:]
        paces = np.array(one.rules.speeds) if one.rules.speeds else None
        queue = PlainQueue(
            self._plain.states(servers), self.replicas.paces if self.replicas else paces
        )
        if self.visits <= _SIZING_VISITS:
            arrivals = fitted_process(inflow)
            if loop:  # the same load, with the service of one visit
                arrivals = arrivals.with_mean(arrivals.mean * (1 - loop))  # type: ignore[assignment]
            self.capacity = queue.capacity_for(arrivals, shares[0], top)
        return queue.respond(network, inflow, self.capacity, loop, rates)


def _reach(steady: Steady) -> int:
    """The number of jobs that is rarely exceeded."""
    tails = np.cumsum(np.abs(steady.mass[::-1]))
    return max(int(np.count_nonzero(tails > 1e-5 * tails[-2])), 1)
