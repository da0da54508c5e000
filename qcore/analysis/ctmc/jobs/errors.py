"""The intervals of a chain's result: its own, widened for stand-ins or traces as usual."""

import math
from functools import cached_property

from qcore.analysis.intervals import Intervals
from qcore.analysis.intervals.bounds import combined
from qcore.errors import QcoreError
from qcore.network.graph import Graph
from qcore.network.results import Bounds, Result

# As for any chain: a multiple of the change that half the phases make, and a least width.
_CHANGES, _LEAST_WIDTH = 3.0, 0.01


class ChainIntervals(Intervals):
    """``own`` bounds the measures of the model that the chain stands for."""

    def __init__(self, graph: Graph, result: Result, own: Bounds | None) -> None:
        super().__init__(graph, result)
        self.own = own

    @cached_property
    def bounds(self) -> Bounds | None:
        if self.own is None:
            return None
        if self.replay is not None and self._replayed is not None:
            return self.replay.bounds(self._replayed, self.own)
        if self.findings.coarser is None:
            return self.own
        if self.replay is not None:
            return None
        try:
            coarse = self.findings.coarser()
        except QcoreError:
            return None
        return (
            combined(lambda end, *pair: end / _factor(*pair), self.own[0], self.result, coarse),
            combined(lambda end, *pair: end * _factor(*pair), self.own[1], self.result, coarse),
        )


def _factor(value: float, coarser: float) -> float:
    change = abs(math.log(value / coarser)) if value and coarser else 0.0
    return math.exp(min(_CHANGES * change + _LEAST_WIDTH, 100.0))
