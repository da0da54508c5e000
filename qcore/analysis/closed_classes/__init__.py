"""Closed and mixed networks with classes and no product form; see docs/closed.md."""

from qcore import _checks as check
from qcore.analysis.closed_classes.result import STEPS, TOL, approximate_result, oversize
from qcore.analysis.product_form.chains import Chains
from qcore.analysis.product_form.conditions import breach
from qcore.analysis.product_form.staged import exact_result
from qcore.network.graph import Graph
from qcore.network.results import Result


def refusal(graph: Graph) -> str | None:
    return oversize(graph)


def solve(graph: Graph, *, tol: float = TOL, max_iter: int = STEPS) -> Result:
    """``tol`` and ``max_iter`` bound the relative change and the steps of the fixed point."""
    tol, max_iter = check.positive(tol, "tol"), check.count(max_iter, "max_iter")
    chains, product_form = Chains(graph), breach(graph) is None
    chains.check_load()
    exact = exact_result(chains, "marie") if product_form else None
    return exact or approximate_result(
        chains, "marie", product_form=product_form, tol=tol, max_iter=max_iter
    )
