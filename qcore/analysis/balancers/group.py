"""The measures of replicas behind a balancer that looks at their queues.

They are those of one pool of all their servers, plus what imbalance adds to that pool when service
is exponential, times a factor for the service's variability. That factor is fitted.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.analysis.balancers.fitted import POWERS
from qcore.analysis.balancers.regularity import spared
from qcore.analysis.balancers.spread import Spread, solve_spread
from qcore.errors import UnsupportedError
from qcore.fit.stand_in import stand_in
from qcore.processes import Exponential, Process
from qcore.processes.markovian import MatrixProcess
from qcore.queues.delays import Delay
from qcore.queues.levels import COARSE, LevelStation, Steady, Sums, tilted
from qcore.queues.offered_wait import OfferedWait, ServedResponse, wait_behind
from qcore.queues.patience import Patience
from qcore.queues.ruled import solve_within, tagged_time, with_mean
from qcore.queues.rules import Rules
from qcore.queues.transforms import Transform, transform_of

_NO_WAIT = OfferedWait(1.0, np.arange(2.0), np.zeros(1), np.zeros(1), 0.0, 0.0)


class Parts(NamedTuple):
    """What a group's sums are made of; see ``combined``."""

    pool: Sums
    exponential_pool: Sums
    exponential: Sums
    signs: tuple[float, ...]
    """What the factor's logarithm is linear in."""
    room: float
    """The places in which jobs wait at one replica, as far as their patience lets them."""
    spared: float = 1.0
    """A further factor on the abandonment that imbalance adds."""


def combined(parts: Parts, powers: tuple[tuple[float, ...], ...]) -> tuple[float, float, float]:
    """The group's waiting jobs, and its rates of refusals and of abandonments."""
    pool, plain, spread = parts.pool, parts.exponential_pool, parts.exponential
    waits, losses = (
        math.exp(math.fsum(w * x for w, x in zip(row, parts.signs, strict=True))) for row in powers
    )
    losses **= 1 - 1 / (1 + parts.room)  # without waiting, only the mean service counts

    def value(key: str, factor: float) -> float:
        base, added = max(getattr(pool, key), 0.0), getattr(spread, key) - getattr(plain, key)
        return max(base + factor * added, base / 2)

    abandoned = value("abandoned", losses * parts.spared)
    return value("waiting", waits), value("refused", losses), abandoned


