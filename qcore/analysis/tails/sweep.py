"""The chains of a set of stations, solved upstream first."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels.tails import REFERENCE
from qcore.analysis.tails.laws import ordinary_inflow
from qcore.analysis.tails.loops import Passage
from qcore.analysis.tails.queue import Queue
from qcore.analysis.tails.reduction import Effort, shrunk
from qcore.analysis.tails.streams import Streams, poisson
from qcore.analysis.tails.survey import Survey
from qcore.errors import UnsupportedError

# A chain ends where its tail has fallen by e to this power, and has at most so many levels.
_DEPTH, _MOST_LEVELS = 50.0, 1500
_MOST_SOURCE_PHASES, _MOST_MERGED, _WIDEST_LEVEL = 16, 100, 200
# Of the blocks of all levels, if the servers are counted by phase.
_MOST_ENTRIES = 4_000_000
BREAKDOWNS = (ArithmeticError, np.linalg.LinAlgError, UnsupportedError)
# Streams are kept at these multiples of their receiver's decay; the fourth is the reference.
LADDER = np.array([0.1, 0.4, 0.7, 1.0, 1.3])


class Tail(NamedTuple):
    loss: float
    decay: float
    misfit: float
    continued: float
    """How much of the loss's logarithm comes from continuing a tail that swings below zero."""
    capacity: float
    rough: bool
    """Whether one fast server stood for several, or for one that fails while it rests."""


