"""The refined loss of each station, and its doubt, found when it is first asked for."""

import contextlib
import math
import threading
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcore._kernels.tails import FAILED
from qcore.analysis.tails.loops import Passage
from qcore.analysis.tails.reduction import Effort
from qcore.analysis.tails.shared import SharedSweep
from qcore.analysis.tails.survey import LEAST_DECAY, MOST_DECAY, Survey
from qcore.analysis.tails.sweep import BREAKDOWNS, LADDER, Sweep, Tail, passed_back
from qcore.analysis.tails.whole_chain import loss_of_whole_chain
from qcore.network.station import Station

# A station gets sweeps of its own if it and its feeders are so few; the finest, if fewer still.
_MOST_UPSTREAM, _MOST_FOR_FINEST = 10, 3
# In a large network it gets them only with the latter, a loss below this, and so many stations.
_DEEP_IN_MEDIUM, _MEDIUM_NETWORK = 1e-7, 100
_OWN = Effort(10, 7), Effort(12, 7), Effort(24, 3, 6, 1e-12, 0.6), Effort(32, 2, 10, 1e-14, 0.4)
# The shared sweep gives way to the ordinary solve as its misfit grows to this.
_POOR_MISFIT = 0.5
# Sweeps end when the loss's logarithm changes so little, and the misfit is so small.
_SETTLED, _FAIR_MISFIT = 0.1, 0.1
# The half-width of a loss's logarithm: its least, and its shares of that logarithm itself.
_LEAST_WIDTH, _OWN_DOUBT, _SHARED_DOUBT, _SMOOTH_DOUBT, _SERVERS_DOUBT = 0.1, 0.01, 0.03, 0.02, 0.06
_FOREIGN_DOUBT, _REUNION_DOUBT, _LOOP_DOUBT, _TENTATIVE_DOUBT = 1.0, 0.25, 0.06, 0.12
# From this half-width on, the whole chain is worth its time. Its own allows for cut queues.
_WIDE, _EXACT_WIDTH = math.log(4), 0.05
_FEW_SERVERS, _PLACES_A_SERVER = 4, 5
# Beyond e to this power a few phases hold ever less of what makes a loss.
_DEEP, _DEEP_DOUBT = 40.0, 0.3
# Bursts that the sweeps cannot see may well lose this share of their jobs.
_OF_FAINT = 0.01


class Loss(NamedTuple):
    """The truth should lie within the factor e^width of the value."""

    value: float
    width: float
    tentative: bool = False