class Replicas:
    """``count`` stations like ``one``, behind the ``rule``."""

    def __init__(self, one: LevelStation, count: int, rule: str) -> None:
        self.one, self.count = one, count
        self.rule = "shortest-queue" if count == 2 else rule
        c, speeds = one.servers, one.rules.speeds
        if speeds:  # those of a pool whose jobs are spread evenly
            lengths = np.arange(max(len(speeds), int(c)) + 1)
            work = np.minimum(lengths, c) * np.append(0, one.rules.paces(len(lengths) - 1, c))
            totals = np.arange(1, count * lengths[-1] + 1)
            paces = count * np.interp(totals / count, lengths, work) / np.minimum(totals, count * c)
            speeds = tuple(paces.tolist())
        capacity = one.capacity and one.capacity * count
        rules = replace(one.rules, speeds=speeds).in_effect(c * count, capacity)
        self.pool = replace(one, capacity=capacity, servers=c * count, rules=rules)
        self._exponential = replace(self.pool, service=Exponential(mean=one.service.mean))
        self._penalties: Array | None = None
        self.paces: Array = np.ones(1)
        """For 1, 2, … jobs: those at which the pool would work as fast as the group does."""

    def take_turns(self, arrivals: MatrixProcess, sums: Sums, top: int) -> None:
        """Set the ``paces`` for a group with these sums that gets its jobs in turn.

        The jobs that wait while other replicas idle grow with the load as in M/M/c.
        """
        servers, totals = self.pool.servers, np.arange(1, top + 1)
        self.paces = self.pool.rules.paces(top, servers)
        if servers == math.inf or not 0 < sums.busy < servers:
            return
        stranded = max(sums.waiting - solve_within(self.pool, arrivals).sums.waiting, 0)
        busy = servers * (1 - np.geomspace(1, 1e-6, 300))
        growth = np.minimum(busy / sums.busy, 1e3) ** min(math.sqrt(2 * self.one.servers + 2), 50)
        jobs = busy + stranded * growth * (servers - sums.busy) / (servers - busy)
        self.paces *= np.interp(totals, jobs, busy) / np.minimum(totals, servers)

    def _spread(self, arrivals: MatrixProcess, top: int) -> tuple[Spread, Sums, Patience | None]:
        one, count, c = self.one, self.count, int(self.one.servers)
        shortest, patience = self.rule == "shortest-queue", None
        more = count * (1 if shortest else 3 + round(math.sqrt(c)))
        while True:
            top = min(top + more, count * (one.capacity or top + more))
            longest = min(top // count + 8, one.capacity or top)
            busy = np.minimum(np.arange(longest + 1), c)
            serving = busy * np.append(0, one.rules.paces(longest, c)) * one.service.rate
            leaving = np.zeros(longest + 1)
            if one.rules.patience is not None:
                patience = Patience(one.rules.patience, serving[-1], 4.0 * longest + 100, 1)
                leaving[c + 1 :] = patience.abandonment(max(longest - c, 0), COARSE.rates)
            limits = count, c, one.capacity, serving + leaving, top, shortest, self._penalties
            if spread := solve_spread(arrivals, *limits):
                break
            more *= 2
        self._penalties, mass = spread.penalties, count * spread.mass
        working = count * spread.lengths[1:] @ serving[: spread.lengths.shape[1]]
        servers = np.minimum(np.arange(1, len(working) + 1), c * count)
        self.paces = working / servers * one.service.mean
        refused = arrivals.rate * spread.found[-1] if longest == one.capacity else 0.0
        waiting = mass @ (np.arange(longest + 1) - busy)
        sums = refused, mass @ serving, mass @ busy, waiting, 0, mass @ leaving
        return spread, Sums(*map(float, sums)), patience

    def solve(self, arrivals: MatrixProcess) -> tuple[Steady, "ReplicaDetail"]:
        """The sums of the whole group, with the chain of its pool; and one replica's laws."""
        one, count, c, rate = self.one, self.count, int(self.one.servers), arrivals.rate
        plain = self._exponential.solve(arrivals)
        pool = plain if one.service.phases == 1 else solve_within(self.pool, arrivals)
        tails = np.cumsum(np.abs(plain.mass[::-1]))
        top = max(int(np.count_nonzero(tails > COARSE.unseen / 10)), 1)
        spread, sums, patience = self._spread(arrivals, top)
        accepted = spread.found[: one.capacity] / spread.found[: one.capacity].sum()
        room, fewer = (one.capacity or math.inf) - c, 1.0
        if patience is not None and sums.abandoned > 0:
            # What the pool loses too is forced by the load, and regular service spares none of it.
            avoidable = max(1 - max(plain.sums.abandoned, 0) / sums.abandoned, 0)
            fewer = spared(patience, accepted[c:], c, one.service.scv) ** math.sqrt(avoidable)
        if patience is not None:
            room = min(room, patience.law.mean * patience.rate)
        variability, queue = math.log((1 + one.service.scv) / 2), sums.waiting / count
        load = min(sums.busy / (c * count), 1.0)
        terms = 1, 1 / count, c**-0.5, queue / (1 + queue), load, math.tanh(variability / 2)
        signs = tuple(variability * x for x in (*terms, 1 / (1 + room)))
        self.parts = Parts(pool.sums, plain.sums, sums, signs, room, fewer)
        waiting, refused, abandoned = combined(self.parts, POWERS[self.rule])
        refused = max(refused, 1e-300) if one.capacity else 0.0
        each, gone = sums.busy / sums.served, refused + abandoned
        served = min(max(rate - gone, sums.served / 2), c * count / each)
        if abs(served + gone - rate) > 1e-12 * rate and gone:
            refused, abandoned = (x * (rate - served) / gone for x in (refused, abandoned))
        waiting = min(waiting, count * ((one.capacity or math.inf) - c))
        mass, variance = tilted(spread.mass, (served * each + waiting) / count)
        whole = Sums(refused, served, served * each, waiting, variance, abandoned)
        wait, offered = waiting / (served + abandoned), None
        if not one.rules.speeds and accepted[c:].sum() < 1e-13:
            offered = _NO_WAIT
        elif patience is not None:
            offered = wait_behind(patience, float(accepted[:c].sum()), accepted[c:])
            wait *= offered.moment(1) / offered.mean if offered.mean else 1
        detail = ReplicaDetail(one, check.frozen(mass), accepted, wait, each, offered)
        return pool._replace(sums=whole), detail


@dataclass(eq=False)
class ReplicaDetail:
    """``found`` is the law of the jobs that an accepted one finds at its replica."""

    station: LevelStation
    jobs_distribution: Array
    found: Array
    mean_wait: float
    mean_service: float
    offered: OfferedWait | None
    service: Process | None = None

    @property
    def departure_scv(self) -> float:
        raise UnsupportedError("the departures of one replica are not analysed; use simulate")

    @cached_property
    def _seen(self) -> Steady:
        """A lone replica's chain, with its levels weighted as arrivals find them."""
        one = self.station
        found = self.found[: max(np.flatnonzero(self.found > 1e-13)[-1] + 1, int(one.servers))]
        found = np.pad(found, (0, max(int(one.servers) - len(found), 0)))
        service = stand_in(self.service or one.service, max_phases=12, service=True)[0]
        lone = replace(one, service=service, capacity=len(found), most=12)
        pace = one.rules.paces(len(found), one.servers).mean()
        steady = solve_within(lone, Exponential(one.servers * pace * service.rate))
        chain, begin = steady.chain, 0
        chain.pi = chain.pi.copy()
        for n, mass in enumerate(chain.mass):
            level = chain.pi[begin : (begin := begin + chain.order(n))]
            level *= found[n] / mass if n < len(found) and mass else 0
        chain.mass = np.append(found, 0)[: len(chain.mass)]
        return steady

    def _time(self, with_service: bool) -> Delay:
        if self.offered is not None:
            wait = self.offered.with_mean(self.mean_wait)
            service = (self.service or self.station.service).with_mean(self.mean_service)
            return ServedResponse(wait, service) if with_service else wait
        time = tagged_time(replace(self.station, rules=Rules()), self._seen, with_service)
        return with_mean(time, self.mean_wait + with_service * self.mean_service)

    @cached_property
    def _wait(self) -> Delay:
        return self._time(False)

    @cached_property
    def _response(self) -> Delay:
        return self._time(True)

    @property
    def wait_probability(self) -> float:
        return min(float(self.found[int(self.station.servers) :].sum()), 1.0)

    def wait_quantile(self, p: float) -> float:
        return float(self._wait.quantile(p))

    def response_quantile(self, p: float) -> float:
        return float(self._response.quantile(p))

    def wait_cdf(self, time: float) -> float:
        return float(self._wait.cdf(time))

    def response_cdf(self, time: float) -> float:
        return float(self._response.cdf(time))

    def response_transform(self) -> tuple[Transform, float]:
        return transform_of(self._response)
