"""Waits by priority: each level's is what it adds to the work of those above it.

This is (12) of docs/class-analysis.md.
"""

import math

import numpy as np

from qcore._checks import Array
from qcore._kernels.flow_streams import positive_waits, wait_offsets
from qcore.analysis.classes import constants
from qcore.analysis.classes.equivalent import Feed, Solution
from qcore.analysis.classes.work import Work
from qcore.analysis.multiscale.batches import ramp

# So little work is none at all.
NEGLIGIBLE = 1e-80


def _waiting_chance(servers: float, load: float) -> float:
    """Erlang's delay formula, at this load of each server."""
    if servers == 1:
        return load
    from scipy.special import gammaincc, gammaln

    erlangs = servers * load
    full = math.exp(servers * math.log(erlangs) - erlangs - gammaln(servers + 1))
    full /= gammaincc(servers + 1, erlangs)
    return float(full / (1 - load * (1 - full)))


class Levels:
    """Takes the levels from the highest down. ``whole`` is the queue of them all."""

    def __init__(
        self, work: Work, whole: Solution, accepted: Array, kept: Array, servers: float
    ) -> None:
        self.work, self.whole, self.accepted, self.kept = work, whole, accepted, kept
        self.servers, self.scale = servers, whole.stretch / servers
        self.served = work.served(accepted)
        self.loads = self.served * work.own[0] * self.scale
        self.rests = work.own[1] / work.own[0] / 2 * self.scale
        self.wait, self.delayed = np.zeros(len(kept)), np.full(len(kept), whole.busy)
        self.starved = 0.0
        # A broken service counts with what is left of it, and not with its whole length.
        self.weighed = np.zeros(len(kept))

    def loaded(self) -> list[int]:
        return np.flatnonzero(np.bincount(self.work.level, self.loads) > NEGLIGIBLE).tolist()

    def jobs_below(self, level: int) -> float:
        """Roughly how many jobs of the lower levels are present."""
        lower = self.work.level > level
        free = max(1 - float(self.loads[~lower].sum()), 1 / self.whole.capacity)
        return float(self.served[lower].sum()) * self.whole.wait / free

    def add(self, level: int, feed: Feed, solved: Solution, starving: float = 0.0) -> None:
        """Given the queue of this level and those above it, on their own.

        ``starving`` rises to 1 as these alone overload the station.
        """
        work, whole, loads = self.work, self.whole, self.loads
        mine, lower = work.level == level, work.level > level
        own, above, below = (float(loads[x].sum()) for x in (mine, work.level < level, lower))
        load = min(above + own, 1 - 1e-9)
        free = max(1 - load, 1 / (whole.capacity - self.servers + 2))
        free_above = max(1 - above, free)
        blocked = broken = 0.0
        if work.preemptive:
            broken = _waiting_chance(self.servers, load) * above / load / free_above
            self.delayed[mine] = solved.busy + (1 - solved.busy) * broken / (1 + broken)
        elif below > 0:
            more = max(whole.busy - solved.busy, 0) if self.servers > 1 else below
            blocked = more * float(loads[lower] @ self.rests[lower]) / below / free
        ahead = self.served * work.levels[level][0] * self.scale
        waiting = (
            (solved.wait + blocked) * float(self.accepted @ work.levels[level][0]) * self.scale
        )
        waiting -= float(ahead @ self.weighed) + broken * float(ahead[mine] @ self.rests[mine])
        shares = ahead[mine] / ahead[mine].sum()
        # A difference says little of a level that brings hardly any work.
        direct = (solved.wait + blocked) / free_above
        trust = ramp(own / above / constants.LEAST_LEVEL_LOAD) if above else 1.0
        trust /= 1 + constants.LOSSY_DIFFERENCE * math.sqrt(whole.loss) * above / own
        trust += self.starved * (1 - trust)
        self.starved = max(self.starved, starving)
        first = max(trust * waiting / float(ahead[mine].sum()) + (1 - trust) * direct, direct / 4)
        offsets = wait_offsets(feed, solved, self.kept, constants)
        offsets = work.by_visit(offsets, self.accepted)[mine]
        waits = positive_waits(first, (offsets - shares @ offsets) / free_above, shares)
        self.wait[mine] = waits + broken * work.own[0, mine] * self.scale
        self.weighed[mine] = waits + broken * self.rests[mine]