class Sweep:
    """``passages`` and ``tilts`` have the set's stations; the tilts are a ladder for each.

    If ``joint``, streams with a common past keep common phases; otherwise each has its own.
    ``fitted`` says that some inflow is the ordinary solve's fit, for senders outside the set.
    """

    def __init__(
        self,
        survey: Survey,
        passages: Mapping[int, Passage],
        tilts: Mapping[int, Array],
        effort: Effort,
        *,
        joint: bool,
        decays: Sequence[float] = (),
    ) -> None:
        self.survey, self.passages, self.tilts = survey, passages, tilts
        self.effort, self.joint, self.decays = effort, joint, decays or survey.decays
        self.waiting: dict[int, list[Streams]] = {}
        self.tails: dict[int, Tail] = {}
        self.inflows: dict[int, Streams] = {}
        self.fitted = False
        self.spoilt: set[int] = set()
        self._dropped: dict[int, float] = {}

    def solve(self, i: int, room: float) -> None:
        """Senders without a chain, or whose chain broke down, count as Poisson sources."""
        self.inflows[i] = self._inflow(i)
        overflow, routes = dict(self.survey.graph.overflow[i]), self.passages[i].routes
        onward = dict.fromkeys((*self.inflows[i].marks, *routes, *overflow))
        tilts = {j: self.tilts[j] for j in onward if j != i and j in self.tilts}
        own = self.survey.capacities[i]
        queue, tail = self._chain(i, room if tilts else own)
        for outflow in self._outflows(queue, tilts, routes, overflow):
            for j in outflow.marks:
                self.waiting.setdefault(j, []).append(outflow)
        self.tails[i] = tail

    def tail(self, i: int, room: float) -> Tail:
        """Of a station that has been solved, with this capacity."""
        if self.tails[i].capacity != room:
            self.tails[i] = self._chain(i, room)[1]
        return self.tails[i]

    def _chain(self, i: int, room: float) -> tuple[Queue, Tail]:
        survey, inflow = self.survey, self.inflows[i]
        servers = int(min(survey.servers[i], room, 3 * survey.results[i].mean_jobs + 40))
        levels = int(min(room, servers + _DEPTH / self.decays[i], _MOST_LEVELS))
        if servers > _MOST_LEVELS / 2:
            raise FloatingPointError("the chain would be too long")
        states = min(self.effort.widest, math.isqrt(_MOST_ENTRIES // levels)) // inflow.size
        service = survey.laws.service(i, servers, self.passages[i].leaving, states)
        if inflow.size * service.one.size > _WIDEST_LEVEL:
            raise FloatingPointError("the chain would be too wide")
        queue = Queue(inflow, i, service, levels)
        refused, continued = (queue.found[-1], 0.0) if queue.found[-1] > 0 else queue.continued()
        # A job that is routed straight back finds the place that it left.
        offers = 1 - dict(survey.graph.routes[i]).get(i, 0.0)
        loss = float(offers * refused / queue.found.sum())
        if levels < room:
            loss *= math.exp(-max(queue.decay, 1e-9) * (room - levels))
        return queue, Tail(loss, queue.decay, inflow.misfit, continued, room, service.rough)

    def _outflows(
        self,
        queue: Queue,
        tilts: Mapping[int, Array],
        routes: Mapping[int, float],
        overflow: Mapping[int, float],
    ) -> list[Streams]:
        if self.joint:
            return [queue.outflow(tilts, routes, overflow, self.effort)] if tilts else []
        # A share of a stream is as good as the stream, so the receiver that tilts it most decides.
        felt = {j: routes[j] * (tilts[j][REFERENCE] - 1) for j in tilts if j not in overflow}
        outflows, lead = dict[int, Streams](), -1
        for j in sorted(tilts, key=lambda j: -felt.get(j, 0.0)):
            if j in felt and lead in felt and felt[j] > self.effort.shared * felt[lead]:
                events = outflows[lead].events * (routes[j] / routes[lead])
                outflows[j] = outflows[lead]._replace(events=events, marks=(j,))
            else:
                outflows[j], lead = queue.outflow({j: tilts[j]}, routes, overflow, self.effort), j
        return list(outflows.values())

    def _inflow(self, i: int) -> Streams:
        survey, parts = self.survey, self.waiting.pop(i, [])
        for part in parts:
            for j in set(part.marks) - {i}:
                self.waiting[j] = [other for other in self.waiting[j] if other is not part]
        outside = any(j in survey.passages and j not in self.passages for j, _ in survey.inlets[i])
        if outside and (fit := ordinary_inflow(survey.table[i], i)):
            self.fitted = True
            return self._shrunk(fit, _MOST_SOURCE_PHASES)
        if survey.graph.stations[i].arrivals is not None:
            parts.append(self._shrunk(survey.laws.source(i), _MOST_SOURCE_PHASES))
        if outside:
            self.spoilt.add(i)
        known = self.passages if outside else survey.groups
        steady = sum(rate for j, rate in survey.inlets[i] if j not in known)
        steady += self._dropped.pop(i, 0.0)
        merged, *others = [poisson(steady, i), *parts] if steady or not parts else parts
        for part in others:
            most = _MOST_MERGED // part.size
            merged = self._shrunk(merged, most).merged(part)
        return self._shrunk(merged, self.effort.phases * 3 // 2) if len(parts) > 1 else merged

    def skip(self, i: int) -> None:
        """Go on without a station whose chain broke down."""
        result, (routes, leaving) = self.survey.results[i], self.passages[i]
        flows = [(j, p * leaving * result.throughput) for j, p in routes.items()]
        refused = result.arrival_rate * result.loss_probability
        for j, rate in flows + [(j, p * refused) for j, p in self.survey.graph.overflow[i]]:
            self._dropped[j] = self._dropped.get(j, 0.0) + rate
            self.spoilt.add(j)

    def _shrunk(self, streams: Streams, most: int) -> Streams:
        if streams.size <= most:
            return streams
        tilts = np.array([self.tilts[j] for j in streams.marks]).T.copy()
        return shrunk(streams, tilts, self.effort._replace(phases=most))


def passed_back(links: Mapping[int, float], decays: Mapping[int, float]) -> float:
    """The logarithm of the tilt on a station's departures, from those on its receivers."""
    return math.log1p(sum(share * math.expm1(decays.get(j, 0.0)) for j, share in links.items()))
