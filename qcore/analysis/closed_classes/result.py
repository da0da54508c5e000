"""The approximate result of a network with closed chains, and the limits of its size."""

from dataclasses import replace

from qcore.analysis.closed_classes.crowds import RoughCrowd
from qcore.analysis.closed_classes.fixed_point import FixedPoint
from qcore.analysis.closed_classes.intervals import Intervals
from qcore.analysis.closed_classes.queues import Queues, ranks
from qcore.analysis.product_form.chains import Chains, most_jobs
from qcore.analysis.product_form.results import chain_result
from qcore.network.graph import Graph
from qcore.network.results import Measures, Result

MAX_SIZE = 3_000_000
MAX_LEVELS = 10_000
TOL, STEPS = 1e-4, 100
_UNSETTLED = "the fixed point did not settle with all its terms, so expect larger errors"


def oversize(graph: Graph) -> str | None:
    """Why the model is too large, if it is."""
    most, chains = most_jobs(graph), len(graph.stages.chains)
    if (queues := len(set(ranks(graph, most)))) * (chains + 1) ** 2 > MAX_SIZE:
        return (
            f"it has {chains:,} closed chains and {queues:,} queues; the limit is {MAX_SIZE:,} for "
            "queues × (chains + 1)²"
        )
    for station, jobs in zip(graph.stations, most, strict=True):
        matters = station.servers < jobs or (station.speeds and jobs < float("inf"))
        if (
            max(min(station.servers, jobs) * bool(matters), min(len(station.speeds), jobs))
            > MAX_LEVELS
        ):
            return f"the rate of station {station.name!r} changes beyond {MAX_LEVELS:,} jobs"
    return None


def approximate_result(
    chains: Chains, method: str, *, product_form: bool, tol: float = TOL, max_iter: int = STEPS
) -> Result:
    queues = Queues(chains)
    point = FixedPoint(queues, product_form=product_form)
    estimate = point.solve(tol, max_iter)
    crowds = {
        station: RoughCrowd.of(estimate, i)
        for i, station in enumerate(queues.stations)
        if estimate.spread.totals[i]
    }
    result = chain_result(
        chains,
        estimate.means,
        crowds,
        method=method,
        exact=False,
        iterations=point.sweeps,
        residual=point.residual,
        warnings=() if point.settled else (_UNSETTLED,),
    )
    values = Measures(result.stations, result.network, result.classes)
    return replace(result, error_model=Intervals(point, estimate, values))
