"""Decomposition on moments and joint moments (Horváth, Horváth and Telek 2008)."""

import contextlib
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore.analysis.decomposition.driver import decompose
from qcore.analysis.matrices.streams import (
    FREE_VISITS,
    RENEWAL_PHASES,
    MatrixStreams,
    at_rate,
)
from qcore.errors import ModelError, QcoreError, UnsupportedError
from qcore.fit.moment_sets import checked_order
from qcore.fit.realisation import chain_of, moments_and_products
from qcore.fit.reduction import renewal_law, step_down
from qcore.network.graph import Graph
from qcore.network.results import Result
from qcore.processes import MEP, merge
from qcore.processes.markovian import MatrixProcess
from qcore.queues.departures.levels import Levels
from qcore.queues.departures.matched import two_departures
from qcore.queues.departures.truncations import losses
from qcore.queues.result import QueueResult

# A merged stream with more phases than this is reduced, even if no ``merged_order`` asks for it.
_MERGED_PHASES = 64


def solve(
    graph: Graph,
    *,
    order: int = 3,
    merged_order: int | None = None,
    tol: float = 1e-7,
    max_iter: int = 200,
    workers: int = 1,
) -> Result:
    """Departures become processes with ``order`` phases that match their basic moments set.

    Merged streams are reduced to ``merged_order``; by default only large ones are.
    """
    merged_order = None if merged_order is None else checked_order(merged_order)
    method = _JointMoments(graph, checked_order(order), merged_order)
    return decompose(method, tol=tol, max_iter=max_iter, workers=workers)


class _JointMoments(MatrixStreams):
    name = "joint-moments"

    def __init__(self, graph: Graph, order: int, merged_order: int | None) -> None:
        super().__init__(graph)
        self.order, self.merged_order = order, merged_order
        self.ceilings: dict[tuple[int, str], int] = {}
        self.distrusted: set[int] = set()

    def _matched(
        self, i: int, topic: str, chain: tuple[Array, Any, Any], rate: float, order: int
    ) -> MatrixProcess:
        # At rate 1, high moments stay within the range of a float.
        alpha, D0, D1 = chain[0], chain[1] / rate, chain[2] / rate
        while True:
            try:
                moments, products = moments_and_products(alpha, D0, D1, order)
                ceiling = self.ceilings.get((i, topic), order)
                fit = step_down(products, moments, highest=ceiling, renewal_phases=RENEWAL_PHASES)
                break
            except ModelError:  # signed arrivals can make a high moment or the variance negative
                if (order := order - 1) < 2:
                    self.notes[i][topic] = "no law has its moments, so it is taken to be Poisson"
                    return self.poisson(rate)
        if self.visits[i] > FREE_VISITS:
            self.ceilings[i, topic] = fit.process.phases if isinstance(fit.process, MEP) else 1
        self.notes[i][topic] = "; ".join(fit.warnings)
        return at_rate(fit.process, rate)

    def merge(self, station: int, streams: list[MatrixProcess]) -> MatrixProcess:
        order = self.merged_order or max(self.order, 5)

        def within(stream: MatrixProcess, phases: int, topic: str) -> MatrixProcess:
            if stream.phases <= max(phases, order):
                return stream
            return self._matched(station, topic, chain_of(stream), stream.rate, order)

        total, *others = streams
        for number, stream in enumerate(others, 2):
            if total.phases * stream.phases > 4 * _MERGED_PHASES:
                total = within(total, order, f"merging {number - 1} streams")
                stream = within(stream, _MERGED_PHASES, f"stream {number}")
            total = merge(total, stream)
        return within(total, self.merged_order or _MERGED_PHASES, "merged arrivals")

    def queue(self, i: int, stream: MatrixProcess) -> QueueResult:
        """A stream that only has the right moments can give a queue negative probabilities."""
        if not isinstance(stream, MEP) or stream is self.graph.stations[i].arrivals:
            return super().queue(i, stream)
        if i not in self.distrusted:
            try:
                queue = super().queue(i, stream)
                if _plausible(queue):
                    self.notes[i].pop("signed arrivals", None)
                    return queue
            except QcoreError:
                pass
        if self.visits[i] > FREE_VISITS:
            self.distrusted.add(i)
        self.notes[i]["signed arrivals"] = (
            "the matched process gives negative probabilities, so a renewal process is used"
        )
        shape = at_rate(stream, 1)
        moments = np.array([shape.moment(k) for k in (1, 2, 3)])
        # Where no law has those moments, only the rate can be trusted.
        law = renewal_law(moments if moments[1] >= 1 else moments[:1], RENEWAL_PHASES)
        return super().queue(i, at_rate(law, stream.rate))

    def streams(
        self, i: int, queue: QueueResult, departures: bool, refused: bool
    ) -> tuple[MatrixProcess | None, MatrixProcess | None]:
        served = lost = None
        if departures:
            parts = two_departures(Levels.of(queue))
            served = self._matched(i, "departures", parts, queue.throughput, self.order)
        if refused:
            with contextlib.suppress(UnsupportedError):
                exact = losses(queue)
                lost = self._matched(i, "overflow", chain_of(exact), exact.rate, self.order)
        return served, lost


def _plausible(queue: QueueResult) -> bool:
    mass = queue.chain.mass
    if min(queue.to_dict().values()) < 0 or queue.loss_probability > 1:
        return False
    # A negative rate of refusals is reported as no loss; so is one that underflows, which is fine.
    if queue.capacity is not None and queue.loss_probability == 0 and mass[-1] > 1e-200:
        return False
    return bool(mass.min() > -1e-9 and queue.mean_jobs >= queue.utilization)
