"""The chains of a set of stations, solved upstream first."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qcore._checks import Array
from qcore.analysis.tails.queue import Queue
from qcore.analysis.tails.reduction import Effort, shrunk
from qcore.analysis.tails.streams import Streams, poisson
from qcore.analysis.tails.survey import Survey
from qcore.fit.stand_in import compact_stand_in
from qcore.processes import Process

# A chain ends where its tail has fallen by e to this power, and has at most so many levels.
_DEPTH, _MOST_LEVELS = 50.0, 1500
_MOST_SOURCE_PHASES, _MOST_MERGED, _WIDEST_LEVEL = 16, 100, 200
# The states of the signed law that stands in for a smooth one.
_SMOOTH_STATES = 5
# Streams are kept at these multiples of their receiver's decay; the fourth is the reference.
LADDER = np.array([0.1, 0.4, 0.7, 1.0, 1.3])


class Tail(NamedTuple):
    loss: float
    decay: float
    misfit: float
    continued: float
    """How much of the loss's logarithm comes from continuing a tail that swings below zero."""


class Sweep:
    """``tilts`` has a ladder for each station of the set.

    If ``joint``, streams with a common past keep common phases; otherwise each has its own.
    """

    def __init__(
        self, survey: Survey, tilts: Mapping[int, Array], effort: Effort, *, joint: bool
    ) -> None:
        self.survey, self.tilts, self.effort, self.joint = survey, tilts, effort, joint
        self.waiting: dict[int, list[Streams]] = {}
        self.tails: dict[int, Tail] = {}

    def solve(self, i: int) -> None:
        """Senders that have not been solved count as Poisson sources."""
        survey = self.survey
        station, routes = survey.graph.stations[i], dict(survey.graph.routes[i])
        staying = 1 - routes.pop(i, 0.0)
        service = _streams_of(station.service, i, service=True)
        service = service._replace(events=service.events * staying)
        capacity = station.capacity or math.inf
        servers = min(station.servers, capacity, 3 * survey.results[i].mean_jobs + 40)
        levels = int(min(capacity, servers + _DEPTH / survey.decays[i], _MOST_LEVELS))
        inflow = self._inflow(i)
        if inflow.size * service.size > _WIDEST_LEVEL or servers > _MOST_LEVELS / 2:
            raise FloatingPointError("the chain would be too large")
        queue = Queue(inflow, i, service, servers, levels)
        refused, continued = (queue.found[-1], 0.0) if queue.found[-1] > 0 else queue.continued()
        loss = float(staying * refused / queue.found.sum())
        if levels < capacity:
            loss *= math.exp(-max(queue.decay, 1e-9) * (capacity - levels))
        routes = {j: share / staying for j, share in routes.items()}
        overflow = dict(survey.graph.overflow[i])
        onward = [j for j in (*inflow.marks, *routes, *overflow) if j != i and j in self.tilts]
        groups = [onward] if self.joint and onward else [[j] for j in dict.fromkeys(onward)]
        outflows = [
            queue.outflow({j: self.tilts[j] for j in group}, routes, overflow, self.effort)
            for group in groups
        ]
        for outflow in outflows:
            for j in outflow.marks:
                self.waiting.setdefault(j, []).append(outflow)
        self.tails[i] = Tail(loss, queue.decay, inflow.misfit, continued)

    def _inflow(self, i: int) -> Streams:
        parts = self.waiting.pop(i, [])
        for part in parts:
            for j in set(part.marks) - {i}:
                self.waiting[j] = [other for other in self.waiting[j] if other is not part]
        if (source := self.survey.graph.stations[i].arrivals) is not None:
            parts.append(self._shrunk(_streams_of(source, i), _MOST_SOURCE_PHASES))
        steady = sum(rate for sender, rate in self.survey.inlets[i] if sender not in self.tails)
        merged = poisson(steady, i)
        for part in parts:
            most = _MOST_MERGED // part.size
            merged = self._shrunk(merged, most).merged(part)
        return self._shrunk(merged, self.effort.phases * 3 // 2) if len(parts) > 1 else merged

    def _shrunk(self, streams: Streams, most: int) -> Streams:
        tilts = np.transpose([self.tilts[j] for j in streams.marks])
        return shrunk(streams, tilts, self.effort._replace(phases=most))


def _streams_of(process: Process, mark: int, *, service: bool = False) -> Streams:
    law = compact_stand_in(process, _SMOOTH_STATES, service=service)[0]
    return Streams(law.D0 + law.D1, np.array([law.D1]), (mark,))


def passed_back(links: Sequence[tuple[int, float]], decays: Mapping[int, float]) -> float:
    """The logarithm of the tilt on a station's departures, from those on its receivers."""
    return math.log1p(sum(share * math.expm1(decays.get(j, 0.0)) for j, share in links))
