"""The default method: streams are described by their burstiness on every time scale."""

from qcore import _checks as check
from qcore.analysis.decomposition.driver import decompose
from qcore.analysis.multiscale.grid import EFFORTS
from qcore.analysis.multiscale.method import Multiscale
from qcore.network.graph import Graph
from qcore.network.results import Result


def solve(
    graph: Graph, *, effort: int = 2, workers: int = 1, tol: float = 1e-4, max_iter: int = 200
) -> Result:
    """``effort``, from 1 to 3, trades time for accuracy; ``workers`` is the number of threads."""
    chosen = EFFORTS[check.count(effort, "effort", most=len(EFFORTS)) - 1]
    return decompose(Multiscale(graph, chosen), tol=tol, max_iter=max_iter, workers=workers)
