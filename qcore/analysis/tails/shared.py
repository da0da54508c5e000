"""One sweep for all the stations of a network, in which streams that meet are independent."""

import math
from collections import deque

import numpy as np

from qcore.analysis.tails.reduction import Effort
from qcore.analysis.tails.survey import LEAST_DECAY, MOST_DECAY, Survey
from qcore.analysis.tails.sweep import BREAKDOWNS, LADDER, Sweep, Tail

_IN_SMALL = Effort(12, 7, margin=0.6)
_IN_LARGE = Effort(4, 2, 2, margin=0.8, close=0.03, shared=0.3, widest=60, thorough=False)
# In a large network, a station that loses less than this passes its stream on as if its buffer
# ended where its tail has fallen by e to that power.
_LOSSLESS, _DEPTH = 1e-7, 22.0
# The decays there are whole powers of this.
_GRID = 1.25
# Paths are followed back so many stations, while they carry this share of the traffic.
_LONGEST_PARTING, _LEAST_PART = 4, 0.02


class SharedSweep:
    """It goes on as far as it is asked to.

    In a large network it takes only the stations with small losses and their senders, and is made
    not to depend on ample capacities. So a search for those capacities needs it only once.
    """

    def __init__(self, survey: Survey) -> None:
        self.survey, passages, decays = survey, survey.passages, survey.decays
        self.rooms = list(survey.capacities)
        if survey.is_large:
            small = [i for i in passages if survey.is_small(i) and survey.has_sweep(i)]
            senders = (j for i in small for j, _ in survey.inlets[i])
            needed = {k for j in (*small, *senders) for k in survey.groups.get(j, ())}
            passages = {i: each for i, each in passages.items() if i in needed}
            decays = [_steady_decay(survey, i) for i in range(len(decays))]
            for i in passages:
                if survey.results[i].loss_probability < _LOSSLESS:
                    self.rooms[i] = survey.servers[i] + _DEPTH // decays[i] + 1
        tilts = dict(
            zip(passages, np.exp(np.outer([decays[i] for i in passages], LADDER)), strict=True)
        )
        effort = _IN_LARGE if survey.is_large else _IN_SMALL
        self.sweep = Sweep(survey, passages, tilts, effort, joint=False, decays=decays)
        self.pending = deque(passages)
        self._reunited: dict[int, float] = {}

    def _inputs(self) -> list[tuple[float, ...]]:
        rates, decays = [x.arrival_rate for x in self.survey.results], self.sweep.decays
        return [(i, self.rooms[i], decays[i], rates[i]) for i in self.sweep.passages]

    def take_over(self, earlier: "SharedSweep") -> None:
        """Go on with that sweep, of this network with other capacities, if it is the same."""
        ours, theirs = self._inputs(), earlier._inputs()
        if earlier.sweep.fitted or len(ours) != len(theirs):
            return
        if np.allclose(ours, theirs, rtol=_LOSSLESS * 10, atol=0):
            self.sweep, self.pending = earlier.sweep, earlier.pending
            self._reunited = earlier._reunited

    def tail(self, i: int) -> Tail | None:
        """None if the sweep cannot tell. Only the last station of a loop sees all of it."""
        place, sweep = self.survey.place, self.sweep
        if i not in sweep.passages or self.survey.groups[i][-1] != i:
            return None
        while self.pending and place[first := self.pending[0]] <= place[i]:
            try:
                sweep.solve(first, self.rooms[first])
            except BREAKDOWNS:
                sweep.skip(first)
            self.pending.popleft()
        if i in sweep.spoilt or i not in sweep.tails:
            return None
        try:
            return sweep.tail(i, self.survey.capacities[i])
        except BREAKDOWNS:
            return None

    def reunited(self, i: int) -> float:
        """About how much of the station's traffic has come by different paths from one station."""
        if i in self._reunited:
            return self._reunited[i]
        results, inlets = self.survey.results, self.survey.inlets
        shares, squares, front = {i: 1.0}, {i: 1.0}, [(i, 1.0)]
        for _ in range(_LONGEST_PARTING):
            front = [
                (k, part)
                for j, share in front
                for k, rate in inlets[j]
                if rate and (part := share * rate / results[j].arrival_rate) > _LEAST_PART
            ]
            for k, share in front:
                shares[k], squares[k] = shares.get(k, 0) + share, squares.get(k, 0) + share**2
        self._reunited[i] = min(2 * max(shares[k] ** 2 - squares[k] for k in shares), 1.0)
        return self._reunited[i]


def _steady_decay(survey: Survey, i: int) -> float:
    """That of a geometric queue with the station's first two moments, rounded."""
    x = survey.results[i]
    decay, queued = survey.decays[i], x.mean_jobs - x.utilization
    if survey.servers[i] > 1:
        decay = 2 * math.asinh(0.5 / (math.sqrt(x.var_jobs) + 1e-9))
    elif x.loss_probability < 1e-3 and queued > 0:
        pairs = x.var_jobs + x.mean_jobs**2 - x.mean_jobs - 2 * queued
        decay = math.log1p(2 * queued / pairs) if pairs > 0 else MOST_DECAY
    return _GRID ** round(math.log(min(max(decay, LEAST_DECAY), MOST_DECAY), _GRID))
