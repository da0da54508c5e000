"""The way from a model with rules to its result."""

from dataclasses import replace

import numpy as np

from qcore.analysis.decomposition.driver import decompose
from qcore.analysis.intervals.replay import trace_lengths
from qcore.analysis.measures.evidence import Evidence, Findings
from qcore.analysis.multiscale.grid import Effort
from qcore.analysis.station_rules.intervals import ReplayedIntervals, RuleIntervals
from qcore.analysis.station_rules.layout import Layout
from qcore.analysis.station_rules.method import RuledMultiscale
from qcore.analysis.station_rules.results import model_result
from qcore.network.graph import Graph
from qcore.network.results import Result


def decomposed(
    graph: Graph, effort: Effort, workers: int = 1, max_iter: int = 200
) -> tuple[RuledMultiscale, Result]:
    """The method after its run, and the result of the layout's nodes."""
    method = RuledMultiscale(Layout(graph), effort)
    return method, decompose(method, tol=effort.tol, max_iter=max_iter, workers=workers)


def solve(graph: Graph, effort: Effort, *, workers: int, max_iter: int) -> Result:
    method, plain = decomposed(graph, effort, workers, max_iter)
    layout, visited = method.layout, {k: x for k, x in method.ruled.items() if x.visits}
    own = {k: solver.result for k, solver in visited.items()}
    excess = {solver.role.members[0]: solver.excess for solver in visited.values()}
    result = model_result(layout, plain, own, method.spills, excess)
    assert isinstance(plain.error_model, Findings)
    evidence = dict(enumerate(map(Evidence._make, np.asarray(plain.error_model.stations).tolist())))
    exact = {i for i, k in layout.node.items() if method.is_exact(k) and not evidence[k].stand_in}
    batched = {k for k, solver in visited.items() if solver.batched}
    own_intervals = RuleIntervals(layout, result, evidence, exact, batched)
    errors = ReplayedIntervals(own_intervals) if trace_lengths(graph) else own_intervals
    return replace(result, error_model=errors)
