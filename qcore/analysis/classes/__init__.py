"""Multiscale for open networks with classes or disciplines; see docs/class-analysis.md."""

from qcore import _checks as check
from qcore.analysis.classes.copies import STATES
from qcore.analysis.classes.method import Flows
from qcore.analysis.classes.one_class import solve_plain, without_class
from qcore.analysis.decomposition.driver import decompose
from qcore.analysis.multiscale.grid import EFFORTS, effort_at
from qcore.network.features import DISCIPLINES, Feature, obstacles
from qcore.network.graph import Graph
from qcore.network.results import Result

FEATURES = DISCIPLINES | {
    *(Feature.CONTINUOUS_TIME, Feature.OPEN, Feature.CAPACITIES, Feature.OVERFLOW),
    *(Feature.SEVERAL_SERVERS, Feature.INFINITE_SERVERS, Feature.BATCHES, Feature.FAILURES),
    *(Feature.CLASSES, Feature.SWITCHING),
}
# Larger networks get the fewest further states, and a coarser tolerance.
_LARGE = 100


def refusal(graph: Graph) -> str | None:
    """Correlated service is taken only where the classes at a station are all alike."""
    if reasons := obstacles(graph, FEATURES):
        return reasons[0]
    stages = graph.stages
    correlated = {
        i for i, law in zip(stages.station, stages.service, strict=True) if not law.is_renewal
    }
    if not correlated or without_class(graph) is not None:
        return None
    for i in sorted(correlated):
        station, members = graph.stations[i], stages.at_station[i]
        where = f"station {station.name!r} has correlated service"
        if station.discipline in ("ps", "preemptive") and graph.can_wait(station):
            return f"{where} and the discipline {station.discipline!r}"
        if any(stages.service[k] is not stages.service[members[0]] for k in members):
            return f"{where} that depends on the class"
        if station.discipline == "priority" and graph.classes and graph.can_wait(station):
            return f"{where} and priorities"
        if any(stages.station[j] == i for k in members for j, _ in stages.routes[k]):
            return f"{where} and routes to itself"
    return None


def solve(
    graph: Graph,
    *,
    effort: int = 2,
    workers: int = 1,
    tol: float | None = None,
    max_iter: int = 200,
) -> Result:
    """The options are those of ``multiscale``, but the stations are solved on one thread.

    ``tol`` is 1e-5 by default, and 1e-3 with over 100 stations.
    """
    if (plain := without_class(graph)) is not None:
        options = {"effort": effort, "workers": workers, "tol": tol, "max_iter": max_iter}
        return solve_plain(graph.classes[0].name, plain, options)
    check.count(workers, "workers", most=check.MAX_WORKERS)
    large = len(graph.stations) > _LARGE
    tol = (1e-3 if large else 1e-5) if tol is None else check.positive(tol, "tol")
    level = check.count(effort, "effort", most=len(EFFORTS))
    chosen, states = effort_at(level, min(tol, 1e-4)), STATES[max(level - 1 - large, 0)]
    return decompose(Flows(graph, chosen, states), tol=tol, max_iter=max_iter)
