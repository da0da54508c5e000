"""The intervals of a chain's result: its own, widened for stand-ins or traces as usual."""

from qcore.analysis.intervals import Intervals
from qcore.network.graph import Graph
from qcore.network.results import Bounds, Result


class ChainIntervals(Intervals):
    """``own`` bounds the measures of the model that the chain stands for."""

    def __init__(self, graph: Graph, result: Result, own: Bounds | None) -> None:
        super().__init__(graph, result)
        self.own = own

    def _own_bounds(self) -> Bounds | None:
        return self.own
