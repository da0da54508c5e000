"""One station with a discipline, a patience or speeds."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore._memory import within_memory
from qcore.errors import ConvergenceError, UnsupportedError
from qcore.fit.stand_in import batch_stand_in, stand_in
from qcore.processes import BMAP, MAP, PhaseType, Process
from qcore.processes.markovian import MatrixProcess
from qcore.queues.delays import Delay, MatrixExponentialTime
from qcore.queues.levels import BRISK, FINE, LevelStation, Steady, Sums
from qcore.queues.many_servers import check_order, reduction_note
from qcore.queues.measures import MEASURES
from qcore.queues.offered_wait import ServedResponse
from qcore.queues.result import QueueResult
from qcore.queues.rules import Rules
from qcore.queues.servers import state_count

# The most states of a level with several jobs in service, and with more than so many.
_WIDEST, _WIDEST_OF_MANY, _MANY_SERVERS = 120, 48, 20
# The most states of the servers in a brisk solve.
_BRISK_STATES = 20
# A chain that follows one job has at most about so many entries in its factors.
_TAGGED_ENTRIES, _MOST_TAGGED_ENTRIES = 1.5e6, 6e7
# The jobs of a batch follow each other this much faster than anything else happens.
_WITHIN_BATCH = 1e6


def measures_of(
    rate: float, sums: Sums, wait: float, servers: float, capacity: int | None
) -> dict[str, Any]:
    """The values of ``MEASURES``, and the share that abandons, given the served jobs' wait."""
    refused, served, busy, waiting, variance, abandoned = (max(x, 0.0) for x in sums)
    loss = refused / (refused + served + abandoned)
    quits = abandoned / (served + abandoned)
    throughput = rate * (served / (refused + served + abandoned))
    jobs = min(busy + waiting, capacity or math.inf)
    values = rate, throughput, loss, min(busy / servers, 1.0), jobs, variance, wait
    named = dict(zip(MEASURES, (*values, wait + busy / served), strict=True))
    return named | {"abandon_probability": quits}


def with_mean(time: MatrixExponentialTime, mean: float) -> MatrixExponentialTime:
    if not (mean > 0 and time.positive):
        return time
    return replace(time, generator=time.generator * (time.moment(1) / mean))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RuledResult(QueueResult):
    """The means come from ``steady``, or under LCFS alone from the queue ``in_order``."""

    station: LevelStation
    singly: MatrixProcess
    """The arrivals, with any batches taken job by job."""
    given_service: Process
    steady: Steady | None = None
    in_order: QueueResult | None = None

    @cached_property
    def _steady(self) -> Steady:
        return self.steady or self.station.solve(self.singly)

    @cached_property
    @within_memory
    def residual(self) -> float:
        return self.in_order.residual if self.in_order else self._steady.chain.residual()

    @cached_property
    @within_memory
    def jobs_distribution(self) -> Array:
        if self.in_order:
            return self.in_order.jobs_distribution
        mass = np.maximum(self._steady.mass, 0)
        missing = (self.capacity or 0) + 1 - len(mass)
        return check.frozen(np.pad(mass / mass.sum(), (0, missing if 0 < missing < 10**6 else 0)))

    def gap_moment(self, k: int, *, losses: bool) -> float:
        from qcore.queues.tagged import departure_moment

        if self.in_order:
            return self.in_order.gap_moment(k, losses=losses)
        chain = self._steady.chain
        return chain.gap_moment(k, losses=True) if losses else departure_moment(chain, k)

    @cached_property
    def waiting_time(self) -> Delay:
        if self.station.rules.patience and (wait := self._steady.wait):
            return wait.with_mean(self.mean_wait)
        return with_mean(tagged_time(self.station, self._tagged, False), self.mean_wait)

    @cached_property
    def response_time(self) -> Delay:
        rules, service = self.station.rules, self.given_service
        if rules.patience and (wait := self._steady.wait):
            service = service.with_mean(self.mean_response - self.mean_wait)
            return ServedResponse(wait.with_mean(self.mean_wait), service)
        return with_mean(tagged_time(self.station, self._tagged, True), self.mean_response)

    @cached_property
    def _tagged(self) -> Steady:
        return tagged_steady(self.station, self.singly, self._steady)


def tagged_steady(station: LevelStation, arrivals: MatrixProcess, steady: Steady) -> Steady:
    """The station once more, with as many states as a chain that follows one job can afford."""
    service, follows = station.service, station.serves_all or bool(station.rules.speeds)
    if follows and not service.is_renewal:
        service = PhaseType(service.alpha, service.D0)
    tails = np.cumsum(np.abs(steady.mass[::-1]))
    top = max(int(np.count_nonzero(tails > 1e-13 * tails[-2])), 2)
    top = top if station.serves_all else max(top, int(station.servers) + 1)
    width = arrivals.phases * (service.phases if follows else 1)
    if top * width**2 > _MOST_TAGGED_ENTRIES:
        raise UnsupportedError(
            f"with {station.rules}, the queue ranges over too many jobs ({top:,}) for the "
            "distributions of its times; use simulate"
        )
    most = int(math.sqrt(_TAGGED_ENTRIES / top) / width)
    most = min(
        max(most, service.phases if station.servers == 1 and not follows else 2), station.most
    )
    smaller = replace(station, service=service, most=most, insensitive=False)
    smaller.capacity = min(top, station.capacity or top)
    return solve_within(smaller, arrivals)


