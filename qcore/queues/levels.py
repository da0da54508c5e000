"""The steady state of a station whose rates depend on the number of jobs."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcore._checks import Array
from qcore.errors import ConvergenceError, UnsupportedError
from qcore.processes import Exponential
from qcore.processes.markovian import MatrixProcess
from qcore.queues.chain import Chain, solve_chain
from qcore.queues.description import StationChain
from qcore.queues.many_servers import reduced_states
from qcore.queues.offered_wait import OfferedWait, offered_wait
from qcore.queues.patience import Patience
from qcore.queues.rules import Rules
from qcore.queues.servers import ServerStates, exponential_states, server_states, state_count
from qcore.queues.stability import check_load

# The most levels, and the most entries in their blocks together.
MAX_LEVELS = 2_000_000
MAX_ENTRIES = 40_000_000


class Accuracy(NamedTuple):
    unseen: float
    """The chance of the level at which an unlimited queue is cut."""
    fineness: int
    """Of the table of the patience."""
    rates: int
    """How many rates of abandonment are computed, and not interpolated."""
    layers: int
    thin: float
    """This and the layers are those of the offered wait."""
    work: float = 3e7
    """With many states there are fewer layers: this over the cube of their number."""


FINE, COARSE = Accuracy(1e-17, 4, 4000, 1500, 5e-4), Accuracy(1e-8, 1, 40, 16, 0.7)
# For a station of a network: as fine where that is cheap.
BRISK = FINE._replace(work=2e5)


class Sums(NamedTuple):
    """Rates, and mean numbers of jobs."""

    refused: float
    served: float
    busy: float
    waiting: float
    variance: float
    abandoned: float


class Steady(NamedTuple):
    sums: Sums
    mass: Array
    chain: Chain
    wait: OfferedWait | None = None
    """With a patience that is not exponential: the shape of the waits."""


@dataclass(eq=False)
class LevelStation:
    """A station that can be solved for any arrivals. Its servers get at most ``most`` states.

    The share ``loop`` of the served jobs queue again at once, and ``service`` is that of all a
    job's visits. The share ``retried`` of the jobs that give up join the queue again.
    """

    service: MatrixProcess
    capacity: int | None
    servers: float
    rules: Rules
    most: int
    accuracy: Accuracy
    loop: float = 0.0
    retried: float = 0.0
    insensitive: bool = False
    """Whether exponential service may stand for any other."""

    @property
    def serves_all(self) -> bool:
        return self.rules.discipline == "ps" or self.servers == math.inf

    def states(self, servers: int) -> ServerStates:
        if (states := vars(self).get("_states")) is None or states.servers != servers:
            if self.insensitive:
                states = exponential_states(Exponential(mean=self.service.mean), servers)
            elif state_count(self.service, servers) <= self.most:
                states = server_states(self.service, servers)
            else:
                states = reduced_states(self.service, servers, self.most)
            self._states = states
        return states

    @cached_property
    def _ages(self) -> bool:
        """Whether the chance of giving up depends on the time waited."""
        return self.rules.patience is not None and not self.rules.patience.is_exponential

    def _departures(self, count: int) -> Array:
        """The rate of completions with 1 to ``count`` jobs, if the servers were exponential."""
        jobs = np.arange(1.0, count + 1)
        busy = jobs if self.serves_all else np.minimum(jobs, self.servers)
        return busy * self.rules.paces(count, self.servers) * self.service.rate

    def _abandonment(self, count: int, patience: Patience | None) -> Array:
        """The rates with 1 to ``count`` waiting jobs."""
        if self.rules.patience is None or count < 1:
            return np.zeros(0)
        if patience is None:
            return np.arange(1, count + 1) * self.rules.patience.rate * (1 - self.retried)
        return patience.abandonment(count, self.accuracy.rates) * (1 - self.retried)

    def _first_top(self, rate: float, variability: float) -> tuple[int, float]:
        """Where to cut the queue, by a birth-and-death chain; and the pace while jobs wait."""
        c = int(self.servers) if self.servers < math.inf else 0
        count = 2 * max(c, len(self.rules.speeds), 32)
        depth = -1.1 * math.log(self.accuracy.unseen) * variability
        while True:
            count = min(count, self.capacity or count)
            rates = self._departures(count)
            if (law := self.rules.patience) is not None:
                ahead = np.arange(1, count - c + 1)
                if self._ages:  # about as old as it took for those behind to come
                    ahead = ahead * np.minimum(ahead / (rate * law.mean), 1)
                rates[c:] += ahead * law.rate * (1 - self.retried)
            logs = np.cumsum(np.log(rate / rates))
            # The levels at which jobs wait count, however rare they are.
            peak = logs[c:].max() if count > c and logs[c] > logs.max() - 700 else logs.max()
            top = int(np.flatnonzero(logs > peak - depth)[-1]) + 2
            if top <= count or count == self.capacity or count > MAX_LEVELS:
                break
            count *= 4
        weights = np.exp(logs[c:] - logs[c:].max()) if count > c else np.ones(1)
        pace = self.rules.paces(count, self.servers)[-len(weights) :] @ weights / weights.sum()
        return max(top, 2 if self.serves_all else c + 2), float(pace)

    def _chain(self, arrivals: MatrixProcess, top: int, patience: Patience | None) -> Steady:
        while True:
            top = min(top, self.capacity or top)
            servers = top if self.serves_all else int(self.servers)
            width = 1 if self.insensitive else min(self.most, state_count(self.service, servers))
            if top > MAX_LEVELS or top * (width * arrivals.phases) ** 2 > MAX_ENTRIES:
                raise UnsupportedError(
                    f"with {self.rules}, a queue that ranges over {top:,} jobs is too large for "
                    f"{width * arrivals.phases:,} states each; use simulate"
                )
            speeds = self.rules.speeds[:top]
            chain, sums, _ = solve_chain(
                StationChain(
                    arrivals,
                    self.service,
                    top,
                    servers,
                    self.states(servers),
                    self.rules.paces(top, self.servers).tolist() if self.serves_all else speeds,
                    self._abandonment(top - servers, patience).tolist(),
                )
            )
            if top == self.capacity or abs(sums[0]) <= self.accuracy.unseen * arrivals.rate:
                break
            top = 2 * top - (0 if self.serves_all else servers)
        found = Sums(*sums)
        if top != self.capacity:
            # Beyond the cut, the loss at a capacity falls at least as fast as just before it.
            decay = min(abs(chain.mass[-2] / (chain.mass[-3] or 1)), 1.0) if top > 2 else 0.0
            lost = abs(found.refused) * decay ** (self.capacity - top) if self.capacity else 0.0
            found = found._replace(refused=float(lost))
        if self.rules.discipline == "ps":
            waiting = float(chain.mass @ np.maximum(np.arange(top + 1) - self.servers, 0))
            found = found._replace(busy=found.busy - waiting, waiting=waiting)
        return Steady(found, chain.mass, chain)

    def solve(self, arrivals: MatrixProcess) -> Steady:
        rules, rate = self.rules, arrivals.rate
        leaves = rules.patience is not None and self.retried < 1 - 1e-8
        if self.capacity is None and not leaves and self.servers < math.inf:
            check_load(rate * self.service.mean / self.servers / (rules.speeds or (1,))[-1])
        bursts = abs(arrivals.scv) if arrivals.phases > 1 else 1.0
        top, pace = self._first_top(rate, max((min(bursts, 8) + min(self.service.scv, 8)) / 2, 1))
        if self.capacity and self.accuracy is not COARSE and self.capacity <= 20 * top:
            top = self.capacity
        if not self._ages:
            return self._chain(arrivals, top, None)
        assert rules.patience is not None
        c = int(self.servers)
        pace = pace if len(rules.speeds) > c else (rules.speeds or (1.0,))[-1]
        most = c * pace * self.service.rate
        span = 4 * max(top - c, 0) + 300 * (1 + self.service.scv) * math.sqrt(c)
        while True:
            patience = Patience(rules.patience, most, span, self.accuracy.fineness, self.loop)
            steady = self._chain(arrivals, top, patience)
            if 2 * ((top := len(steady.mass) - 1) - c) <= span:
                return self._corrected(arrivals, steady, patience, pace)
            span = 4.0 * (top - c)

    def _corrected(
        self, arrivals: MatrixProcess, steady: Steady, patience: Patience, pace: float
    ) -> Steady:
        """The chain takes the ages of the waiting jobs from their number. The offered wait knows
        them, but takes neither a capacity nor speeds that change while jobs wait. So the chain is
        corrected by the factors by which it errs without those.
        """
        c, sums, accuracy = int(self.servers), steady.sums, self.accuracy
        states, speeds = self.states(c), self.rules.speeds
        if speeds:
            speeds = (*self.rules.paces(c, c)[:-1].tolist(), pace)
            states = at_speeds(states, np.array(speeds))
        servers, rate = states.compiled(), arrivals.rate
        size = servers.states * arrivals.phases
        layers = min(accuracy.layers, max(int(accuracy.work / size**3), 60))
        fills = self.capacity is not None and sums.refused > 1e-9 * sums.abandoned
        places = (self.capacity or 0) - c if fills else None
        wait = offered_wait(arrivals, servers, patience, layers, accuracy.thin, places)
        if self.retried or (arrivals.phases == 1 and self.service.phases == 1):
            return steady._replace(wait=wait)
        plain, free = sums, wait
        if fills or len(self.rules.speeds) > c:
            station = replace(self, capacity=None, rules=replace(self.rules, speeds=speeds))
            try:
                plain = station._chain(arrivals, len(steady.mass) - 1, patience).sums
                free = offered_wait(arrivals, servers, patience, layers, accuracy.thin)
            except (UnsupportedError, ConvergenceError):
                return steady._replace(wait=wait)  # it is far from that station anyway
        weight = sums.abandoned / (sums.abandoned + sums.refused) if fills else 1.0

        def corrected(value: float, chained: float, true: float) -> float:
            if plain is sums:
                return true
            return value * (true / chained) ** weight if chained > 0 else value

        abandoned = corrected(sums.abandoned, plain.abandoned, rate * free.abandoned)
        waiting = corrected(sums.waiting, plain.waiting, rate * free.mean)
        waiting = min(waiting, (self.capacity or math.inf) - c)
        accepted, each = sums.served + sums.abandoned, sums.busy / sums.served
        abandoned = min(max(abandoned, accepted - c / each), accepted - sums.served / 4)
        busy = (accepted - abandoned) * each
        mass, variance = tilted(steady.mass, busy + waiting)
        sums = Sums(sums.refused, accepted - abandoned, busy, waiting, variance, abandoned)
        return Steady(sums, mass, steady.chain, wait)

    def served_wait(self, steady: Steady) -> float:
        """The mean wait of the served jobs, in order of arrival."""
        sums = steady.sums
        if not sums.waiting > 0:
            return 0.0
        everyone = sums.waiting / (sums.served + sums.abandoned / (1 - self.retried))
        if self.rules.patience is None:
            return everyone
        if steady.wait is not None:
            return everyone * steady.wait.moment(1) / steady.wait.mean if steady.wait.mean else 0.0
        served, overall = _waits_in_order(steady.chain, self.rules.patience.rate)
        return everyone * served / overall if overall > 0 and served > 0 else everyone


def _waits_in_order(chain: Chain, giving_up: float) -> tuple[float, float]:
    """The mean wait of the served jobs and of all, if the pace follows the jobs that are ahead."""
    c, states, arriving = chain.servers, chain.states, chain.arrivals.D1.sum(axis=1)
    found = chain.upper_levels.reshape(len(chain.mass) - c, -1, len(arriving)) @ arriving
    accepted = chain.arrivals.rate - found[-1].sum()
    ahead, unit = np.arange(len(found) - 1)[:, None, None], np.eye(found.shape[1])
    paces = np.array([chain.speed(c + 1 + k) for k in range(len(ahead))])[:, None, None]
    stays = np.linalg.inv((ahead + 1) * giving_up * unit - paces * states.silent(c))
    steps = stays @ (paces * states.restart + ahead * giving_up * unit)
    # For each place in the queue: the chance to be served, and the wait on the way there.
    both = np.block([[steps, np.zeros_like(steps)], [stays @ steps, steps]])
    values = np.empty((len(both), 2 * len(unit)))
    value = np.append(np.ones(len(unit)), np.zeros(len(unit)))
    for k, step in enumerate(both):
        value = values[k] = step @ value
    chance, wait = (np.vdot(found[:-1], part) for part in np.hsplit(values, 2))
    if not (gone := found[:-1].sum() - chance) > 1e-6 * found[:-1].sum():
        return 1.0, 1.0
    return wait / (accepted - gone), gone / giving_up / accepted


def at_speeds(states: ServerStates, speeds: Array) -> ServerStates:
    """The servers with a pace for each number of jobs from 1 on, and at least for each server.

    A further level counts as a further server, which changes no state.
    """
    sizes, extra = states.sizes, len(speeds) - states.servers
    square, restart = sizes[-1] ** 2, states.restart.ravel()
    sizes = np.append(sizes, [sizes[-1]] * extra).astype(np.intp)
    silent = np.append(states.packed_silent, np.tile(states.packed_silent[-square:], extra))
    finish = np.append(states.packed_finish, np.tile(restart, extra))
    starts = states.packed_start[:-square], np.tile(np.eye(sizes[-1]).ravel(), extra)
    return ServerStates(
        states.service,
        sizes,
        silent * np.repeat(np.append(1, speeds), sizes**2),
        finish * np.repeat(speeds, sizes[1:] * sizes[:-1]),
        np.concatenate([*starts, restart * speeds[-1]]),
    )


def tilted(mass: Array, mean: float) -> tuple[Array, float]:
    """The nearest distribution with this mean, and its variance."""
    jobs, logs = np.arange(len(mass)) - mean, np.log(np.maximum(mass, 1e-300))
    for _ in range(60):
        mass = np.exp(logs - logs.max())
        mass /= mass.sum()
        excess = float(mass @ jobs)
        variance = max(float(mass @ jobs**2) - excess**2, 0.0)
        if abs(excess) <= 1e-9 * mean or not variance:
            break
        logs = logs - jobs * excess / max(variance, abs(excess) * math.sqrt(variance), abs(excess))
    return mass, variance


def server_stacks(states: ServerStates, count: int, servers: int) -> tuple[Array, Array, Array]:
    """The silent moves, completions and starts of so many of the servers, with 0 to ``count`` − 1
    jobs. States that a level lacks are never entered.
    """
    side = int(states.sizes[: servers + 1].max())
    silent, finish, start = np.zeros((3, count, side, side))
    silent[:] = -states.service.rate * np.eye(side)
    for n in range(min(servers + 1, count)):
        size, later = states.sizes[n], slice(n, None if n == servers else n + 1)
        silent[later, :size, :size] = states.silent(n)
        if n:
            finish[n, :size, : states.sizes[n - 1]] = states.finish(n)
        if n < servers:
            start[n, :size, : states.sizes[n + 1]] = states.start(n)
    start[servers:] = np.eye(side)
    if 0 < servers < count:
        finish[servers + 1 :] = finish[servers] @ start[servers - 1]
    return silent, finish, start
