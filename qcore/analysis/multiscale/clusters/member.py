"""One station of a cluster: its weights, the basis that they make orthonormal, and its moves."""

import math

import numpy as np

from qcore._checks import Array
from qcore._kernels.galerkin import orthonormalise, project
from qcore.analysis.multiscale.clusters.basis import SHAPES, Levels, basis_for
from qcore.analysis.multiscale.clusters.moves import Kind
from qcore.analysis.multiscale.clusters.servers import blocks_of, modes_of
from qcore.analysis.multiscale.clusters.weights import Pascal
from qcore.network.station import Station

MOST_LEVELS = 200_000
# Weights reach this many standard deviations beyond their mean, or to any capacity up to the next.
_DEVIATIONS, _SHORT = 28, 200
# The first weights of a station without a capacity have at most this load.
_HEAVIEST_START = 0.98
# In one step the weights widen by at most the first factor, and narrow by at most the second.
_LONGEST_STEP, _NARROWING = 4.0, 2.0
# A distance counts a relative change in unevenness this much, beside one in standard deviations.
_SHAPE = 0.3
# A variance or unevenness this small need not settle to all its digits.
_FAINT = 1e-3
# A factor on a probability is bent from here on, so that it stays positive.
_LEAST_FACTOR = 0.25


class UnsolvedError(Exception):
    """The cluster is beyond this method. The message says why."""


def positive(factor: Array) -> Array:
    """The same if it is not small, and otherwise a curve with the same slope that tends to 0."""
    least = _LEAST_FACTOR
    return np.maximum(factor, least * least / (2 * least - np.minimum(factor, least)))


