"""From the stations' intervals to the network's."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from qcore._checks import Array
from qcore._kernels.balances import exit_rates
from qcore.network.graph import Graph
from qcore.network.result_table import ResultTable, table_of
from qcore.network.results import SHARES, Bounds, Measures, NetworkResult, partwise

# How much of the greatest possible dependence between a job's time and its fate is allowed for.
# Chosen: the calibration's networks show up to 0.3, and overloaded single places somewhat more.
_DEPENDENCE = 0.5


def _fate_width(total: NetworkResult) -> float:
    """For the end-to-end mean, which takes a job's time as independent of its being lost later.

    If a share q of the jobs present will be lost, and times have exponential tails, those jobs
    account for at most q (1 - ln q) of the time.
    """
    finishing = total.mean_response * total.throughput / total.mean_jobs if total.mean_jobs else 1
    if not 0 < finishing < 1 - 1e-12:
        return 0.0
    return math.log1p(-_DEPENDENCE * (1 - finishing) * math.log1p(-finishing) / finishing)


def _network_end(
    graph: Graph, total: NetworkResult, middle: ResultTable, end: ResultTable, sign: int
) -> NetworkResult:
    served = middle.column("throughput")
    if graph.population is not None:
        pace = float(end.column("throughput")[0] / served[0]) if served[0] else 1.0
        return NetworkResult(total.throughput * pace, 0.0, total.mean_jobs, total.mean_response)
    sums = zip(*(exit_rates(graph.arrays, each.values) for each in (end, middle)), strict=True)
    flow, loss, jobs = (moved / value if value else 1.0 for moved, value in sums)
    lost = total.loss_probability
    times, usual = (float(served.dot(each.column("mean_response"))) for each in (end, middle))
    # Where the losses move, so do the paths of the jobs that finish.
    time = sign * math.hypot(math.log(times / usual), math.log(flow) / 2) if usual else 0.0
    return NetworkResult(
        total.throughput * flow,
        min(lost * loss, 1.0),
        total.mean_jobs * jobs,
        total.mean_response * math.exp(time + sign * _fate_width(total)),
    )


def bounds_from_ends(graph: Graph, result: Measures, ends: tuple[Array, Array]) -> Bounds:
    """``ends`` are the stations' lowest and highest values."""
    middle = table_of(result.stations)
    lows, highs = (ResultTable(values, shown=middle.shown) for values in ends)
    low = _network_end(graph, result.network, middle, lows, -1)
    high = _network_end(graph, result.network, middle, highs, 1)
    if graph.population is not None and low.throughput:
        cycle = result.network.mean_response * result.network.throughput
        if low.throughput < high.throughput:
            low = replace(low, mean_response=cycle / high.throughput)
            high = replace(high, mean_response=cycle / low.throughput)
    return Measures(lows.named(graph.names), low), Measures(highs.named(graph.names), high)


def combined(pick: Callable[..., float], first: Measures, *others: Measures) -> Measures:
    """Each measure is what ``pick`` makes of its values in all of these."""

    def one(*parts: Any) -> Any:
        ends = {key: pick(*(getattr(part, key) for part in parts)) for key in parts[0].to_dict()}
        ends.update({key: min(ends[key], 1.0) for key in SHARES.intersection(ends)})
        return replace(parts[0], detail=None, **ends)

    return partwise(one, first, *others)