class Losses:
    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self.known: dict[int, Loss | None] = {}
        self.lock = threading.Lock()

    def of(self, i: int) -> Loss | None:
        """None where the ordinary solve's loss stands."""
        with self.lock, np.errstate(all="ignore"):
            if i not in self.known:
                self.known[i] = self._blended(i)
        return self.known[i]

    def _blended(self, i: int) -> Loss | None:
        if not (weight := self.survey.weight(i)):
            return None
        loss = self._best(i)
        if not (loss := loss and self._pulled(i, loss, 1 - weight)):
            return None
        # The digits beyond these depend on how many threads BLAS has, and so on a study's workers.
        return loss._replace(value=float(f"{loss.value:.7e}"), width=float(f"{loss.width:.3e}"))

    def _best(self, i: int) -> Loss | None:
        survey, loss = self.survey, None
        most = _MOST_UPSTREAM
        if survey.is_large:
            deep = survey.results[i].loss_probability < _DEEP_IN_MEDIUM
            most = _MOST_FOR_FINEST if deep and len(survey.results) <= _MEDIUM_NETWORK else 0
        if survey.has_sweep(i):
            members = survey.towards(i, most)
            loss = (members and self._on_its_own(members)) or self._shared(i)
        lost = loss.value * survey.results[i].arrival_rate if loss else math.inf
        if lost < _OF_FAINT * survey.faint[i]:
            loss = None
        looped = any(len(survey.groups.get(j, ())) > 1 for j, _ in survey.inlets[i])
        wide = loss and loss.width > _WIDE and loss.value > math.exp(-_DEEP)
        doubtful = not loss or loss.tentative or looped or wide
        if doubtful and (value := loss_of_whole_chain(survey, i, most)):
            return Loss(value, _EXACT_WIDTH)
        # A tentative loss errs about as much as the ordinary one, but for other reasons.
        return loss and self._pulled(i, loss, loss.tentative / 2)

    def _on_its_own(self, members: Mapping[int, Passage]) -> Loss | None:
        """Ever finer sweeps for the last of these, each at the decay that the one before finds."""
        target, tails, seen = [*members][-1], [], {}
        decay = self.survey.decays[target]
        efforts = _OWN if len(members) <= _MOST_FOR_FINEST else _OWN[:2]
        for effort in efforts:
            sweep = Sweep(self.survey, members, self._tilts(members, decay), effort, joint=True)
            with contextlib.suppress(*BREAKDOWNS):
                for i in members:
                    sweep.solve(i, self.survey.capacities[i])
                if _is_sound(tail := sweep.tails[target]):
                    tails.append(tail)
                    seen = sweep.tails
                    decay = min(max(tail.decay, LEAST_DECAY), MOST_DECAY)
            recent = tails[-2:]
            if len(recent) == 2 and _change(*recent) < _SETTLED and recent[1].misfit < _FAIR_MISFIT:
                return self._with_doubt(target, recent[1], _OWN_DOUBT, seen, _change(*recent))
        if not tails:
            return None
        least = min(tail.misfit for tail in tails)
        *others, best = (tail for tail in tails if tail.misfit <= 2 * least + _FAIR_MISFIT)
        change = max((_change(best, tail) for tail in others), default=1.0)
        unsound = len(efforts) - len(tails)
        return self._with_doubt(target, best, _OWN_DOUBT, seen, 2 * change + unsound)

    def _tilts(self, members: Mapping[int, Passage], decay: float) -> dict[int, np.ndarray]:
        graph, own = self.survey.graph, self.survey.decays
        *feeders, target = members
        passed = {target: decay}
        tilts = {target: np.exp([*decay * LADDER, 0.85 * decay])}
        for i in reversed(feeders):
            routes = passed_back(members[i].routes, passed)
            passed[i] = max(routes, LEAST_DECAY)
            # A tilt beyond a station's own decay fills it rather than passing through.
            through = own[i] if graph.overflow[i] else min(passed[i], own[i])
            tilts[i] = np.exp([*through * LADDER, max(0.6 * passed[i], 0.85 * own[i])])
        return tilts

    @cached_property
    def shared(self) -> SharedSweep:
        return SharedSweep(self.survey)

    def _shared(self, i: int) -> Loss | None:
        tail, survey, sweep = self.shared.tail(i), self.survey, self.shared.sweep
        if not tail or not _is_sound(tail) or tail.misfit > _POOR_MISFIT:
            return None
        doubt = _SHARED_DOUBT + _REUNION_DOUBT * self.shared.reunited(i)
        near = {j: sweep.tails[j] for j in (i, *dict(survey.inlets[i])) if j in sweep.tails}
        loss = self._with_doubt(i, tail, doubt, near, 0.0)
        return self._pulled(i, loss, tail.misfit / _POOR_MISFIT)

    def _pulled(self, i: int, loss: Loss, share: float) -> Loss:
        """Moved by this share of the way to the ordinary loss, and widened by as much."""
        gap = share * math.log(self.survey.results[i].loss_probability / loss.value)
        return Loss(loss.value * math.exp(gap), loss.width + abs(gap), loss.tentative)

    def _with_doubt(
        self, i: int, tail: Tail, doubt: float, near: Mapping[int, Tail], change: float
    ) -> Loss:
        own, stations = self.survey.graph.stations[i], [self.survey.graph.stations[j] for j in near]
        doubt += _FOREIGN_DOUBT * self.survey.foreign[i]
        doubt += _SERVERS_DOUBT * any(each.rough for each in near.values())
        doubt += _LOOP_DOUBT * any(len(self.survey.groups[j]) > 1 for j in near)
        tentative = len(self.survey.groups[i]) > 1 or (tail.rough and _is_large_pool(own))
        doubt += _TENTATIVE_DOUBT * tentative
        doubt += _SMOOTH_DOUBT * any(p.scv < 0.2 for each in stations for p in each.processes)
        depth = -math.log(tail.loss)
        width = _LEAST_WIDTH + doubt * depth + change + 2 * tail.misfit + tail.continued
        return Loss(tail.loss, width + _DEEP_DOUBT * max(depth - _DEEP, 0.0), tentative)


def _is_large_pool(station: Station) -> bool:
    """Whether it can fill within a few services, so that one fast server is a poor guide."""
    places = (station.capacity or math.inf) / station.servers
    return station.servers > _FEW_SERVERS or places < _PLACES_A_SERVER


def _change(one: Tail, other: Tail) -> float:
    return abs(math.log(one.loss / other.loss))


def _is_sound(tail: Tail) -> bool:
    return 0 < tail.loss < 0.01 and tail.decay > 0 and tail.misfit < FAILED