def tagged_time(station: LevelStation, steady: Steady, with_service: bool) -> MatrixExponentialTime:
    from qcore.queues.tagged import queued_time, shared_time

    rules, chain = station.rules, steady.chain
    if station.serves_all or chain.capacity == chain.servers:
        return shared_time(chain, station.servers, with_service=with_service)
    giving_up, limited = rules.patience.rate if rules.patience else 0.0, station.capacity
    last_first = rules.discipline == "lcfs"
    return queued_time(
        chain, last_first, giving_up, limited == chain.capacity, with_service=with_service
    )


def solve_within(station: LevelStation, arrivals: MatrixProcess) -> Steady:
    """Far from equilibrium, reduced states can swing wildly; then fewer of them do better."""
    while True:
        reduced = station.most > 1 and (
            station.serves_all or state_count(station.service, int(station.servers)) > station.most
        )
        try:
            steady = station.solve(arrivals)
            if not reduced or (np.abs(steady.mass).sum() < 1.5 and steady.sums.variance > 0):
                return steady
        except (ConvergenceError, UnsupportedError):
            if not reduced or station.insensitive:
                raise
        station.most //= 2
        vars(station).pop("_states", None)


def job_by_job(batches: BMAP, rate: float) -> MatrixProcess:
    """Single jobs at this ``rate`` within a batch, while the phase stands still."""
    m = batches.phases
    check_order(size := (len(batches.D) - 1) * m)
    D0, D1 = np.zeros((2, size, size))
    D0[:m, :m], D1[:m] = batches.D[0], np.hstack(list(batches.D[1:]))
    later = np.arange(m, size)
    D0[later, later], D1[later, later - m] = -rate, rate
    factor = batches.rate / MAP.unchecked(D0, D1).rate
    return MAP.unchecked(D0 * factor, D1 * factor)


def _refuse(arrivals: Process, service: Process, rules: Rules) -> None:
    patience = rules.patience
    if any(each and each.is_slotted for each in (arrivals, service, patience)):
        raise UnsupportedError(f"solve_queue cannot take {rules} in slotted time; use simulate")
    if patience and rules.discipline == "lcfs" and not patience.is_exponential:
        raise UnsupportedError(
            'with discipline "lcfs", solve_queue takes only an exponential patience; use simulate'
        )


def solve_with_rules(
    arrivals: Process,
    service: Process,
    capacity: int | None,
    servers: float,
    rules: Rules,
    solve_in_order: Callable[..., QueueResult],
    *,
    brisk: bool = False,
) -> QueueResult:
    """For checked arguments, and rules that are all in effect. ``brisk`` gives up a few digits."""
    _refuse(arrivals, service, rules)
    given, note = batch_stand_in(arrivals) or stand_in(arrivals)
    notes = [f"arrivals: {note}"] if note else []
    singly: Any = given
    if isinstance(given, BMAP):
        fastest = max(rules.speeds, default=1) * min(servers, 1e3) * service.rate
        singly = job_by_job(given, _WITHIN_BATCH * max(given.rate, fastest))
    law, note = stand_in(service, max_phases=min(max(400 // singly.phases, 8), 30), service=True)
    station = LevelStation(law, capacity, servers, rules, 1, BRISK if brisk else FINE)
    if station.serves_all and not law.is_renewal:
        station.service = law = PhaseType(law.alpha, law.D0)
        notes.append("service: with every job in service, its times are taken as independent")
    many = station.serves_all or servers > _MANY_SERVERS
    widest = _WIDEST_OF_MANY if many else _WIDEST
    station.most = max(min(widest // singly.phases, _BRISK_STATES if brisk else widest), 3)
    if servers == 1 and not station.serves_all:
        station.most = law.phases
        check_order(law.phases * singly.phases)
    # With Poisson arrivals and every job in service, only the service's mean counts.
    symmetric = station.serves_all or capacity == servers
    station.insensitive = symmetric and singly.phases == 1 and law.is_renewal
    if note:
        notes.append(f"service: {'for the laws of times, ' * station.insensitive}{note}")
    if rules.patience and not rules.patience.is_renewal:
        notes.append("patience: its times are taken as independent")
    common: dict[str, Any] = {"capacity": capacity, "servers": servers, "station": station}
    common |= {"singly": singly, "given_service": service, **vars(rules)}
    if rules == Rules("lcfs"):
        plain = solve_in_order(arrivals, service, capacity, servers)
        common |= plain.to_dict() | {"arrivals": plain.arrivals, "service": plain.service}
        return RuledResult(**common, in_order=plain, warnings=plain.warnings)
    steady = solve_within(station, singly)
    chain = steady.chain
    if not station.insensitive and chain.states.sizes[-1] < state_count(law, chain.servers):
        notes.append(
            f"the phases of the jobs in service are approximated by {chain.states.sizes[-1]} states"
            if station.serves_all
            else reduction_note(law, chain.states)
        )
    varies = len(rules.speeds) > servers
    if steady.wait and (varies or (steady.sums.refused > 1e-9 and singly.phases * law.phases > 1)):
        notes.append(
            f"with {'speeds' if varies else 'a capacity'}, the effect of a patience that is not "
            "exponential is approximated"
        )
    wait = station.served_wait(steady)
    if rules.patience and not steady.wait and wait and (varies or rules.discipline == "lcfs"):
        wait = tagged_time(station, tagged_steady(station, singly, steady), False).moment(1)
    values = measures_of(given.rate, steady.sums, wait, servers, capacity)
    return RuledResult(
        **common, **values, arrivals=given, service=law, steady=steady, warnings=tuple(notes)
    )
