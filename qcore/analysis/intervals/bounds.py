"""From the widths of each station's main measures to intervals for all, and for the network."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from qcore.analysis.intervals.widths import Widths
from qcore.network.graph import Graph
from qcore.network.results import SHARES, Bounds, Measures, NetworkResult, StationResult, partwise
from qcore.network.station import Station

# How much of the greatest possible dependence between a job's time and its fate is allowed for.
# Chosen: the calibration's networks show up to 0.3, and overloaded single places somewhat more.
_DEPENDENCE = 0.5


def _ends(
    station: Station, most: float, x: StationResult, widths: Widths
) -> tuple[StationResult, StationResult]:
    """``most`` is the most jobs that the station can hold."""
    if not any(widths):
        return x, x
    offered, flow, loss, jobs, wait = map(math.exp, widths)
    spread = jobs * wait
    # The part of the response time that is in doubt: the wait, and the time spent blocked.
    delay = x.mean_wait
    if x.blocked_share:
        delay += x.blocked_share * station.servers / x.throughput
    down = flow if station.failures and not station.failures.always else 1.0
    rise = min(flow, 1 / x.utilization) if x.utilization else flow
    low = StationResult(
        x.arrival_rate / offered,
        x.throughput / flow,
        x.loss_probability / loss,
        x.utilization / flow,
        x.mean_jobs / jobs,
        x.var_jobs / spread,
        x.mean_wait / wait,
        x.mean_response - delay * (1 - 1 / wait),
        None,
        x.blocked_share / spread,
        x.down_share / down,
        x.optional_measures,
    )
    high = StationResult(
        x.arrival_rate * offered,
        max(min(x.throughput * rise, x.arrival_rate * offered), x.throughput),
        min(x.loss_probability * loss, 1.0),
        min(x.utilization * flow, 1.0),
        max(min(x.mean_jobs * jobs, most), x.mean_jobs),
        x.var_jobs * spread,
        x.mean_wait * wait,
        x.mean_response + delay * (wait - 1),
        None,
        min(x.blocked_share * spread, 1.0),
        min(x.down_share * down, 1.0),
        x.optional_measures,
    )
    return low, high


def _sums(graph: Graph, stations: Iterable[StationResult]) -> tuple[float, float, float]:
    """The rates of jobs that finish and that are lost, and the number of jobs."""
    finished = lost = jobs = 0.0
    for x, leaving, dropped in zip(stations, graph.leaving, graph.dropped, strict=True):
        finished += x.throughput * leaving
        lost += x.arrival_rate * x.loss_probability * dropped
        jobs += x.mean_jobs
    return finished, lost, jobs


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
    graph: Graph,
    total: NetworkResult,
    middle: Sequence[StationResult],
    end: Sequence[StationResult],
    sign: int,
) -> NetworkResult:
    if graph.population is not None:
        pace = end[0].throughput / middle[0].throughput if middle[0].throughput else 1.0
        return NetworkResult(total.throughput * pace, 0.0, total.mean_jobs, total.mean_response)
    sums = zip(_sums(graph, end), _sums(graph, middle), strict=True)
    flow, loss, jobs = (moved / value if value else 1.0 for moved, value in sums)
    lost = total.loss_probability
    times = sum(x.throughput * e.mean_response for x, e in zip(middle, end, strict=True))
    usual = sum(x.throughput * x.mean_response for x in middle)
    # Where the losses move, so do the paths of the jobs that finish.
    time = sign * math.hypot(math.log(times / usual), math.log(flow) / 2) if usual else 0.0
    return NetworkResult(
        total.throughput * flow,
        min(lost * loss, 1.0),
        total.mean_jobs * jobs,
        total.mean_response * math.exp(time + sign * _fate_width(total)),
    )


def bounds_from_widths(graph: Graph, result: Measures, widths: Sequence[Widths]) -> Bounds:
    middle, most = list(result.stations.values()), graph.population or math.inf
    pairs = [
        _ends(station, station.capacity or most, x, own)
        for station, x, own in zip(graph.stations, middle, widths, strict=True)
    ]
    lows, highs = zip(*pairs, strict=True)
    low = _network_end(graph, result.network, middle, lows, -1)
    high = _network_end(graph, result.network, middle, highs, 1)
    if graph.population is not None and low.throughput:
        cycle = result.network.mean_response * result.network.throughput
        if low.throughput < high.throughput:
            low = replace(low, mean_response=cycle / high.throughput)
            high = replace(high, mean_response=cycle / low.throughput)
    return (
        Measures(dict(zip(graph.names, lows, strict=True)), low),
        Measures(dict(zip(graph.names, highs, strict=True)), high),
    )


def combined(pick: Callable[..., float], first: Measures, *others: Measures) -> Measures:
    """Each measure is what ``pick`` makes of its values in all of these."""

    def one(*parts: Any) -> Any:
        ends = {key: pick(*(getattr(part, key) for part in parts)) for key in parts[0].to_dict()}
        ends.update({key: min(ends[key], 1.0) for key in SHARES.intersection(ends)})
        return replace(parts[0], detail=None, **ends)

    return partwise(one, first, *others)
