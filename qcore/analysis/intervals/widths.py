"""From the signs to the widths of each station's flow, loss, jobs and wait."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels.propagation import Solved
from qcore.analysis.intervals.signs import (
    Clues,
    blocking_signs,
    closed_signs,
    moment_signs,
    open_signs,
)
from qcore.analysis.measures.evidence import Evidence, Findings
from qcore.network.graph import Graph
from qcore.network.result_table import ResultTable

SIGNS = {
    "multiscale": open_signs,
    "slotted": open_signs,
    "fifiqueues": moment_signs,
    "closed fifiqueues": closed_signs,
    "marie": closed_signs,
    "blocking": blocking_signs,
}
# The columns of a table of widths. A value x lies between x / e^w and x e^w.
WIDTHS = ("offered", "flow", "loss", "jobs", "wait")
# A flow's width is at least so many times the gap between its estimates.
_GAPS = 2


class Weights(NamedTuple):
    """The fitted coefficients of one method."""

    signs: Mapping[str, float]
    loss: Mapping[str, float]
    """For a loss: the weight of the ``doubt``, and what some signs add to that."""
    flow: float = 0.0
    """For a flow that no source sets: that of a closed network, or of a saturated station."""


class Scales:
    """All that the widths of one result depend on, apart from the weights."""

    def __init__(self, graph: Graph, method: str, results: ResultTable, findings: Findings) -> None:
        self.graph, self.results, count = graph, results, len(results)
        self.coupled = graph.population is not None or method == "blocking"
        saturated, worn = np.zeros((2, count))
        for i in graph.arrays.special.nonzero()[0].tolist():
            station = graph.stations[i]
            saturated[i] = station.saturated
            worn[i] = bool(station.failures and not station.failures.always)
        most = graph.population or math.inf
        self.solved = Solved(graph.arrays, results.values, most, saturated, worn)
        given, self.flow_gap = findings.stations, findings.flow_gap
        evidence = (
            np.asarray(given, float) if len(given) else np.zeros((count, len(Evidence._fields)))
        )
        clues = Clues(graph, results, self.solved, evidence.T)
        self.lost_variance = clues.evidence["lost_variance"]
        signs = SIGNS[method](clues)
        self._table = np.empty((len(signs), count))
        for k, sign in enumerate(signs.values()):
            self._table[k] = sign
        self._names = list(signs)

    @property
    def signs(self) -> dict[str, Array]:
        return dict(zip(self._names, self._table, strict=True))

    def _weighed(self, weights: Mapping[str, float]) -> Array:
        return np.einsum("k,kn->n", [weights.get(name, 0.0) for name in self._names], self._table)

    def doubts(self, weights: Mapping[str, float]) -> Array:
        """For each station, how far off the scale of its queue may be."""
        doubts = self.lost_variance + self._weighed(weights)
        if not self.coupled:
            self.solved.inherit(doubts)
        return doubts

    def widths(self, weights: Weights, doubts: Array) -> Array:
        """A row of ``WIDTHS`` for each station."""
        shared = float(doubts.mean()) if self.coupled else 0.0
        in_loss = weights.loss.get("doubt", 0.0) * (doubts + shared) + self._weighed(weights.loss)
        flow = max(weights.flow * shared, _GAPS * self.flow_gap)
        return self.solved.widths(doubts, in_loss, flow, self.coupled)
