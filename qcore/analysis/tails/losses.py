"""The refined loss of each station, and its doubt, found when it is first asked for."""

import contextlib
import math
import threading
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcore.analysis.tails.reduction import FAILED, Effort
from qcore.analysis.tails.survey import LEAST_DECAY, MOST_DECAY, Survey, has_exact_servers
from qcore.analysis.tails.sweep import LADDER, Sweep, Tail, passed_back

_BREAKDOWNS = (ArithmeticError, np.linalg.LinAlgError)
# A station gets sweeps of its own if so few feed it, in a network with so few stations.
_MOST_UPSTREAM, _MOST_FOR_FINEST, _SMALL_NETWORK = 10, 3, 100
_OWN = Effort(10, 7), Effort(12, 7), Effort(24, 3, 6, 1e-12, 0.6), Effort(32, 2, 10, 1e-14, 0.4)
_SHARED, _IN_LARGE = Effort(12, 7, margin=0.6), Effort(7, 3, 2, margin=0.6)
# Beyond this misfit, the shared sweep is no better than the ordinary solve.
_POOR_MISFIT = 0.3
# Sweeps end when the loss's logarithm changes so little, and the misfit is so small.
_SETTLED, _FAIR_MISFIT = 0.1, 0.1
# The half-width of a loss's logarithm: its least, and its shares of that logarithm itself.
_LEAST_WIDTH, _OWN_DOUBT, _SHARED_DOUBT, _SMOOTH_DOUBT, _SERVERS_DOUBT = 0.1, 0.01, 0.03, 0.02, 0.06
_FOREIGN_DOUBT, _REUNION_DOUBT = 1.0, 0.25
# Beyond e to this power a few phases hold ever less of what makes a loss.
_DEEP, _DEEP_DOUBT = 40.0, 0.3


class Loss(NamedTuple):
    """The truth should lie within the factor e^width of the value."""

    value: float
    width: float


