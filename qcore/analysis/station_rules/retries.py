"""A station together with its *orbit*: the delay after which the jobs that it lost try again.

The number of jobs in the orbit joins the chain's phase. Functions of it are taken as polynomials,
known by their values at the Gauss nodes of a negative binomial law with its mean and variance.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels.replicas import stationary
from qcore.errors import ConvergenceError, UnsupportedError
from qcore.processes.markovian import MatrixProcess
from qcore.queues.levels import MAX_ENTRIES, LevelStation, Steady, Sums, server_stacks
from qcore.queues.ruled import solve_within
from qcore.queues.stability import check_load

_NODES, _MOST_STEPS = (5, 3, 1), 40
# The most states of a level, but for those of the orbit.
_WIDEST = 16
_UNSEEN, _MOST_NEGATIVE = 1e-6, 0.1
# So many of the jobs at most are taken to return, which keeps the digits of those that do not.
NEARLY_ALL = 1 - 1e-9


class Orbit(NamedTuple):
    refused: float
    abandoned: float
    """The shares of such jobs that come back through it."""
    delay: float


class Retried(NamedTuple):
    """In the ``steady`` sums, the jobs that are refused or abandon are those that do not return."""

    steady: Steady
    wait: float
    offered: float
    """The rate of arrivals, retries included."""
    excess: float
    """The variance of the orbit's number of jobs, less its mean."""


def _nodes(mean: float, variance: float, count: int) -> tuple[Array, Array, Array]:
    """The nodes z, and the matrices that give a polynomial's values at z + 1 and z − 1."""
    excess, n = max(variance / mean - 1, 0), np.arange(count)
    couplings = np.sqrt(n[1:] * (1 + excess) * (mean + (n[1:] - 1) * excess))
    nodes = np.linalg.eigvalsh(np.diag(mean + n * (1 + 2 * excess)) + np.diag(couplings, -1))
    others = ~np.eye(count, dtype=bool)
    gaps = np.where(others, nodes[:, None] - nodes, 1)
    shifts = (np.where(others, (nodes + step)[:, None, None] - nodes, 1) for step in (1, -1))
    more, fewer = ((shift / gaps).prod(axis=2) for shift in shifts)
    return nodes, more, fewer


def _stacked(levels: Array, phases: Any) -> Any:
    """The Kronecker product of each level's matrix with one on the phases."""
    side = levels.shape[1] * len(phases)
    return (levels[:, :, None, :, None] * phases[:, None, :]).reshape(-1, side, side)


