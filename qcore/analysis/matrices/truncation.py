"""Decomposition on truncated departure MAPs, within a budget of states (Sadre 2006, chapter 9)."""

import math
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore.analysis.decomposition.driver import decompose
from qcore.analysis.matrices.streams import (
    FREE_VISITS,
    RENEWAL_PHASES,
    MatrixStreams,
    at_rate,
)
from qcore.fit.decaying import summary
from qcore.network.graph import Graph
from qcore.network.results import Result
from qcore.processes import merge
from qcore.processes.banded import banded_process, sparse_matrices
from qcore.processes.markovian import MatrixProcess
from qcore.queues.departures.levels import Levels, Unrolled
from qcore.queues.departures.truncations import MIN_LOSS_PROBABILITY, keeps_rate, loss_chain
from qcore.queues.result import QueueResult
from qcore.queues.servers import state_count

MAX_BUDGET = 2_000
# Levels that hold less probability than this, all together, are not worth states of their own.
_NEGLIGIBLE = 1e-8
# With room for fewer levels than this, it is better to summarise the arrivals first.
_FEWEST_LEVELS = 4


def solve(
    graph: Graph,
    *,
    max_states: int = 200,
    tol: float = 1e-7,
    max_iter: int = 200,
    workers: int = 1,
) -> Result:
    """Streams are their stations' own chains, clipped and condensed to fit the next station.

    ``max_states`` bounds the states in one level of a station: the phases of its arrivals times
    those of its servers. Time grows with its cube.
    """
    method = _Truncation(graph, check.count(max_states, "max_states", least=8, most=MAX_BUDGET))
    return decompose(method, tol=tol, max_iter=max_iter, workers=workers)


class _Truncation(MatrixStreams):
    name = "truncation"

    def __init__(self, graph: Graph, max_states: int) -> None:
        super().__init__(graph)
        # The most phases that each station's arrivals may have.
        self.room = [
            max(max_states // state_count(service, int(station.servers)), 1)
            for station, service in zip(graph.stations, self.services, strict=True)
        ]
        self.depths: dict[int, int] = {}

    def _within(self, i: int, topic: str, stream: MatrixProcess, phases: int) -> MatrixProcess:
        if stream.phases <= phases:
            return stream
        small = at_rate(summary(at_rate(stream, 1), min(phases, RENEWAL_PHASES)), stream.rate)
        self.notes[i][topic] = (
            f"{stream.phases} phases are over the budget, so a fit with {small.phases} is used"
        )
        return small

    def merge(self, station: int, streams: list[MatrixProcess]) -> MatrixProcess:
        room = self.room[station]
        total, *others = sorted(streams, key=lambda stream: stream.rate)
        for stream in others:
            if total.phases * stream.phases > room:
                total = self._within(station, "merging", total, min(math.isqrt(room), 6))
                stream = self._within(station, "merging", stream, room // total.phases)
            total = merge(total, stream)
        return total

    def streams(
        self, i: int, queue: QueueResult, departures: bool, refused: bool
    ) -> tuple[MatrixProcess | None, MatrixProcess | None]:
        if not (departures or refused):
            return None, None
        for topic in ("departures", "overflow", "arrivals, for the streams it sends on"):
            self.notes[i].pop(topic, None)
        targets = (
            self.graph.routes[i] if departures else (),
            self.graph.overflow[i] if refused else (),
        )
        budgets = [min((self.room[j] for j, _ in links), default=MAX_BUDGET) for links in targets]
        levels = Levels.of(queue)
        arrivals = levels.arrivals
        wanted = levels.highest(levels.servers + _FEWEST_LEVELS - 1)
        fitting = min(budgets) * arrivals.phases // int(levels.sizes(wanted).sum())
        if arrivals.phases > max(fitting, 4):
            # The station's own measures stand; only what it sends on comes from a smaller chain.
            smaller = self._within(
                i, "arrivals, for the streams it sends on", arrivals, max(fitting, 4)
            )
            smaller_queue = self.queue(i, smaller)
            levels = Levels.of(smaller_queue)
            refused = refused and smaller_queue.loss_probability > MIN_LOSS_PROBABILITY
        served = lost = None
        if departures:
            served = self._departures(i, levels, budgets[0])
            served = at_rate(self._within(i, "departures", served, budgets[0]), queue.throughput)
        if refused and levels.capacity:
            lost = _overflow(levels, levels.capacity, budgets[1])
            rate = float((lost.phase_distribution @ sparse_matrices(lost)[1]).sum())
            lost = self._within(i, "overflow", lost, budgets[1]) if keeps_rate(lost, rate) else None
        return served, lost

    def _departures(self, i: int, levels: Levels, budget: int) -> MatrixProcess:
        top = levels.servers + _levels_within(levels, budget) - 1
        if self.visits[i] <= FREE_VISITS:
            self.depths[i] = _depth(levels, top)
        top = levels.highest(max(min(top, self.depths.get(i, top)), levels.servers + 1))
        return _joined(levels, levels.unroll(top + 1), np.arange(top + 1))


def _levels_within(levels: Levels, budget: int) -> int:
    """How many levels with all servers busy fit; if too few, a model is made and then fitted."""
    sizes = levels.sizes(levels.servers)
    count = (budget - int(sizes[:-1].sum())) // int(sizes[-1])
    return count if count >= 2 else 2 * _FEWEST_LEVELS


def _overflow(levels: Levels, capacity: int, budget: int) -> MatrixProcess:
    """The exact stream of refusals or, over the budget, one with its lower levels condensed."""
    c, kept = levels.servers, _levels_within(levels, budget) - 1
    starts = np.r_[: c + 1, max(capacity - kept, c) + 1 : capacity + 1]
    return _joined(levels, loss_chain(levels, capacity), starts)


def _depth(levels: Levels, most: int) -> int:
    """The last level that is not negligible, or ``most``."""
    vectors = levels.vectors(levels.highest(most))
    beyond = np.cumsum([vector.sum() for vector in reversed(vectors)])
    return int(np.count_nonzero(beyond > _NEGLIGIBLE)) - 1


def _joined(levels: Levels, chain: Unrolled, starts: Any) -> MatrixProcess:
    return banded_process(*chain.joined(starts), markovian=levels.markovian)
