"""A multiplier in the two-moment methods: it scales a stream's rate and its SCV (Whitt 1983)."""

from collections.abc import Callable
from typing import Any

from qcore.analysis.decomposition.base import Visit
from qcore.analysis.moments.streams import Moments
from qcore.network.features import Feature
from qcore.network.graph import Graph
from qcore.network.results import Result


def with_multipliers(graph: Graph, method: Any, run: Callable[[Graph, Any], Result]) -> Result:
    """``run`` solves a plain network by a class like ``method``, which is a ``TwoMomentMethod``."""
    if Feature.MULTIPLIER not in graph.features:
        return run(graph, method)
    from qcore.analysis.station_rules.layout import Junction, Layout
    from qcore.analysis.station_rules.results import model_result, passing

    layout = Layout(graph)

    class Multiplying(method):
        def serve(self, station: int, stream: Moments) -> Visit[Moments]:
            if not isinstance(junction := layout.roles.get(station), Junction):
                return super().serve(station, stream)
            return Visit(passing(stream[0]), tuple(junction.multiplier * x for x in stream))

    return model_result(layout, run(layout.plain, Multiplying))
