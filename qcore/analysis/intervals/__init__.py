"""How far off an analytic result may be. docs/errors.md describes the method."""

import dataclasses
from functools import cached_property

from qcore.analysis.intervals.bounds import Widths, bounds_of
from qcore.network.graph import Graph
from qcore.network.results import Bounds, Measures, Result

_EXACT = ("jackson", "mva")
# Until each method's own signs are calibrated, all stations get these.
_WIDE = Widths(flow=0.02, loss=0.5, jobs=0.15, wait=0.25)
_COVERED = ("exact", "multiscale", "marie", "blocking", "slotted", "fifiqueues")


def with_intervals(graph: Graph, result: Result) -> Result:
    """The result, with an error model that does nothing until it is read."""
    if result.method not in _EXACT + _COVERED:
        return result
    return dataclasses.replace(result, error_model=Intervals(graph, result))


class Intervals:
    warnings = ()

    def __init__(self, graph: Graph, result: Result) -> None:
        self.graph, self.result = graph, result

    @cached_property
    def bounds(self) -> Bounds:
        result = self.result
        if result.method in _EXACT:
            same = Measures(result.stations, result.network)
            return same, same
        exact = result.method == "exact" and not result.warnings
        widths = [Widths() if exact else _WIDE] * len(result.stations)
        return bounds_of(self.graph, result, widths)