class Losses:
    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self.small = len(survey.results) <= _SMALL_NETWORK
        self.known: dict[int, Loss | None] = {}
        self.swept, self.lock = 0, threading.Lock()

    def of(self, i: int) -> Loss | None:
        """None where the ordinary solve's loss stands."""
        with self.lock, np.errstate(all="ignore"):
            if i not in self.known:
                self.known[i] = self._blended(i)
        return self.known[i]

    def _blended(self, i: int) -> Loss | None:
        if not (weight := self.survey.weight(i)):
            return None
        members = self.survey.upstream(i, _MOST_UPSTREAM) if self.small else None
        if not (loss := (members and self._on_its_own(members)) or self._shared(i)):
            return None
        gap = math.log(self.survey.results[i].loss_probability / loss.value) * (1 - weight)
        return Loss(loss.value * math.exp(gap), loss.width + abs(gap))

    def _on_its_own(self, members: Sequence[int]) -> Loss | None:
        """Ever finer sweeps for the last of these, each at the decay that the one before finds."""
        target, tails = members[-1], []
        decay = self.survey.decays[target]
        efforts = _OWN if len(members) <= _MOST_FOR_FINEST else _OWN[:2]
        for effort in efforts:
            sweep = Sweep(self.survey, self._tilts_towards(members, decay), effort, joint=True)
            with contextlib.suppress(*_BREAKDOWNS):
                for i in members:
                    sweep.solve(i)
                if _is_sound(tail := sweep.tails[target]):
                    tails.append(tail)
                    decay = min(max(tail.decay, LEAST_DECAY), MOST_DECAY)
            recent = tails[-2:]
            if len(recent) == 2 and _change(*recent) < _SETTLED and recent[1].misfit < _FAIR_MISFIT:
                return self._with_doubt(target, recent[1], _OWN_DOUBT, members, _change(*recent))
        if not tails:
            return None
        least = min(tail.misfit for tail in tails)
        *others, best = (tail for tail in tails if tail.misfit <= 2 * least + _FAIR_MISFIT)
        change = max((_change(best, tail) for tail in others), default=1.0)
        unsound = len(efforts) - len(tails)
        return self._with_doubt(target, best, _OWN_DOUBT, members, 2 * change + unsound)

    def _tilts_towards(self, members: Sequence[int], decay: float) -> dict[int, np.ndarray]:
        graph, own = self.survey.graph, self.survey.decays
        passed = {members[-1]: decay}
        tilts = {members[-1]: np.exp([*decay * LADDER, 0.85 * decay])}
        for i in reversed(members[:-1]):
            routes = passed_back(graph.routes[i], passed)
            passed[i] = max(routes, LEAST_DECAY)
            # A tilt beyond a station's own decay fills it rather than passing through.
            through = own[i] if graph.overflow[i] else min(passed[i], own[i])
            tilts[i] = np.exp([*through * LADDER, max(0.6 * passed[i], 0.85 * own[i])])
        return tilts

    @cached_property
    def _sweep(self) -> Sweep:
        survey = self.survey
        tilts = {i: np.exp(survey.decays[i] * LADDER) for i in survey.order}
        return Sweep(survey, tilts, _SHARED if self.small else _IN_LARGE, joint=False)

    @cached_property
    def _lost_track(self) -> set[int]:
        """The stations behind one whose chain broke down."""
        return set()

    def _shared(self, i: int) -> Loss | None:
        """From one sweep for all, in which streams that meet are independent."""
        survey, sweep = self.survey, self._sweep
        for j in survey.order[self.swept : survey.place[i] + 1]:
            try:
                sweep.solve(j)
            except _BREAKDOWNS:
                self._lost_track.update(survey.graph.successors[j])
            self.swept += 1
        if i in self._lost_track or i not in sweep.tails or not _is_sound(sweep.tails[i]):
            return None
        if sweep.tails[i].misfit > _POOR_MISFIT:
            return None
        doubt = _SHARED_DOUBT + _REUNION_DOUBT * self._reunited(i)
        near = [i, *dict(survey.inlets[i])]
        return self._with_doubt(i, sweep.tails[i], doubt, near, 0.0)

    def _reunited(self, i: int, steps: int = 4) -> float:
        """About how much of the station's traffic has come by different paths from one station."""
        survey = self.survey
        shares, squares, front = {i: 1.0}, {i: 1.0}, [(i, 1.0)]
        for _ in range(steps):
            front = [
                (k, share * rate / survey.results[j].arrival_rate)
                for j, share in front
                for k, rate in survey.inlets[j]
                if share * rate > 0.02 * survey.results[j].arrival_rate
            ]
            for k, share in front:
                shares[k], squares[k] = shares.get(k, 0) + share, squares.get(k, 0) + share**2
        return min(2 * max(shares[k] ** 2 - squares[k] for k in shares), 1.0)

    def _with_doubt(
        self, i: int, tail: Tail, doubt: float, near: Sequence[int], change: float
    ) -> Loss:
        stations = [self.survey.graph.stations[j] for j in near]
        doubt += _FOREIGN_DOUBT * self.survey.foreign[i]
        doubt += _SERVERS_DOUBT * (not all(map(has_exact_servers, stations)))
        doubt += _SMOOTH_DOUBT * any(p.scv < 0.2 for each in stations for p in each.processes)
        depth = -math.log(tail.loss)
        width = _LEAST_WIDTH + doubt * depth + change + 2 * tail.misfit + tail.continued
        return Loss(tail.loss, width + _DEEP_DOUBT * max(depth - _DEEP, 0.0))


def _change(one: Tail, other: Tail) -> float:
    return abs(math.log(one.loss / other.loss))


def _is_sound(tail: Tail) -> bool:
    return 0 < tail.loss < 0.01 and tail.decay > 0 and tail.misfit < FAILED
