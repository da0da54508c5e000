"""FiFiQueues (Sadre 2006): two moments a stream, and an exact chain a station."""

from collections.abc import Callable
from functools import partial

from qcore.analysis.moments.fifiqueues.closed import solve_closed
from qcore.analysis.moments.fifiqueues.open import CONTINUOUS_FIT, FiFiQueues, settle
from qcore.analysis.moments.multipliers import with_multipliers
from qcore.network.features import Feature
from qcore.network.graph import Graph
from qcore.network.results import Result


def refusal(graph: Graph) -> str | None:
    if graph.population is None:
        return None
    if len(graph.stations) == 1:
        return "it is closed and has only one station"
    return graph.features.get(Feature.CAPACITIES)


def solve(graph: Graph, *, tol: float = 1e-9, max_iter: int = 200, workers: int = 1) -> Result:
    if graph.population is not None:
        return solve_closed(graph, tol=tol, max_iter=max_iter)

    def run(plain: Graph, method: Callable[..., FiFiQueues]) -> Result:
        made = partial(method, plain)
        return settle(made, CONTINUOUS_FIT, tol=tol, max_iter=max_iter, workers=workers)

    return with_multipliers(graph, FiFiQueues, run)