class _JointChain:
    def __init__(self, station: LevelStation, arrivals: MatrixProcess, orbit: Orbit) -> None:
        self.station, self.arrivals, self.orbit = station, arrivals, orbit

    def prepare(self, top: int, abandonment: Array) -> None:
        station = self.station
        self.top = top = min(top, station.capacity or top)
        self.servers = servers = int(min(station.servers, top))
        silent, finish, self.start = server_stacks(station.states(servers), top + 1, servers)
        side = silent.shape[1]
        if top * (side * self.arrivals.phases * _NODES[0]) ** 2 > MAX_ENTRIES:
            raise UnsupportedError(f"with its retries, it ranges over too many jobs ({top:,})")
        silent[:, :, 0] -= silent.sum(axis=2) + finish.sum(axis=2)  # no state may be a trap
        self.paces = np.append(1, station.rules.paces(top, servers))
        self.silent, self.finish = (x * self.paces[:, None, None] for x in (silent, finish))
        self.leaving = np.zeros(top + 1)
        if len(abandonment):
            ahead, known = np.arange(1, top - servers + 1), len(abandonment)
            self.leaving[servers + 1 :] = abandonment[np.minimum(ahead, known) - 1]
            self.leaving[servers + 1 :] *= np.maximum(ahead / known, 1)

    def solve(self, mean: float, variance: float, count: int) -> tuple[Array, Array]:
        """The chances by level, servers' state, arrival phase and node; and the nodes."""
        arrivals, orbit = self.arrivals, self.orbit
        nodes, more, fewer = _nodes(mean, variance, count)
        same, phases, unit = np.eye(count), np.eye(arrivals.phases), np.eye(self.start.shape[1])
        both, returns = np.kron(phases, same), nodes[:, None] / orbit.delay
        quitting = np.kron(phases, same + orbit.abandoned * (more - same))
        down = _stacked(self.finish, both) + _stacked(self.leaving[:, None, None] * unit, quitting)
        local = _stacked(self.silent, both) + np.kron(unit, np.kron(arrivals.D0, same))
        up = _stacked(self.start, np.kron(arrivals.D1, same) + np.kron(phases, returns * fewer))
        refusals = np.kron(arrivals.D1, same + orbit.refused * (more - same))
        refusals += np.kron(phases, (1 - orbit.refused) * returns * fewer)
        local[-1] += np.kron(unit, refusals)
        if (pi := stationary(down, local, up)) is None or not np.isfinite(pi).all():
            raise ConvergenceError("its chain with the retries has no steady state")
        return pi.reshape(self.top + 1, len(unit), len(phases), count), nodes

    def settle(
        self, mean: float, abandonment: Array, count: int
    ) -> tuple[Array, Sums, float, float]:
        """The levels' chances, the sums with all refusals and abandonments, and the orbit's mean
        and variance.
        """
        variance, station, rate = 2 * mean, self.station, self.arrivals.rate
        for _ in range(_MOST_STEPS * (10 if count == 1 else 1)):
            pi, nodes = self.solve(mean, variance, count)
            mass, weights = pi.sum(axis=(1, 2, 3)), pi.sum(axis=(0, 1, 2))
            if self.top != station.capacity and abs(mass[-1]) > _UNSEEN:
                self.prepare(2 * self.top - self.servers // 2, abandonment)
                continue
            full = pi[-1].sum(axis=0)
            refused = full.sum(axis=1) @ self.arrivals.D1.sum(axis=1)
            refused = abs(refused + full.sum(axis=0) @ nodes / self.orbit.delay)
            abandoned = max(mass @ self.leaving, 0)
            found = (
                self.orbit.refused * refused + self.orbit.abandoned * abandoned
            ) * self.orbit.delay
            found = max(found, 1e-9)
            spread = max(weights @ nodes**2 - found**2, found)
            moved = abs(found - mean) / math.sqrt(variance) + abs(math.log(spread / variance)) / 3
            mean, variance = min(found, 10 * mean + 1), min(spread, 100 * variance + 1)
            if moved < (0.03 if count > 1 else 1e-4) or found <= 1e-6:
                break
        else:
            raise ConvergenceError("the number of its retries did not settle")
        jobs = np.arange(len(mass))
        busy = np.minimum(jobs, self.servers)
        served = mass @ (busy * self.paces) * station.service.rate
        if np.abs(mass).sum() > 1 + 2 * _MOST_NEGATIVE or not 0 < served < 1.01 * rate:
            raise ConvergenceError("its chain with the retries has negative probabilities")
        sums = refused if station.capacity else 0, served, mass @ busy, mass @ (jobs - busy)
        spread = max(mass @ jobs**2 - (mass @ jobs) ** 2, 0)
        return mass, Sums(*map(float, (*sums, spread, abandoned))), mean, variance


def solve_with_orbit(station: LevelStation, arrivals: MatrixProcess, orbit: Orbit) -> Retried:
    """The rates of abandonment, and the ratio of the served jobs' wait to that of all, are those
    of the station alone with as many arrivals.
    """
    rules = station.rules
    stays = (orbit.abandoned >= NEARLY_ALL or rules.patience is None) and (
        orbit.refused >= NEARLY_ALL or station.capacity is None
    )
    if stays:
        most = station.servers * (rules.speeds or (1,))[-1]
        check_load(arrivals.rate * station.service.mean / most)
    station = replace(station, most=min(station.most, max(_WIDEST // arrivals.phases, 3)))
    chain, offered, mean = _JointChain(station, arrivals, orbit), arrivals.rate, 0.0
    for _ in range(2 if rules.patience else 1):
        alone = solve_within(station, arrivals.with_mean(1 / offered))  # type: ignore[arg-type]
        sums, rates = alone.sums, np.array(alone.chain.abandonment)
        waiting = alone.chain.mass[len(alone.mass) - len(rates) :]
        if (chained := waiting @ rates) > 0 and sums.waiting > 0 and sums.abandoned > 0:
            rates *= (
                sums.abandoned / sums.waiting * (waiting @ np.arange(1, len(rates) + 1)) / chained
            )
        mean = mean or 2 * orbit.delay * (
            orbit.refused * sums.refused + orbit.abandoned * sums.abandoned
        )
        for count in _NODES:
            chain.prepare(len(alone.mass) - 1, rates)
            try:
                mass, joint, mean, variance = chain.settle(max(mean, 1e-9), rates, count)
                break
            except ConvergenceError:
                if count == _NODES[-1]:
                    raise
        offered = arrivals.rate + mean / orbit.delay
    wait = max(joint.waiting, 0) / (joint.served + joint.abandoned / (1 - station.retried))
    if sums.waiting > 0:
        accepted = sums.served + sums.abandoned / (1 - station.retried)
        wait *= station.served_wait(alone) * accepted / sums.waiting
    lost = joint.refused * (1 - orbit.refused), joint.abandoned * (1 - orbit.abandoned)
    steady = Steady(joint._replace(refused=lost[0], abandoned=lost[1]), mass, alone.chain)
    return Retried(steady, wait, offered, variance - mean)
