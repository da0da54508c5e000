"""From the signs to the widths of each station's flow, loss, jobs and wait."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from qcore.analysis.intervals.losses import load_sensitivity, loss_width, small_loss_width
from qcore.analysis.intervals.signs import (
    blocking_signs,
    closed_signs,
    inlets_of,
    moment_signs,
    open_signs,
)
from qcore.analysis.measures.evidence import Evidence
from qcore.network.graph import Graph
from qcore.network.results import StationResult

SIGNS = {
    "multiscale": open_signs,
    "slotted": open_signs,
    "fifiqueues": moment_signs,
    "closed fifiqueues": closed_signs,
    "marie": closed_signs,
    "blocking": blocking_signs,
}
# The share of a sender's doubt that its receivers inherit.
_INHERITED = 0.4
# Errors of flow go round a loop, which is swept so often.
_LOOP_SWEEPS = 3
_WIDEST = 100.0


class Widths(NamedTuple):
    """Half-widths of logarithms: a value x lies between x / e^w and x e^w."""

    offered: float
    flow: float
    loss: float
    jobs: float
    wait: float


class Weights(NamedTuple):
    """The fitted coefficients of one method."""

    signs: Mapping[str, float]
    loss: Mapping[str, float]
    """For a loss: the weight of the ``doubt``, and what some signs add to that."""
    flow: float = 0.0
    """For a flow that no source sets: that of a closed network, or of a saturated station."""


class Scales:
    """All that the widths of one result depend on, apart from the weights."""

    def __init__(
        self,
        graph: Graph,
        method: str,
        results: Sequence[StationResult],
        evidence: Sequence[Evidence],
    ) -> None:
        self.graph, self.results, self.evidence = graph, results, evidence
        self.coupled = graph.population is not None or method == "blocking"
        self.inlets = inlets_of(graph, results)
        self.signs = SIGNS[method](graph, results, evidence, self.inlets)

    def _weighed(self, sums: list[float], weights: Mapping[str, float]) -> list[float]:
        for name, weight in weights.items():
            if any(values := self.signs.get(name, ())):
                sums = [sum_ + weight * x for sum_, x in zip(sums, values, strict=True)]
        return sums

    def doubts(self, weights: Mapping[str, float]) -> list[float]:
        """For each station, how far off the scale of its queue may be."""
        doubts = self._weighed([each.lost_variance for each in self.evidence], weights)
        if not self.coupled:
            for component in self.graph.components:
                for i in component:
                    for sender, share, _ in self.inlets[i]:
                        doubts[i] += _INHERITED * share * doubts[sender]
        return doubts

    def widths(self, weights: Weights, doubts: Sequence[float]) -> list[Widths]:
        results, weight = self.results, weights.loss.get("doubt", 0.0)
        shared = sum(doubts) / len(doubts) if self.coupled else 0.0
        in_loss = self._weighed([weight * (doubt + shared) for doubt in doubts], weights.loss)
        losses = list(map(loss_width, [x.loss_probability for x in results], in_loss))
        offered, flows, losses = self._flows(weights.flow * shared, losses)
        widths = []
        for i, (station, result) in enumerate(zip(self.graph.stations, results, strict=True)):
            jobs, waiting = result.mean_jobs, result.mean_wait * result.throughput
            wait, loss, in_jobs = doubts[i], losses[i], 0.0
            if waiting > 0:
                # A wait is the more delicate the rarer it is, and cannot outgrow its buffer.
                most = station.capacity or self.graph.population or math.inf
                free = max(1 - waiting / max(most - station.servers, waiting), 0.0)
                wait *= free * (1 + math.log1p(1 / waiting) / 2)
            if jobs > 0 and not station.saturated:
                held = result.blocked_share and result.blocked_share * station.servers
                in_jobs = flows[i] + (waiting * wait + held * doubts[i]) / jobs
            if self.inlets[i] or self.coupled:
                loss += small_loss_width(result.loss_probability)
            each = offered[i], flows[i], loss, in_jobs, wait
            widths.append(Widths(*[x if x < _WIDEST else _WIDEST for x in each]))
        return widths

    def _flows(
        self, unset: float, own_losses: list[float]
    ) -> tuple[list[float], list[float], list[float]]:
        """The widths of what each station is offered, of what it serves, and of its loss.

        ``unset`` is that of a flow which no source sets.
        """
        graph, count = self.graph, len(own_losses)
        if graph.population is not None:
            return [unset] * count, [unset] * count, own_losses
        offered, flows, losses = [0.0] * count, [0.0] * count, own_losses.copy()
        for component in graph.components:
            for i in component * (_LOOP_SWEEPS if len(component) > 1 else 1):
                width = unset if graph.stations[i].saturated else 0.0
                for sender, share, refused in self.inlets[i]:
                    width += share * (
                        offered[sender] + losses[sender] if refused else flows[sender]
                    )
                loss = self.results[i].loss_probability
                losses[i] = own_losses[i] + width * load_sensitivity(loss)
                own = own_losses[i] * loss / (1 - loss) if loss < 1 else 0.0
                # The losses of different stations err more or less independently.
                width = min(width, _WIDEST)
                offered[i], flows[i] = width, math.hypot(width * (1 - loss), own)
        return offered, flows, losses