class Member:
    """Its ``weights`` are for 0 to ``top`` jobs."""

    def __init__(self, station: Station, richness: int) -> None:
        modes = modes_of(station.service)
        assert modes is not None
        self.station, self.modes = station, modes
        self.capacity = station.capacity or math.inf
        self.servers = min(station.servers, self.capacity)
        self.basis = basis_for(self.servers, self.capacity, len(modes.T) - 1, richness)
        self.grades = self.basis.grades
        self.max_rate = self.servers / station.service.mean
        self._guess = np.zeros(2)
        self.jobs = np.zeros(0)

    def start(self, offered: float) -> float:
        """Take the weights of M/M/c/K at this offered rate, and give its loss probability."""
        work = max(offered * self.station.service.mean, 1e-60)
        if self.capacity == math.inf:
            work = min(work, _HEAVIEST_START * self.servers)
        load = work / self.servers
        queue = load / (1 - load) if load < 1 else math.inf
        self._reach(work, math.sqrt(work + queue * queue))
        self._guess[1] = math.log(work)
        self._flatten(1.0)
        return float(self.weights[-1]) if self.top == self.capacity else 0.0

    def widen(self, factor: float) -> None:
        """Weights that are too wide give rough answers, but narrow ones give wild answers."""
        self._reach(self.mean, (math.sqrt(self.variance) + 0.2) * factor)
        self._flatten(factor)
        self._asked = 0.0

    def _flatten(self, factor: float) -> None:
        logs = (self._guess[1] * self.jobs - self.family.deaths) / factor
        weights = np.exp(np.maximum(logs - logs.max(), -500))
        self._weigh(weights / weights.sum())

    def _reach(self, mean: float, deviation: float) -> None:
        top = min(mean + _DEVIATIONS * (deviation + 0.5), self.capacity)
        if not top <= MOST_LEVELS:
            raise UnsolvedError(f"{self.station.name!r} ranges over more than {MOST_LEVELS:,} jobs")
        top = int(self.capacity if self.capacity <= _SHORT else top)
        if top < len(self.jobs):
            return
        self.top, self.jobs = top, np.arange(top + 1.0)
        self.family = Pascal(self.servers, top)
        self.blocks = blocks_of(self.modes, self.basis.server_states, self.servers, top)
        self._levels = np.arange(top + 2.0)
        busy = np.minimum(self._levels, self.servers)
        self._idle = busy[-1] - busy
        self._queue = (
            np.maximum(self._levels - self.servers + 1, 0)
            if self.servers < self.capacity
            else self._levels
        )
        self._room = np.maximum(min(self.capacity, 2.0 * MOST_LEVELS) - self._levels, 0)
        # A function of the servers' phases is a sum over the busy ones.
        sums = [busy ** (sum(s) / 2) * (busy >= sum(s)) for s in self.basis.server_states]
        self._sums = np.array(sums)[self.basis.states]

    def _weigh(self, weights: Array) -> None:
        self.weights, self.mean = weights, float(weights @ self.jobs)
        self.variance = float(weights @ (self.jobs - self.mean) ** 2)

    def describe(self, out: Array) -> None:
        """Make the basis for the present weights, and write a matrix for each ``Kind``."""
        weights, states, size = self.weights, self.basis.states, len(self.grades)
        rank = np.ones(self.top + 2)
        np.cumsum(weights, out=rank[:-1])
        queue = self._queue / (1 + self.variance) ** 0.25
        levels = Levels(
            self._levels, self._levels - self.mean, self._idle, rank - 0.5, queue, self._room
        )
        self.functions = functions = np.empty(self._sums.shape)
        for row, shape in zip(functions, self.basis.shapes, strict=True):
            row[:] = SHAPES[shape](levels)
        functions *= self._sums
        kept = orthonormalise(functions, states, weights)
        silent, finish, start, repeat = self.blocks
        own, departure, back, full, arrival = matrices = np.zeros((len(Kind), size, size))
        levels_in_all, can_fill = self.top + 1, self.top == self.capacity
        project(functions, states, weights, silent, 0, levels_in_all, own)
        project(functions, states, weights, finish, -1, levels_in_all, departure)
        project(functions, states, weights, repeat, 0, levels_in_all, back)
        project(functions, states, weights, start, 1, levels_in_all - can_fill, arrival)
        if can_fill:
            last = functions[:, self.top]
            full += (states[:, None] == states) * ((weights[-1] * last)[:, None] * last)
        own += departure - np.diag((1 - kept) / self.station.service.mean)
        back -= departure
        arrival += full - np.diag(kept)
        own[:, 0] = back[:, 0] = arrival[:, 0] = 0
        out[:, :size, :size] = matrices

    def mass(self, coefficients: Array) -> Array:
        """The distribution of the number of jobs, which may be negative here and there."""
        plain = self.basis.plain
        return self.weights * (coefficients[:plain] @ self.functions[:plain, :-1])

    def is_overloaded(self, mass: Array) -> bool:
        return self.capacity == math.inf and not mass @ self.family.busy < self.servers

    def is_outgrown(self, mass: Array) -> bool:
        """Whether the answer is impossible in the way that comes of weights that are too narrow."""
        return self.is_overloaded(mass) or bool(mass @ self.jobs < -0.25 * self.mean - _FAINT)

    def aim(self, mass: Array) -> tuple[float, float]:
        """Choose the next weights (38), and say how far their mean and their shape will move."""
        mean, now = self.mean, self.family.unevenness(self.weights)
        wanted, unevenness = float(mass @ self.jobs), self.family.unevenness(mass)
        if self.is_outgrown(mass):
            wanted, unevenness = math.inf, now
        most = min(_LONGEST_STEP * (mean + 0.5), (mean + self.capacity) / 2)
        target = min(max(wanted, mean / _LONGEST_STEP), most)
        growth = target / mean
        least = (growth if self.servers == math.inf else min(growth, 1)) / _NARROWING
        most = max(growth, 1) * _LONGEST_STEP
        unevenness = min(max(unevenness, now * least), now * most)
        # The family may not reach what is asked of it, so it is the asking that has to settle.
        now = self._asked or now
        self._aim = target, now, unevenness
        shift = (target - mean) / math.sqrt(self.variance + _FAINT)
        return shift, _SHAPE * (unevenness - now) / (now + _FAINT)

    def follow(self, share: float) -> None:
        """Move the weights by this share of the way to their aim."""
        target, now, unevenness = self._aim
        mean = self.mean + share * (target - self.mean)
        unevenness = now + share * (unevenness - now)
        if 0 < mean < self.capacity and unevenness > 0:
            widening, self._asked = (
                max(mean / self.mean, math.sqrt(unevenness / now), 1),
                unevenness,
            )
            self._reach(mean, math.sqrt(self.variance) * widening)
            self._weigh(self.family.fit(mean, unevenness, self._guess))

    def completions(self, coefficients: Array) -> Array:
        """For n ≥ 1 jobs, the rate of completions over what the weights alone would give."""
        finish, states = self.blocks.finish, self.basis.states
        levels = np.minimum(np.arange(self.top + 1), finish.shape[2] - 1)
        rates = coefficients @ (self.functions[:, :-1] * finish[states, 0][:, levels])
        return rates[1:] / finish[0, 0, levels[1:]]
