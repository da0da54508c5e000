"""Families of small MAPs: a chain of regimes, each of which drives a clock at its own speed."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qcore._checks import Array
from qcore._kernels import dense


@dataclass(frozen=True)
class Family:
    """The ``moves`` link ``regimes``; the clock passes ``stages`` phases between events.

    The parameters are log-rates: one for each move, then each regime's speed. A clock of several
    stages has two more in each regime, for the event that restarts it and for the event that
    leaves it in its last stage, so that it ranges from Erlang to bursty.
    """

    regimes: int
    moves: tuple[tuple[int, int], ...]
    stages: int
    steps: int = 1
    """A regime lasts for this many phases in series: the more, the more regular its length."""
    timed: int = -1
    """The bits of a regime's number whose changes wait for the steps. Other moves keep the step."""

    @property
    def states(self) -> int:
        return self.regimes * self.steps * self.stages

    @cached_property
    def _patterns(self) -> Array:
        """What a unit of each rate adds to D0 and D1."""
        regime, step, stage = np.eye(self.regimes), np.eye(self.steps), np.eye(self.stages)
        onward, out = np.eye(self.steps, k=1), np.outer(step[-1], step[0])
        moves = [
            self.steps * (np.kron(np.diag(regime[i]), onward) + np.kron(link, out))
            if (i ^ j) & self.timed
            else np.kron(link, step)
            for i, j in self.moves
            for link in [np.outer(regime[i], regime[j])]
        ]
        silent = [np.kron(move, stage) for move in moves]
        inside = [np.kron(np.diag(row), step) for row in regime]
        clocks = [stage]
        if self.stages > 1:
            silent += [np.kron(each, np.eye(self.stages, k=1)) for each in inside]
            clocks = [np.outer(stage[-1], stage[0]), np.diag(stage[-1])]
        events = [np.kron(each, clock) for clock in clocks for each in inside]
        patterns = np.zeros((len(silent) + len(events), 2, self.states, self.states))
        for index, pattern in enumerate(silent + events):
            patterns[index, int(index >= len(silent))] = pattern
            patterns[index, 0] -= np.diag(pattern.sum(axis=1))
        return patterns

    def matrices(self, parameters: Array) -> tuple[Array, Array, Array]:
        """D0, D1 and the stationary vector for each row of parameters, scaled to rate 1."""
        D0, D1 = np.tensordot(np.exp(parameters), self._patterns, 1).transpose(1, 0, 2, 3)
        pi = np.array([stationary_of(generator) for generator in D0 + D1])
        rate = np.einsum("bi,bij->b", pi, D1)[:, None, None]
        return np.ascontiguousarray(D0 / rate), np.ascontiguousarray(D1 / rate), pi

    def parameters(self, move_rates: Array, speeds: Array) -> Array:
        """The start with these rates of moves and of events, and a nearly Erlang clock."""
        if self.stages > 1:
            speeds = np.outer([1, 1, 0.1], speeds * self.stages).ravel()
        return np.log(np.concatenate([move_rates, speeds]))


def stationary_of(generator: Array) -> Array:
    pi = dense.stationary(generator)
    return np.full(len(generator), np.nan) if pi is None else pi


Start = tuple[Family, Array]


def switches(stages: int, times: Array, powers: Array, share: float) -> Start:
    """Independent two-way switches whose factors multiply the speed: a multifractal cascade.

    Each is up for about this ``share`` of the time, forgets its position in one of the ``times``,
    and gives the speed a variance of one of the ``powers``. The fit is free to couple them.
    """
    regimes = 1 << len(times)
    ups = np.minimum(share, 0.8 / (1 + powers))
    factors = np.array(
        [1 - np.sqrt(powers * ups / (1 - ups)), 1 + np.sqrt(powers * (1 - ups) / ups)]
    )
    speeds, moves, rates = np.ones(regimes), [], []
    for regime in range(regimes):
        for switch, time in enumerate(times):
            up = regime >> switch & 1
            speeds[regime] *= factors[up, switch]
            moves.append((regime, regime ^ 1 << switch))
            rates.append((1 - ups[switch] if up else ups[switch]) / time)
    family = Family(regimes, tuple(moves), stages)
    return family, family.parameters(np.array(rates), speeds)


def with_steady_switch(cascade: Family, parameters: Array, steps: int) -> Start:
    """The cascade with regular stays for its slowest switch.

    A trace's longest swell has one length, where an exponential stay has a tail of longer ones.
    """
    switch = np.array([i ^ j for i, j in cascade.moves])
    log_rates = parameters[: len(switch)]
    slowest = min(set(switch.tolist()), key=lambda bit: log_rates[switch == bit].mean())
    start = parameters.copy()
    # Longer stays keep the dispersion on long time scales.
    start[: len(switch)][switch == slowest] += math.log((1 + 1 / steps) / 2)
    return replace(cascade, steps=steps, timed=slowest), start


def ring(stages: int, regimes: int, period: float, busy: int, duty: float) -> Start:
    """Regimes in a cycle, for traffic that comes and goes on a schedule.

    The first ``busy`` of them take the share ``duty`` of the period, and most of the events.
    """
    active = np.arange(regimes) < busy
    lengths = np.where(active, duty / busy, (1 - duty) / (regimes - busy))
    speeds = np.where(active, 0.9 / duty, 0.1 / (1 - duty))
    family = Family(regimes, tuple((i, (i + 1) % regimes) for i in range(regimes)), stages)
    return family, family.parameters(1 / (period * lengths), speeds)
