"""The default method: streams are described by their burstiness on every time scale."""

from typing import Any

from qcore import _checks as check
from qcore.analysis.decomposition.driver import decompose
from qcore.analysis.multiscale.grid import EFFORTS, effort_at
from qcore.analysis.multiscale.method import Multiscale
from qcore.analysis.multiscale.reuse import Latest, Remembering
from qcore.analysis.multiscale.unhindered import without_idle_overflow
from qcore.analysis.resolving import remembered
from qcore.network.features import DISCIPLINES, STAGED, Feature
from qcore.network.graph import Graph
from qcore.network.results import Result

# With fewer stations, none can be spared a visit that is worth the bookkeeping.
_FEW = 3
RULES = STAGED - DISCIPLINES - {Feature.CLASSES, Feature.SWITCHING}


def refusal(graph: Graph) -> str | None:
    if RULES.isdisjoint(graph.features):
        return None
    from qcore.analysis.station_rules import refusals

    return refusals.refusal(graph)


def solve(
    graph: Graph,
    *,
    effort: int = 2,
    workers: int = 1,
    tol: float | None = None,
    max_iter: int = 200,
) -> Result:
    """``effort``, from 1 to 3, trades time for accuracy; ``workers`` is the number of threads.

    ``tol`` is 1e-6 by default, and 1e-4 with over 100 stations.
    """
    if tol is None:
        tol = 1e-6 if len(graph.names) <= 100 else 1e-4
    chosen = effort_at(check.count(effort, "effort", most=len(EFFORTS)), check.positive(tol, "tol"))
    workers = check.count(workers, "workers", most=check.MAX_WORKERS)
    if not RULES.isdisjoint(graph.features):
        from qcore.analysis.station_rules import solving

        return solving.solve(graph, chosen, workers=workers, max_iter=max_iter)
    graph, memory = without_idle_overflow(graph), remembered()
    limits: dict[str, Any] = {"tol": tol, "max_iter": max_iter, "workers": workers}
    if memory is None or len(graph.names) < _FEW:
        return decompose(Multiscale(graph, chosen, workers=workers), **limits)
    latest = memory.part(Latest)
    method = Remembering(graph, chosen, latest.method)
    result = decompose(method, **limits)
    method.let_go()
    latest.method = method
    return result
